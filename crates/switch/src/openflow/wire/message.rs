//! What a switch says.

use std::fmt;
use std::time::Duration;

use bytes::{Buf, Bytes};
use flowme_model::Counts;

use super::instructions::outputs_of;
use super::{
    Fields, Instructions, Malformed, ONF, PortDescription, PortStats, Rule, Version, items, kind, onf, part, take,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// With the best version that both sides speak.
    Hello(Option<Version>),
    Refusal(Refusal),
    EchoRequest(Bytes),
    /// The reply to a barrier, or to a step of a bundle.
    Done,
    Flows(Vec<FlowStats>),
    Groups(Vec<GroupStats>),
    FlowCount(usize),
    /// What the switch says of its software.
    Software(String),
    /// The ports that any group outputs to.
    GroupOutputs(Vec<u32>),
    Ports(Vec<PortDescription>),
    TableNames(Vec<(u8, String)>),
    PortStats(Vec<PortStats>),
    Updates(Vec<Update>),
    /// It has no instructions or flags.
    FlowRemoved(Box<FlowStats>),
    PortStatus,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowStats {
    pub rule: Rule,
    pub flags: u16,
    pub age: Duration,
    /// Nothing if the switch does not count for the entry.
    pub counts: Option<Counts>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupStats {
    pub group: u32,
    /// The entries and groups that use it.
    pub users: usize,
    pub counts: Option<Counts>,
    pub(crate) has_buckets: bool,
}

/// An event of the flow monitor. It tells of this connection's own changes only in short, and those are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Update {
    Entry(Change, Rule),
    /// Events are being left out, as they were not read in time.
    Paused,
    Resumed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It may have replaced an entry with the same match.
    Added,
    Modified,
    Removed,
    RemovedWithGroup,
}

/// An error message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    kind: u16,
    code: u16,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.kind {
            0 => "no common version",
            1 => "bad request",
            2 => "bad action",
            3 => "bad instruction",
            4 => "bad match",
            5 => "flow modification failed",
            6 => "group modification failed",
            16 => "flow monitor failed",
            17 => "bundle failed",
            _ => "error",
        };
        write!(f, "{what} (OpenFlow error type {}, code {})", self.kind, self.code)
    }
}

impl Message {
    /// Reads one whole message. Returns its transaction id and its content.
    pub fn decode(mut bytes: Bytes) -> Result<(u32, Self), Malformed> {
        let (version, kind, _, xid) =
            (bytes.try_get_u8()?, bytes.try_get_u8()?, bytes.try_get_u16()?, bytes.try_get_u32()?);
        let message = match kind {
            kind::HELLO => Self::Hello(common_version(version, &bytes)),
            kind::ERROR => Self::Refusal(Refusal { kind: bytes.try_get_u16()?, code: bytes.try_get_u16()? }),
            _ if version != Version::V13 as u8 && version != Version::V14 as u8 => {
                return Err(Malformed("it is not OpenFlow 1.3 or 1.4"));
            }
            kind::ECHO_REQUEST => Self::EchoRequest(bytes),
            kind::BARRIER_REPLY | kind::BUNDLE_CONTROL => Self::Done,
            kind::FLOW_REMOVED => Self::FlowRemoved(Box::new(flow_removed(bytes)?)),
            kind::PORT_STATUS => Self::PortStatus,
            kind::EXPERIMENTER => match (bytes.try_get_u32()?, bytes.try_get_u32()?) {
                (ONF, onf::PAUSED) => Self::Updates(vec![Update::Paused]),
                (ONF, onf::RESUMED) => Self::Updates(vec![Update::Resumed]),
                (ONF, onf::BUNDLE_CONTROL) => Self::Done,
                _ => Self::Other,
            },
            kind::MULTIPART_REPLY => {
                let (part, _flags, _) = (bytes.try_get_u16()?, bytes.try_get_u16()?, bytes.try_get_u32()?);
                multipart(version == Version::V14 as u8, part, bytes)?
            }
            _ => Self::Other,
        };
        Ok((xid, message))
    }

    /// The transaction id of a part of a reply that goes on. The monitor's events are no such parts.
    pub(crate) fn unfinished_reply(mut bytes: &[u8]) -> Option<u32> {
        let mut header = || {
            Ok::<_, Malformed>((bytes.try_get_u32()?, bytes.try_get_u32()?, bytes.try_get_u16()?, bytes.try_get_u16()?))
        };
        let (start, xid, part, flags) = header().ok()?;
        let is_reply =
            start.to_be_bytes()[1] == kind::MULTIPART_REPLY && ![part::MONITOR, part::EXPERIMENTER].contains(&part);
        (is_reply && flags & 1 == 1).then_some(xid)
    }

    /// Adds the next part of a reply.
    pub fn append(&mut self, next: Self) {
        match (self, next) {
            (Self::Flows(all), Self::Flows(more)) => all.extend(more),
            (Self::Groups(all), Self::Groups(more)) => all.extend(more),
            (Self::Ports(all), Self::Ports(more)) => all.extend(more),
            (Self::TableNames(all), Self::TableNames(more)) => all.extend(more),
            (Self::PortStats(all), Self::PortStats(more)) => all.extend(more),
            (Self::GroupOutputs(all), Self::GroupOutputs(more)) => all.extend(more),
            (Self::Updates(all), Self::Updates(more)) => all.extend(more),
            // An error can end a reply halfway.
            (all, next) => *all = next,
        }
    }
}

fn common_version(latest: u8, elements: &[u8]) -> Option<Version> {
    let offered = match elements {
        [0, 1, _, _, a, b, c, d, ..] => u32::from_be_bytes([*a, *b, *c, *d]),
        // Without a list, both sides take the lower of their latest versions.
        _ => 1 << latest.min(Version::V14 as u8),
    };
    [Version::V14, Version::V13].into_iter().find(|&version| offered >> version as u8 & 1 == 1)
}

fn multipart(is_14: bool, part: u16, mut body: Bytes) -> Result<Message, Malformed> {
    Ok(match part {
        part::DESCRIPTION => {
            let software = take(&mut body, 512).and_then(|_| take(&mut body, 256))?;
            Message::Software(String::from_utf8_lossy(&software).trim_end_matches('\0').to_owned())
        }
        part::FLOWS => Message::Flows(list(&body, 0, flow_stats)?),
        part::GROUPS => Message::Groups(list(&body, 0, group_stats)?),
        part::AGGREGATE => Message::FlowCount(take(&mut body, 16).and_then(|_| Ok(body.try_get_u32()?))? as usize),
        part::GROUP_DESCRIPTIONS => Message::GroupOutputs(list(&body, 0, group_outputs)?.concat()),
        // Names are a convenience, and no reason to give up on a switch.
        part::TABLE_FEATURES => Message::TableNames(list(&body, 0, table_name).unwrap_or_default()),
        part::PORTS if is_14 => Message::Ports(list(&body, 4, PortDescription::decode)?),
        part::PORTS => Message::Ports(array(&body, 64, PortDescription::decode)?),
        part::PORT_STATS if is_14 => Message::PortStats(list(&body, 0, |item| PortStats::decode(item, true))?),
        part::PORT_STATS => Message::PortStats(array(&body, 112, |item| PortStats::decode(item, false))?),
        part::MONITOR => Message::Updates(list(&body, 0, update)?.into_iter().flatten().collect()),
        part::EXPERIMENTER if (body.try_get_u32()?, body.try_get_u32()?) == (ONF, onf::MONITOR) => {
            Message::Updates(list(&body, 0, onf_update)?.into_iter().flatten().collect())
        }
        _ => Message::Other,
    })
}

fn table_name(mut item: Bytes) -> Result<(u8, String), Malformed> {
    let number = take(&mut item, 8)?[2];
    Ok((number, super::port::name(&take(&mut item, 32)?)))
}

fn list<T>(body: &Bytes, length_at: usize, read: impl Fn(Bytes) -> Result<T, Malformed>) -> Result<Vec<T>, Malformed> {
    items(body, length_at).map(|item| read(body.slice_ref(item?))).collect()
}

fn array<T>(body: &Bytes, size: usize, read: impl Fn(Bytes) -> Result<T, Malformed>) -> Result<Vec<T>, Malformed> {
    body.chunks(size).map(|item| read(body.slice_ref(item))).collect()
}

pub(super) fn age(bytes: &mut Bytes) -> Result<Duration, Malformed> {
    Ok(Duration::new(bytes.try_get_u32()?.into(), bytes.try_get_u32()?.min(999_999_999)))
}

/// A switch sets every bit of a count that it does not keep. If it keeps the packets alone, the bytes are zero.
fn counts(bytes: &mut Bytes) -> Result<Option<Counts>, Malformed> {
    let (packets, bytes) = (bytes.try_get_u64()?, bytes.try_get_u64()?);
    Ok((packets != u64::MAX).then_some(Counts::new(packets, if bytes == u64::MAX { 0 } else { bytes })))
}

fn flow_stats(mut item: Bytes) -> Result<FlowStats, Malformed> {
    let (_, table, _, age) = (item.try_get_u16()?, item.try_get_u8()?, item.try_get_u8()?, age(&mut item)?);
    let (priority, idle_timeout, hard_timeout) = (item.try_get_u16()?, item.try_get_u16()?, item.try_get_u16()?);
    let (flags, _, cookie, counts) =
        (item.try_get_u16()?, item.try_get_u32()?, item.try_get_u64()?, counts(&mut item)?);
    let (fields, instructions) = (Fields::decode(&mut item)?, Instructions::decode(item)?);
    Ok(FlowStats {
        rule: Rule { table, priority, cookie, idle_timeout, hard_timeout, fields, instructions },
        flags,
        age,
        counts,
    })
}

fn flow_removed(mut body: Bytes) -> Result<FlowStats, Malformed> {
    let (cookie, priority, _, table) =
        (body.try_get_u64()?, body.try_get_u16()?, body.try_get_u8()?, body.try_get_u8()?);
    let (age, idle_timeout, hard_timeout) = (age(&mut body)?, body.try_get_u16()?, body.try_get_u16()?);
    let (counts, fields, instructions) = (counts(&mut body)?, Fields::decode(&mut body)?, Instructions::default());
    Ok(FlowStats {
        rule: Rule { table, priority, cookie, idle_timeout, hard_timeout, fields, instructions },
        flags: 0,
        age,
        counts,
    })
}

fn group_stats(mut item: Bytes) -> Result<GroupStats, Malformed> {
    let (_, group, users, _) = (item.try_get_u32()?, item.try_get_u32()?, item.try_get_u32()?, item.try_get_u32()?);
    let (counts, _) = (counts(&mut item)?, age(&mut item)?);
    Ok(GroupStats { group, users: users as usize, counts, has_buckets: !item.is_empty() })
}

fn group_outputs(mut item: Bytes) -> Result<Vec<u32>, Malformed> {
    take(&mut item, 8)?;
    let of_bucket = |mut bucket: Bytes| take(&mut bucket, 16).map(|_| outputs_of(&bucket));
    Ok(list(&item, 0, of_bucket)?.concat())
}

fn removal(reason: u16) -> Change {
    const GROUP_DELETE: u16 = 3;
    if reason == GROUP_DELETE { Change::RemovedWithGroup } else { Change::Removed }
}

fn update(mut item: Bytes) -> Result<Option<Update>, Malformed> {
    let event = match (item.try_get_u16()?, item.try_get_u16()?).1 {
        5 => return Ok(Some(Update::Paused)),
        6 => return Ok(Some(Update::Resumed)),
        event @ 0..=3 => event,
        _ => return Ok(None),
    };
    let (table, reason, idle_timeout, hard_timeout) =
        (item.try_get_u8()?, item.try_get_u8()?, item.try_get_u16()?, item.try_get_u16()?);
    let (priority, _, cookie) = (item.try_get_u16()?, item.try_get_u32()?, item.try_get_u64()?);
    let (fields, instructions) = (Fields::decode(&mut item)?, Instructions::decode(item)?);
    let change = [Change::Added, Change::Added, removal(reason.into()), Change::Modified][usize::from(event)];
    Ok(Some(Update::Entry(change, Rule { table, priority, cookie, idle_timeout, hard_timeout, fields, instructions })))
}

fn onf_update(mut item: Bytes) -> Result<Option<Update>, Malformed> {
    let (_, event @ 0..=2) = (item.try_get_u16()?, item.try_get_u16()?) else { return Ok(None) };
    let (reason, priority, idle_timeout, hard_timeout) =
        (item.try_get_u16()?, item.try_get_u16()?, item.try_get_u16()?, item.try_get_u16()?);
    let (_, table, _, cookie) = (item.try_get_u16()?, item.try_get_u8()?, item.try_get_u8()?, item.try_get_u64()?);
    let (fields, instructions) = (Fields::decode(&mut item)?, Instructions::decode(item)?);
    let change = [Change::Added, removal(reason), Change::Modified][usize::from(event)];
    Ok(Some(Update::Entry(change, Rule { table, priority, cookie, idle_timeout, hard_timeout, fields, instructions })))
}
