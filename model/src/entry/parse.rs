//! Reads one line of `ovs-ofctl` text.

use std::ops::Range;

use super::{Entry, Terms};
use crate::counts::Counts;
use crate::error::{ParseError, quoted};
use crate::field::{Field, known_names};
use crate::limits;
use crate::term::{self, Meaning, Term};

/// Words of a dump that say nothing about which packets an entry matches.
const REMARKS: [&str; 10] = [
    "duration",
    "idle_age",
    "hard_age",
    "idle_timeout",
    "hard_timeout",
    "importance",
    "n_offload_packets",
    "n_offload_bytes",
    "out_port",
    "out_group",
];
const FLAGS: [&str; 8] = [
    "add",
    "send_flow_rem",
    "check_overlap",
    "reset_counts",
    "no_packet_counts",
    "no_byte_counts",
    "allow_hidden_fields",
    "no_readonly_table",
];

pub(crate) struct Line<'a> {
    pub(crate) entry: Entry,
    pub(crate) counts: Option<Counts>,
    pub(crate) actions: Option<&'a str>,
}

pub(crate) fn parse_line(text: &str) -> Result<Line<'_>, ParseError> {
    if text.len() > limits::LINE_BYTES {
        return Err(ParseError::new(format!("the line is longer than the limit of {} bytes", limits::LINE_BYTES)));
    }
    let mut parts = Parts::default();
    let mut actions = None;
    let mut position = 0;
    while let Some(start) = skip(text, position, is_separator) {
        let name_end =
            skip(text, start, |byte| !is_separator(byte) && byte != b'=' && byte != b':').unwrap_or(text.len());
        let name = &text[start..name_end];
        let has_value = matches!(text.as_bytes().get(name_end), Some(b'=' | b':'));
        if has_value && (name.eq_ignore_ascii_case("actions") || name.eq_ignore_ascii_case("action")) {
            let rest = &text[name_end + 1..];
            if let Some(at) = ["actions=", "_FLOW reply"].iter().filter_map(|mark| rest.find(mark)).min() {
                let error =
                    ParseError::new("the line goes on with another entry or reply").at(name_end + 1 + at..text.len());
                return Err(error
                    .hint("its line ends may be lost: quote `\"$(…)\"` in a shell, and end each file with a newline"));
            }
            actions = Some(rest.trim());
            break;
        }
        position = name_end;
        if has_value {
            let length = term::value_length(&text[name_end + 1..]).map_err(|error| error.at(start..text.len()))?;
            position += 1 + length;
        }
        let value = has_value.then(|| &text[name_end + 1..position]);
        parts
            .add(name, value, text.as_bytes().get(name_end) == Some(&b'='))
            .map_err(|error| error.at(start..position))?;
    }
    let whole: Range<usize> = text.len() - text.trim_start().len()..position;
    if position == 0 && actions.is_none() {
        return Err(ParseError::new("the entry is empty").hint("write `priority=0` for one that matches everything"));
    }
    let counts = parts.packets.zip(parts.bytes).map(|(packets, bytes)| Counts::new(packets, bytes));
    // A protocol that is written out overrules one that a name implies, as in Open vSwitch.
    if let Some(protocol) =
        parts.implied_protocol.filter(|_| parts.terms.iter().all(|term| term.field != Field::IP_PROTO))
    {
        parts.terms.push(protocol);
    }
    let entry = Entry::normalised(&mut parts.terms).map_err(|error| error.at(whole))?;
    Ok(Line { entry, counts, actions })
}

fn is_separator(byte: u8) -> bool {
    byte == b',' || byte.is_ascii_whitespace()
}

/// The position of the first byte from `start` on that is not `skipped`.
fn skip(text: &str, start: usize, skipped: impl Fn(u8) -> bool) -> Option<usize> {
    text.as_bytes()[start..].iter().position(|&byte| !skipped(byte)).map(|length| start + length)
}

#[derive(Default)]
struct Parts<'a> {
    terms: Terms<'a>,
    implied_protocol: Option<Term<'static>>,
    packets: Option<u64>,
    bytes: Option<u64>,
    meaning: Meaning<'a>,
}

impl<'a> Parts<'a> {
    fn add(&mut self, name: &str, value: Option<&'a str>, has_equals_sign: bool) -> Result<(), ParseError> {
        if term::read(name, value, &mut self.meaning)? {
            self.terms.extend(self.meaning.stated.drain(..));
            match self.meaning.implied.take() {
                Some(term) if term.field == Field::IP_PROTO => self.implied_protocol = Some(term),
                implied => self.terms.extend(implied),
            }
            return Ok(());
        }
        let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(name));
        match value {
            Some(value) if is_among(&["n_packets"]) => self.packets = count(value)?,
            Some(value) if is_among(&["n_bytes"]) => self.bytes = count(value)?,
            Some(_) if is_among(&REMARKS) => {}
            Some(value) if has_equals_sign => self.terms.push(term::other(name, value)?),
            None if is_among(&FLAGS) => {}
            None if is_among(&["modify", "modify_strict", "delete", "delete_strict"]) => {
                return Err(ParseError::new(format!("{} changes a table, and is not an entry", quoted(name)))
                    .hint("apply the file to a bridge, and dump the result"));
            }
            _ => {
                let error = ParseError::new(format!("{} is not a field, a protocol or a flag", quoted(name)));
                return Err(error.suggest(name, known_names().chain(FLAGS)));
            }
        }
        Ok(())
    }
}

/// Reads a count. A switch that does not keep it prints `?`, or a number with every bit set.
fn count(text: &str) -> Result<Option<u64>, ParseError> {
    match text.parse() {
        Ok(u64::MAX) => Ok(None),
        Ok(count) => Ok(Some(count)),
        Err(_) if text == "?" => Ok(None),
        Err(_) => Err(ParseError::new(format!("{} is not a count", quoted(text)))),
    }
}
