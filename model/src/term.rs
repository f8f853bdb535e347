//! Terms: a field with its value, as entries hold them and as people read them.

use std::fmt::{self, Display, Formatter};

use smallvec::SmallVec;

use crate::error::{ParseError, quoted};
use crate::field::{Field, Format, Layers, Spelling, Value, ones, quote, shorthand, shorthand_for, unquote};

/// A field with the values that it may take.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Term<'a> {
    /// The field.
    pub field: Field,
    /// Its values.
    pub value: Value<'a>,
}

impl<'a> Term<'a> {
    /// A term that allows `value` in `field`.
    pub fn new(field: Field, value: Value<'a>) -> Self {
        Self { field, value }
    }

    /// A term that allows one value of `field`.
    pub fn exact(field: Field, value: u128) -> Self {
        Self::new(field, Value::exact(field, value))
    }

    /// The terms that a number under a mask stands for, in the field that `ovs-fields(7)` calls `name`.
    ///
    /// Gives nothing if there is no such field, or the value does not fit it.
    pub fn of_named(name: &str, value: u128, mask: u128) -> Option<impl Iterator<Item = Term<'static>> + use<>> {
        let spelling = Spelling::find(name)?;
        let shares = spelling.share_out(value, mask).map(|(field, value)| Term::new(field, value));
        let implied = spelling.implies.map(|(field, value)| Term::exact(field, value));
        (value & mask <= ones(spelling.bits)).then(|| shares.chain(implied))
    }

    /// The term of a field that FlowME does not know. Its value is compared as text.
    pub fn unknown(name: &str, text: &str) -> Result<Term<'static>, ParseError> {
        other(name, &quote(text))
    }

    /// The name and the value, if this is a term of an unknown field.
    pub(crate) fn as_other(&self) -> Option<(&str, &str)> {
        match &self.value {
            Value::Text(text) if self.field == Field::OTHER => text.split_once('='),
            _ => None,
        }
    }

    /// The same term, no longer borrowing its text.
    pub fn into_owned(self) -> Term<'static> {
        Term::new(self.field, self.value.into_owned())
    }
}

/// Prints the term so that both FlowME and, ranges aside, `ovs-ofctl` read it back.
impl Display for Term<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match (self.field, &self.value, self.as_other()) {
            (_, _, Some((name, text))) => write!(f, "{name}={}", quote_unless_plain(text)),
            (field, Value::Text(text), _) if text.is_empty() && field.bits() == 128 => f.write_str(field.name()),
            (field, Value::Text(text), _) => write!(f, "{}={}", field.name(), quote(text)),
            (Field::VLAN_PRESENT, &Value::Bits { value, .. }, _) => write!(f, "vlan_tci={:#06x}/0x1000", value << 12),
            (Field::IP_DSCP, &Value::Bits { value, mask: 0x3f }, _) => write!(f, "nw_tos={}", value << 2),
            (field, value, _) => write!(f, "{}={}", field.name(), field.show(value)),
        }
    }
}

pub(crate) fn quote_unless_plain(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "/._-:@+".contains(c));
    if is_plain { text.to_owned() } else { quote(text) }
}

/// The text of each of a list of terms that is sorted by field, with shorthands such as `tcp` where there are any.
pub(crate) fn spell(terms: &[Term<'_>]) -> Vec<String> {
    let mut layers = Layers::default();
    terms.iter().for_each(|term| layers.note(term.field, &term.value));
    let with_protocol = layers.eth_type.zip(layers.protocol).and_then(|(eth, ip)| shorthand_for(eth, Some(ip)));
    let word = with_protocol.or_else(|| shorthand_for(layers.eth_type?, None));
    let is = |term: &Term<'_>, field, value| term.field == field && term.value.as_exact(field) == value;

    let text = |term: &Term<'_>| match word {
        Some(word) if is(term, Field::ETH_TYPE, layers.eth_type) => Some(word.to_owned()),
        _ if with_protocol.is_some() && is(term, Field::IP_PROTO, layers.protocol) => None,
        _ => spell_among(term, terms),
    };
    terms.iter().filter_map(text).collect()
}

/// The text of a term that stands among others, unless one of them says it already.
pub(crate) fn spell_among(term: &Term<'_>, terms: &[Term<'_>]) -> Option<String> {
    let is_tag = |field| matches!(field, Field::VLAN_ID | Field::VLAN_PCP);
    match (term.field, &term.value) {
        (Field::VLAN_PRESENT, Value::Bits { value: 1, .. }) if terms.iter().any(|term| is_tag(term.field)) => None,
        // `dl_vlan` would also say that there is a tag.
        (field, &Value::Bits { value, mask })
            if is_tag(field) && !terms.contains(&Term::exact(Field::VLAN_PRESENT, 1)) =>
        {
            let shift = if field == Field::VLAN_PCP { 13 } else { 0 };
            Some(format!("vlan_tci={:#06x}/{:#06x}", value << shift, mask << shift))
        }
        _ => Some(term.to_string()),
    }
}

/// The terms that one written term stands for.
#[derive(Default)]
pub(crate) struct Meaning<'a> {
    /// Some may be wildcards.
    pub(crate) stated: SmallVec<[Term<'a>; 4]>,
    /// What the field's name says besides: `udp_dst` says UDP.
    pub(crate) implied: Option<Term<'static>>,
}

/// Reads `name=value`, or `name` alone, into `meaning`. Returns false if the name is not known.
pub(crate) fn read<'a>(name: &str, value: Option<&'a str>, meaning: &mut Meaning<'a>) -> Result<bool, ParseError> {
    meaning.stated.clear();
    meaning.implied = None;
    if value.is_none()
        && let Some(fixed) = shorthand(name)
    {
        meaning.stated.extend(fixed.map(|(field, value)| Term::new(field, value)));
        return Ok(true);
    }
    let (name, subfield) = match name.strip_suffix(']').and_then(|name| name.split_once('[')) {
        Some((name, subfield)) => (name, Some(subfield)),
        None => (name, None),
    };
    let Some(spelling) = Spelling::find(name) else { return Ok(false) };
    let value = match value {
        Some(value) if !value.is_empty() => value,
        // A Geneve option without a value matches whenever the option is present.
        None if spelling.format == Format::Option => "\"\"",
        _ => {
            return Err(
                ParseError::new(format!("{} needs a value", quoted(name))).hint(format!("write `{name}=VALUE`"))
            );
        }
    };
    let implied = spelling.read(subfield, value, |field, value| meaning.stated.push(Term::new(field, value)))?;
    meaning.implied = implied.map(|(field, value)| Term::exact(field, value));
    Ok(true)
}

/// Checks the name of an unknown field, and returns it in lower case.
pub(crate) fn other_name(name: &str) -> Result<String, ParseError> {
    const LONGEST: usize = 64;
    let is_name = name.len() <= LONGEST
        && name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
    if is_name {
        Ok(name.to_ascii_lowercase())
    } else {
        Err(ParseError::new(format!("{} is not the name of a field", quoted(name))))
    }
}

/// The term of an unknown field.
pub(crate) fn other(name: &str, value: &str) -> Result<Term<'static>, ParseError> {
    Ok(Term::new(Field::OTHER, Value::Text(format!("{}={}", other_name(name)?, unquote(value)?).into())))
}

/// The length of the value at the start of `text`. It ends at a comma, a space or an unmatched `)`, unless that is
/// inside quotes or parentheses.
pub(crate) fn value_length(text: &str) -> Result<usize, ParseError> {
    let (mut depth, mut in_quotes, mut escaped) = (0_usize, false, false);
    for (index, byte) in text.bytes().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'"' => in_quotes = !in_quotes,
            b'\\' if in_quotes => escaped = true,
            // Most bytes are letters and digits, which sort after every delimiter.
            _ if in_quotes || byte > b',' => {}
            b'(' => depth += 1,
            b')' if depth > 0 => depth -= 1,
            b')' | b',' | b' ' | b'\t' | b'\r' | b'\n' if depth == 0 => return Ok(index),
            _ => {}
        }
    }
    match (in_quotes, depth) {
        (true, _) => Err(ParseError::new("this quote is never closed")),
        (false, 1..) => Err(ParseError::new("this parenthesis is never closed")),
        (false, 0) => Ok(text.len()),
    }
}
