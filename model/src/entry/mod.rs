//! Entries: the rules of a flow table.

pub(crate) mod details;
mod packed;
mod parse;
mod reader;

use std::cmp::Ordering;
use std::fmt::{self, Debug, Display, Formatter};
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smallvec::SmallVec;
use triomphe::ThinArc;

pub(crate) use self::packed::{Packed, split as split_packed, write as write_packed};
use self::parse::parse_line;
pub(crate) use self::reader::LineReader;
use crate::error::ParseError;
use crate::field::{Field, Layers, Needs, Value, Verdict};
use crate::limits;
use crate::term::{self, Term};

/// One rule of a flow table: its table, priority, cookie and normalised match.
///
/// The terms are packed into one shared allocation, in a canonical form: two entries that mean the same are equal.
#[derive(Clone)]
// A server holds every entry in two places, so the pointer is a thin one.
pub struct Entry(ThinArc<(), u8>);

impl PartialEq for Entry {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Entry {}

impl PartialOrd for Entry {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Entry {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes().cmp(other.bytes())
    }
}

impl Hash for Entry {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}

/// How a plan names an entry: a 128-bit hash of it, the same in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EntryId([u8; 16]);

impl Display for EntryId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl EntryId {
    /// The id that prints as just this text.
    pub fn from_text(text: &[u8]) -> Option<Self> {
        let digit = |byte: u8| char::from(byte).to_digit(16).filter(|_| !byte.is_ascii_uppercase());
        let number = text.iter().try_fold(0, |number, &byte| Some(number << 4 | u128::from(digit(byte)?)))?;
        (text.len() == 32).then(|| Self(number.to_be_bytes()))
    }
}

type Terms<'a> = SmallVec<[Term<'a>; 16]>;

impl Entry {
    /// The entry that has these terms, in any order. Fails if two of them contradict each other.
    pub fn from_terms<'a>(terms: impl IntoIterator<Item = Term<'a>>) -> Result<Self, ParseError> {
        Self::normalised(&mut terms.into_iter().collect())
    }

    /// Whatever this does to a list of terms besides sorting it, `reader.rs` must know to leave to it.
    fn normalised(terms: &mut Terms<'_>) -> Result<Self, ParseError> {
        if terms.len() > limits::ENTRY_TERMS {
            return Err(ParseError::new(format!("the entry has more than the limit of {} terms", limits::ENTRY_TERMS)));
        }
        add_prerequisites(terms);
        terms.retain(|term| !term.value.is_wildcard());
        terms.sort_unstable();
        merge_neighbours(terms)?;

        // A packet without a tag has no priority, so OpenFlow 1.0 and 1.3 mean the same here with different masks.
        let is_untagged =
            [Field::VLAN_PRESENT, Field::VLAN_ID].iter().all(|&field| terms.contains(&Term::exact(field, 0)));
        let mut bytes = SmallVec::new();
        for term in terms.iter() {
            if !(is_default(term) || is_untagged && *term == Term::exact(Field::VLAN_PCP, 0)) {
                check_fits(term)?;
                packed::write(term, &mut bytes);
            }
        }
        Ok(Self::of_bytes(&bytes))
    }

    fn of_bytes(bytes: &[u8]) -> Self {
        Self(ThinArc::from_header_and_slice((), bytes))
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.0.slice
    }

    /// The name by which plans refer to this entry.
    pub fn id(&self) -> EntryId {
        EntryId(xxhash_rust::xxh3::xxh3_128(self.bytes()).to_be_bytes())
    }

    /// The entry without its cookie and action. A table holds at most one entry of each identity, as in OpenFlow.
    #[must_use]
    pub fn identity(&self) -> Self {
        if self.find(Field::COOKIE).is_none() && self.find(Field::ACTION).is_none() {
            return self.clone();
        }
        self.retaining(|term| !matches!(term.field(), Field::COOKIE | Field::ACTION))
    }

    fn retaining(&self, is_kept: impl Fn(&Packed<'_>) -> bool) -> Self {
        let mut bytes = SmallVec::<[u8; 128]>::new();
        self.packed().filter(is_kept).for_each(|term| bytes.extend_from_slice(term.bytes()));
        Self::of_bytes(&bytes)
    }

    /// The terms, sorted by field. A table, priority or cookie that has its default value is left out.
    pub fn terms(&self) -> impl Iterator<Item = Term<'_>> {
        self.packed().map(Packed::unpack)
    }

    /// The match as one `field=value` for each field, without shorthands. Any choice of them is a query that the
    /// entry satisfies.
    pub fn match_terms(&self) -> Vec<String> {
        let terms: Vec<_> = self.terms().filter(|term| term.field.is_header()).collect();
        terms.iter().filter_map(|term| term::spell_among(term, &terms)).collect()
    }

    /// The values that the entry allows in a field, unless it allows all.
    pub fn get(&self, field: Field) -> Option<Value<'_>> {
        self.find(field).map(|term| term.unpack().value).or_else(|| field.default_value())
    }

    /// The entry's priority.
    pub fn priority(&self) -> u32 {
        self.exact(Field::PRIORITY).map_or(0, |priority| priority as u32)
    }

    /// Whether some packet may match both entries. Conditions that are only known as text are taken to allow it.
    pub fn may_overlap(&self, other: &Self) -> bool {
        self.terms().filter(|term| term.field.is_header() && term.field != Field::OTHER).all(|term| {
            other.get(term.field).is_none_or(|value| value.against(&term.value, term.field.bits()) != Verdict::Outside)
        })
    }

    /// The names of the entry's fields that FlowME does not know.
    pub fn unknown_fields(&self) -> impl Iterator<Item = &str> {
        self.others().map(|(name, _)| name)
    }

    /// The name and value of each unknown field.
    pub(crate) fn others(&self) -> impl Iterator<Item = (&str, &str)> {
        self.packed().filter(|term| term.field() == Field::OTHER).filter_map(|term| term.text().split_once('='))
    }

    pub(crate) fn other(&self, name: &str) -> Option<&str> {
        self.others().find(|other| other.0 == name).map(|other| other.1)
    }

    pub(crate) fn layers(&self) -> Layers {
        Layers { eth_type: self.exact(Field::ETH_TYPE), protocol: self.exact(Field::IP_PROTO) }
    }

    #[inline]
    pub(crate) fn packed(&self) -> impl Iterator<Item = Packed<'_>> {
        packed::split(self.bytes())
    }

    fn find(&self, field: Field) -> Option<Packed<'_>> {
        self.packed().find(|term| term.field() >= field).filter(|term| term.field() == field)
    }

    fn exact(&self, field: Field) -> Option<u128> {
        self.get(field)?.as_exact(field)
    }
}

impl Layers {
    /// Whether packets of these protocols can have a field.
    #[inline]
    pub(crate) fn may_have(self, needs: Needs) -> bool {
        let allows =
            |choices: &[u128], fixed: Option<u128>| choices.is_empty() || fixed.is_none_or(|n| choices.contains(&n));
        allows(needs.eth_types, self.eth_type) && allows(needs.protocols, self.protocol)
    }
}

/// Gives names the meaning that they have beside each other, and spells out the protocols that they leave no doubt of.
fn add_prerequisites(terms: &mut Terms<'_>) {
    let mut layers = Layers::default();
    for term in terms.iter() {
        layers.note(term.field, &term.value);
    }
    let names = |terms: &Terms<'_>, field| terms.iter().any(|term| term.field == field && !term.value.is_wildcard());
    let only = |choices: &[u128]| if let [choice] = choices { Some(*choice) } else { None };

    if !names(terms, Field::ETH_TYPE) {
        layers.eth_type = terms.iter().find_map(|term| match (term.field, term.value.as_exact(term.field)) {
            // Namespace 1 of `packet_type` holds the Ethertypes.
            (Field::PACKET_TYPE, Some(kind)) if kind >> 16 == 1 => Some(kind & 0xffff),
            (field, _) => only(field.needs().eth_types),
        });
        terms.extend(layers.eth_type.map(|eth_type| Term::exact(Field::ETH_TYPE, eth_type)));
    }
    if !names(terms, Field::IP_PROTO) {
        let needs = terms.iter().map(|term| term.field.needs());
        layers.protocol = needs.filter(|&needs| layers.may_have(needs)).find_map(|needs| only(needs.protocols));
        terms.extend(layers.protocol.map(|protocol| Term::exact(Field::IP_PROTO, protocol)));
    }
    for term in terms.iter_mut() {
        layers.reinterpret(&mut term.field, &mut term.value);
    }
}

fn is_default(term: &Term<'_>) -> bool {
    term.field <= Field::PACKET_TYPE && term.field.default_value().as_ref() == Some(&term.value)
}

/// Leaves one term for each field of a sorted list.
fn merge_neighbours(terms: &mut Terms<'_>) -> Result<(), ParseError> {
    let mut conflict = None;
    terms.dedup_by(|later, kept| {
        if later.field != kept.field || later.as_other().map(|other| other.0) != kept.as_other().map(|other| other.0) {
            return false;
        }
        match kept.value.merged(&later.value) {
            Some(merged) => kept.value = merged,
            None => conflict = Some(ParseError::new(format!("the entry has both `{kept}` and `{later}`"))),
        }
        true
    });
    conflict.map_or(Ok(()), Err)
}

fn check_fits(term: &Term<'_>) -> Result<(), ParseError> {
    let fits = |n: u128| n.checked_shr(term.field.bits()).unwrap_or(0) == 0;
    let (is_valid, is_single) = match &term.value {
        &Value::Bits { value, mask } => (value & !mask == 0 && fits(mask), mask.count_ones() == term.field.bits()),
        &Value::Range { low, high } => (low < high && fits(high), false),
        Value::Text(text) => (text.len() <= usize::from(u16::MAX) && !text.contains(crate::is_control), true),
    };
    if !is_valid || !(term.field.is_known() || term.as_other().is_some()) {
        return Err(ParseError::new(format!("the value does not fit the field `{}`", term.field.name())));
    }
    if !is_single && !term.field.is_header() {
        return Err(ParseError::new(format!("an entry has one {}, not `{term}`", term.field.name())));
    }
    Ok(())
}

/// Reads one line of `ovs-ofctl` text. Statistics and actions may be there, and are dropped.
impl FromStr for Entry {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        parse_line(text).map(|line| line.entry)
    }
}

/// Prints the entry as `ovs-ofctl add-flows` reads it, less the actions.
impl Display for Entry {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut terms: Vec<_> = self.terms().filter(|term| term.field != Field::ACTION).collect();
        // Without a priority, the entry that matches everything would be an empty line.
        if self.find(Field::PRIORITY).is_none() {
            terms.push(Term::exact(Field::PRIORITY, self.priority().into()));
            terms.sort();
        }
        f.write_str(&term::spell(&terms).join(","))
    }
}

impl Debug for Entry {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "Entry({self}{})", self.action().map(|action| format!(" {action}")).unwrap_or_default())
    }
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.bytes().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entry = Self::of_bytes(&Vec::deserialize(deserializer)?);
        let is_whole = entry.packed().map(|term| term.bytes().len()).sum::<usize>() == entry.bytes().len();
        if !is_whole || !entry.terms().is_sorted() {
            return Err(de::Error::custom("an entry's terms are damaged"));
        }
        entry.terms().try_for_each(|term| check_fits(&term)).map_err(de::Error::custom)?;
        Ok(entry)
    }
}
