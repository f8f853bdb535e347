//! The fields and names that a query can misspell, and that switches and entries have.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::atom::{Atom, Pattern, Subject, Test};
use super::{Query, breakdown};
use crate::caveat::Caveats;
use crate::entry::{Entry, details};
use crate::field::{Field, Value};
use crate::profile::{Profile, short_port_name};

/// Something that a query names and that FlowME cannot know by itself. If nothing in a fleet has it, a zero means little.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Word(Kind, String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Kind {
    Field,
    Switch,
    /// A label's key, or its key and value.
    Label,
    Port,
    Table,
    Action,
    /// The name of a text field such as `chain` or `comment`, and its value.
    Note,
}

/// A regular expression on names. If nothing in a fleet has a name that fits, a zero means little.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NamePattern(Pattern);

impl Word {
    /// What a query's answer says while nothing has the word.
    pub fn caveat(&self) -> Caveats {
        if self.0 == Kind::Field { Caveats::UNKNOWN_FIELD } else { Caveats::UNKNOWN_NAME }
    }

    /// The words of a query.
    pub fn of_query(query: &Query) -> Vec<Self> {
        let mut words = Vec::new();
        query.for_packets().walk(&mut |expr| words.extend(expr.as_leaf().and_then(Self::of_atom)));
        let keys = query.breakdown().into_iter().flat_map(breakdown::Breakdown::keys);
        let text_keys = keys.filter(|key| key.field().is_none() && !key.is_out_port());
        words.extend(text_keys.map(|key| Self(Kind::Field, key.name().to_owned())));
        words.sort_unstable();
        words.dedup();
        words
    }

    /// A query's regular expressions on names, each with the [`Self::sort`] of the words that it is to be tried on.
    pub fn patterns_of(query: &Query) -> Vec<(Self, NamePattern)> {
        let mut patterns = Vec::new();
        query.for_packets().walk(&mut |expr| {
            if let Some(Atom { subject, test: Test::Matches(pattern) }) = expr.as_leaf()
                && (pattern.needs_letters() || !matches!(subject, Subject::Field(_)))
                && let Some(word) = Self::named(subject, "").filter(|word| word.0 != Kind::Action)
            {
                patterns.push((word, NamePattern(pattern.clone())));
            }
        });
        patterns
    }

    /// The same for all the names of one sort of thing, such as ports or the values of one label.
    #[must_use]
    pub fn sort(&self) -> Self {
        Self(self.0, self.1[..self.1.len() - self.name().len()].to_owned())
    }

    /// The words that a switch has.
    pub fn of_switch(switch: &Profile) -> Vec<Self> {
        let labels = switch.labels.iter().flat_map(|(key, value)| [key.clone(), format!("{key}={value}")]);
        let ports = switch.ports.values().map(|name| Self::port(name));
        let tables = switch.tables.values().map(|name| Self(Kind::Table, name.clone()));
        let name = Self(Kind::Switch, switch.name.to_string());
        labels.map(|label| Self(Kind::Label, label)).chain(ports).chain(tables).chain([name]).collect()
    }

    /// The words that an entry has. Most have none.
    pub fn of_entry(entry: &Entry) -> impl Iterator<Item = Self> {
        let mut words = Vec::new();
        let first_terms = entry.packed().take_while(|term| term.field() <= Field::IN_PORT.max(Field::ACTION));
        for term in first_terms.filter(|term| matches!(term.field(), Field::TABLE | Field::ACTION | Field::IN_PORT)) {
            words.extend(Self::of_value(&Subject::Field(term.field()), &term.unpack().value));
        }
        for (field, text) in entry.others() {
            words.push(Self(Kind::Field, field.to_owned()));
            words.extend(Self::in_text_field(field, text));
        }
        for value in entry.alternatives().iter().flat_map(|list| &list.values) {
            words.extend(Self::of_value(&Subject::Field(Field::IN_PORT), value));
        }
        words.into_iter()
    }

    fn of_atom(Atom { subject, test }: &Atom) -> Option<Self> {
        let named = if let Test::Within(value) = test { Self::of_value(subject, value) } else { None };
        named.or_else(|| match subject {
            Subject::Label(key) => Some(Self(Kind::Label, key.clone())),
            Subject::Other(field) => Some(Self(Kind::Field, field.clone())),
            _ => None,
        })
    }

    fn of_value(subject: &Subject, value: &Value<'_>) -> Option<Self> {
        match value {
            Value::Text(name) => Self::named(subject, name),
            // Only rules have these, whereas any entry either drops or does not.
            _ if *subject == Subject::Field(Field::ACTION) => {
                let is = |name| Field::ACTION.parse(name).is_ok_and(|action| action == *value);
                ["accept", "reject"].into_iter().find(|name| is(name)).map(|name| Self(Kind::Action, name.to_owned()))
            }
            _ => None,
        }
    }

    /// Nothing if the subject's values are not names.
    fn named(subject: &Subject, name: &str) -> Option<Self> {
        match subject {
            Subject::Switch => Some(Self(Kind::Switch, name.to_owned())),
            Subject::Label(key) => Some(Self(Kind::Label, format!("{key}={name}"))),
            Subject::Field(Field::IN_PORT) => Some(Self::port(name)),
            Subject::Field(Field::TABLE) => Some(Self(Kind::Table, name.to_owned())),
            Subject::Field(Field::ACTION) => Some(Self(Kind::Action, name.to_owned())),
            Subject::Other(field) => Self::in_text_field(field, name),
            _ => None,
        }
    }

    fn in_text_field(field: &str, text: &str) -> Option<Self> {
        match field {
            details::OUTPUT | "out_port" => Some(Self::port(text)),
            _ if field == details::CHAIN || details::is_note(field) => {
                Some(Self(Kind::Note, format!("{field}={text}")))
            }
            _ => None,
        }
    }

    fn port(name: &str) -> Self {
        Self(Kind::Port, short_port_name(name).to_owned())
    }

    fn name(&self) -> &str {
        let has_key = matches!(self.0, Kind::Label | Kind::Note);
        self.1.split_once('=').filter(|_| has_key).map_or(&self.1, |pair| pair.1)
    }
}

impl NamePattern {
    /// Whether it matches the name of a word.
    pub fn fits(&self, word: &Word) -> bool {
        self.0.is_match(word.name())
    }
}

impl Serialize for NamePattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.source())
    }
}

impl<'de> Deserialize<'de> for NamePattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Pattern::new(&String::deserialize(deserializer)?, true).map(Self).map_err(de::Error::custom)
    }
}
