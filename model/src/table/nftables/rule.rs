//! A rule's statements: which of them select packets, and which counters see just those packets.

use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;

use super::{terms, text};
use crate::counts::Counts;
use crate::entry::Entry;
use crate::error::ParseError;

/// Statements that act on a packet. Any other is taken to select packets.
#[rustfmt::skip]
const ACTIONS: [&str; 28] = [
    "accept", "drop", "continue", "return", "jump", "goto", "vmap", "reject", "queue", "counter", "log", "last",
    "mangle", "notrack", "snat", "dnat", "masquerade", "redirect", "tproxy", "synproxy", "dup", "fwd", "flow",
    "secmark", "reset", "ct helper", "ct timeout", "ct expectation",
];

/// One rule of a table.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Listed")]
#[non_exhaustive]
pub struct Rule {
    /// Its table's family.
    pub family: String,
    /// Its table's name.
    pub table: String,
    /// Its chain's name.
    pub chain: String,
    /// Its number in the table, which is also its entry's cookie.
    pub handle: u64,
    /// Its comment.
    pub comment: Option<String>,
    /// Its statements, as `nft` printed them.
    pub statements: Vec<Json>,
    /// The packets that it matches.
    pub entry: Entry,
}

#[derive(Deserialize)]
struct Listed {
    family: String,
    table: String,
    chain: String,
    handle: u64,
    comment: Option<String>,
    #[serde(default)]
    expr: Vec<Json>,
}

impl TryFrom<Listed> for Rule {
    type Error = ParseError;

    fn try_from(Listed { family, table, chain, handle, comment, expr }: Listed) -> Result<Self, ParseError> {
        let entry = terms::entry(&family, &chain, handle, &expr)?;
        Ok(Self { family, table, chain, handle, comment, statements: expr, entry })
    }
}

impl Rule {
    /// The first position at which a counter sees just the packets that the rule matches.
    pub fn end_of_conditions(&self) -> usize {
        self.statements.iter().rposition(is_condition).map_or(0, |last| last + 1)
    }

    /// What an anonymous counter has counted of just the packets that the rule matches.
    pub fn counts(&self) -> Option<Counts> {
        let read = |counter: &Json, key| as_count(counter.get(key)?);
        let counts = |counter| Some(Counts::new(read(counter, "packets")?, read(counter, "bytes")?));
        self.exact_counters().filter_map(counts).last()
    }

    /// The named counters that it refers to, wherever they stand.
    pub fn counter_names(&self) -> impl Iterator<Item = &str> {
        self.counters().filter_map(Json::as_str)
    }

    /// The named counters to which it adds just the packets that it matches.
    pub fn exact_names(&self) -> impl Iterator<Item = &str> {
        self.exact_counters().filter_map(Json::as_str)
    }

    /// Whether the two differ only in their counters, and in the order of the members of their sets.
    pub fn does_same_as(&self, other: &Self) -> bool {
        let essence = |rule: &Self| -> Vec<String> {
            rule.statements.iter().filter(|statement| statement.get("counter").is_none()).map(text::show).collect()
        };
        (&self.entry, &self.comment) == (&other.entry, &other.comment) && essence(self) == essence(other)
    }

    pub(super) fn maps_counters(&self) -> bool {
        self.counters().any(|counter| counter.get("map").is_some())
    }

    pub(super) fn counters(&self) -> impl Iterator<Item = &Json> {
        self.statements.iter().filter_map(|statement| statement.get("counter"))
    }

    fn exact_counters(&self) -> impl Iterator<Item = &Json> {
        let reached = self.statements.iter().skip(self.end_of_conditions()).take_while(|&action| passes_all(action));
        reached.filter_map(|statement| statement.get("counter"))
    }
}

/// The kind and the content of a statement or an expression, which is an object with one key.
pub(super) fn parts(json: &Json) -> Option<(&str, &Json)> {
    let object = json.as_object().filter(|object| object.len() == 1)?;
    object.iter().next().map(|(kind, content)| (kind.as_str(), content))
}

pub(super) fn is_condition(statement: &Json) -> bool {
    match parts(statement) {
        // Adding to a set selects packets only through the element's own statements, such as a limit.
        Some(("set" | "map", update)) => update.get("stmt").is_some(),
        Some((kind, _)) => !ACTIONS.contains(&kind),
        None => true,
    }
}

/// Whether every packet goes on past an action. One ends the rule if it misses in a map, or lacks a header.
fn passes_all(action: &Json) -> bool {
    match parts(action) {
        Some(("counter", counter)) => counter.get("map").is_none(),
        Some(("mangle", mangle)) => mangle["key"].get("meta").is_some() && !mangle["value"].is_object(),
        Some((kind, _)) => matches!(kind, "log" | "last" | "notrack"),
        None => false,
    }
}

/// `nft` prints counts as signed numbers.
fn as_count(json: &Json) -> Option<u64> {
    json.as_u64().or_else(|| json.as_i64().map(i64::cast_unsigned))
}

pub(super) fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    Json::deserialize(deserializer).map(|json| as_count(&json))
}
