//! The messages whose layout has changed since format version 1, in that version's layout. bincode writes a tuple
//! just as it does a struct.
//!
//! A message that uses nothing newer is still written like this. So a fleet's agents can be upgraded after its server.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::handover::MarkChange;
use super::{
    CounterId, Coverage, Digest, GroupCheckpoint, GroupReading, Handover, Heartbeat, Held, Incarnation, LastReport,
    Latencies, Layout, LayoutChange, Loss, PlanChange, PlanSize, Progress, QueryId, Reading, Registration, Share,
    SwitchCheckpoint, Total, Totals,
};
use crate::caveat::Caveats;
use crate::counts::Counts;
use crate::entry::{Entry, EntryId};
use crate::moment::Moment;
use crate::names::{QueryName, SwitchName};
use crate::profile::Profile;
use crate::traversal::Traversal;

/// A type that had another layout in format version 1.
pub(super) trait Format1: Sized {
    type Old: Serialize + DeserializeOwned;

    /// Nothing if the old layout cannot hold it.
    fn to_old(&self) -> Option<Self::Old>;

    fn from_old(old: Self::Old) -> Self;
}

impl<T: Format1> Format1 for Option<T> {
    type Old = Option<T::Old>;

    fn to_old(&self) -> Option<Self::Old> {
        self.as_ref().map_or(Some(None), |value| value.to_old().map(Some))
    }

    fn from_old(old: Self::Old) -> Self {
        old.map(T::from_old)
    }
}

impl Format1 for Profile {
    type Old = (SwitchName, BTreeMap<String, String>, BTreeMap<u32, String>, Option<usize>, u8);

    fn to_old(&self) -> Option<Self::Old> {
        let Self { name, labels, ports, counter_budget, banks, probe, traversal, shares_counters, tables } =
            self.clone();
        let is_plain = probe.is_none() && traversal == Traversal::default() && !shares_counters && tables.is_empty();
        is_plain.then_some((name, labels, ports, counter_budget, banks))
    }

    fn from_old((name, labels, ports, counter_budget, banks): Self::Old) -> Self {
        Self { labels, ports, counter_budget, banks, ..Self::new(name) }
    }
}

impl Format1 for Registration {
    type Old = (<Profile as Format1>::Old, Incarnation);

    fn to_old(&self) -> Option<Self::Old> {
        Some((self.profile.to_old()?, self.incarnation))
    }

    fn from_old((profile, incarnation): Self::Old) -> Self {
        Self::new(Profile::from_old(profile), incarnation)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Placed(#[serde(deserialize_with = "super::plan::read_placed")] Vec<(EntryId, super::Counters)>);

impl Format1 for PlanChange {
    type Old = (SwitchName, <Option<Profile> as Format1>::Old, Arc<LayoutChange>, Placed, Vec<EntryId>);

    fn to_old(&self) -> Option<Self::Old> {
        let profile = self.profile.to_old().filter(|_| self.probe.is_none() && self.breakdowns.is_empty())?;
        let Self { switch, layout, placed, removed, .. } = self.clone();
        Some((switch, profile, layout, Placed(placed), removed))
    }

    fn from_old((switch, profile, layout, Placed(placed), removed): Self::Old) -> Self {
        Self {
            switch,
            profile: Option::from_old(profile),
            layout,
            placed,
            removed,
            probe: None,
            breakdowns: Vec::new(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct OldReading {
    head: (SwitchName, Incarnation, Incarnation, u64, u64, Moment),
    layout: (Vec<Arc<LayoutChange>>, bool, Option<LayoutChange>),
    counters: Vec<(CounterId, Counts)>,
    rest: (Vec<Held>, Vec<Loss>, Option<Coverage>, bool),
}

impl Format1 for Reading {
    type Old = OldReading;

    fn to_old(&self) -> Option<OldReading> {
        let has_new_loss = self.lost.iter().any(|loss| matches!(loss, Loss::Query(_) | Loss::Between(..)));
        let has_new_list = !(self.settling.is_empty() && self.caveats.is_empty() && self.doubts.is_empty());
        let has_new_option = self.profile.is_some() || self.outdated.is_some() || self.interval.is_some();
        let has_groups = self.groups != GroupReading::default();
        let old = (!has_new_loss && !has_new_list && !has_new_option && !has_groups).then(|| self.clone())?;
        Some(OldReading {
            head: (old.switch, old.incarnation, old.origin, old.sequence, old.earlier_events, old.taken),
            layout: (old.changes, old.is_full, old.snapshot),
            counters: old.counters,
            rest: (old.held, old.lost, old.coverage, old.is_last),
        })
    }

    fn from_old(OldReading { head, layout, counters, rest }: OldReading) -> Self {
        let (switch, incarnation, origin, sequence, earlier_events, taken) = head;
        let ((changes, is_full, snapshot), (held, lost, coverage, is_last)) = (layout, rest);
        let new = Self::new(switch, incarnation, sequence, taken);
        Self { origin, earlier_events, changes, is_full, snapshot, counters, held, lost, coverage, is_last, ..new }
    }
}

impl Format1 for Handover {
    type Old = (OldReading, Option<u64>, Vec<MarkChange>);

    fn to_old(&self) -> Option<Self::Old> {
        Some((self.reading.to_old()?, self.base, self.changes.clone()))
    }

    fn from_old((reading, base, changes): Self::Old) -> Self {
        Self { reading: Reading::from_old(reading), base, changes }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct OldSwitchCheckpoint {
    head: (SwitchName, Option<Incarnation>, Option<Incarnation>, u64, u64, bool, Layout),
    counters: foldhash::HashMap<CounterId, Counts>,
    held: foldhash::HashMap<Entry, Counts>,
    shares: Vec<(QueryId, Counts, Counts, u64)>,
}

impl Format1 for SwitchCheckpoint {
    type Old = OldSwitchCheckpoint;

    fn to_old(&self) -> Option<OldSwitchCheckpoint> {
        let share = |(&query, share): (&QueryId, &Share)| {
            share.caveats.is_empty().then_some((query, share.counts, share.itemised, share.gaps))
        };
        let is_old =
            self.waiting.is_none() && self.unchecked_starts.is_empty() && self.groups == GroupCheckpoint::default();
        let shares = self.shares.iter().map(share).collect::<Option<_>>().filter(|_| is_old)?;
        let Self { switch, incarnation, origin, readings, events, has_stopped, layout, counters, held, .. } =
            self.clone();
        Some(OldSwitchCheckpoint {
            head: (switch, incarnation, origin, readings, events, has_stopped, layout),
            counters,
            held,
            shares,
        })
    }

    fn from_old(OldSwitchCheckpoint { head, counters, held, shares }: OldSwitchCheckpoint) -> Self {
        let (switch, incarnation, origin, readings, events, has_stopped, layout) = head;
        let share = |(query, counts, itemised, gaps)| (query, Share { counts, itemised, gaps, caveats: Caveats::NONE });
        let shares = shares.into_iter().map(share).collect();
        Self { incarnation, origin, readings, events, has_stopped, layout, counters, held, shares, ..Self::new(switch) }
    }
}

impl Format1 for Totals {
    type Old = (Moment, Vec<(QueryId, Counts, u64, BTreeMap<SwitchName, Counts>)>);

    fn to_old(&self) -> Option<Self::Old> {
        let total = |(&query, total): (&QueryId, &Total)| {
            (total.caveats.is_empty() && total.expiries == 0 && total.groups.is_empty())
                .then(|| (query, total.counts, total.gaps, total.switches.clone()))
        };
        Some((self.end, self.queries.iter().map(total).collect::<Option<_>>()?))
    }

    fn from_old((end, queries): Self::Old) -> Self {
        let total = |(query, counts, gaps, switches)| (query, Total { counts, gaps, switches, ..Total::default() });
        Self { end, queries: queries.into_iter().map(total).collect() }
    }
}

impl Format1 for Digest {
    type Old = (Moment, Moment, Moment, Counts, Counts, usize, usize, u64, u64);

    fn to_old(&self) -> Option<Self::Old> {
        let Self { since, start, end, window, total, missing, suspended, gaps, straddling, .. } = *self;
        Some((since, start, end, window, total, missing, suspended, gaps, straddling))
            .filter(|&old| Self::from_old(old) == *self)
    }

    fn from_old((since, start, end, window, total, missing, suspended, gaps, straddling): Self::Old) -> Self {
        let (exact, caveats) = (missing == 0 && gaps == 0 && straddling == 0, Caveats::STRADDLING.when(straddling > 0));
        Self { since, start, end, window, total, missing, suspended, gaps, straddling, exact, caveats }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct OldHeartbeat {
    head: (usize, usize, Moment, u64, Progress, u64, Latencies),
    switches: Vec<(SwitchName, [usize; 3], Option<LastReport>)>,
    queries: Vec<(QueryId, QueryName, <Option<Digest> as Format1>::Old)>,
}

impl Format1 for Heartbeat {
    type Old = OldHeartbeat;

    fn to_old(&self) -> Option<OldHeartbeat> {
        let Self { process, processes, written, interval, progress, refused, updates, switches, queries } =
            self.clone();
        let switch = |(name, size, report): (_, PlanSize, _)| {
            size.probe.is_none().then_some((name, [size.entries, size.counters, size.suspended], report))
        };
        let query = |(id, name, digest): (_, _, Option<Digest>)| Some((id, name, digest.to_old()?));
        Some(OldHeartbeat {
            head: (process, processes, written, interval, progress, refused, updates),
            switches: switches.into_iter().map(switch).collect::<Option<_>>()?,
            queries: queries.into_iter().map(query).collect::<Option<_>>()?,
        })
    }

    fn from_old(OldHeartbeat { head, switches, queries }: OldHeartbeat) -> Self {
        let (process, processes, written, interval, progress, refused, updates) = head;
        let switch = |(name, [entries, counters, suspended], report): (_, [usize; 3], _)| {
            (name, PlanSize { entries, counters, suspended, probe: None }, report)
        };
        let switches = switches.into_iter().map(switch).collect();
        let queries = queries.into_iter().map(|(id, name, digest)| (id, name, Option::from_old(digest))).collect();
        Self { process, processes, written, interval, progress, refused, updates, switches, queries }
    }
}
