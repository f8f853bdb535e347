//! What an entry may say of its rule besides single values of fields. All of it is kept as the text of unknown fields.

use super::Entry;
use crate::field::{Field, Spelling, Value, Verdict};
use crate::term::Term;

pub(crate) const CHAIN: &str = "chain";
/// Not `out_port`, which in a flow table is a remark and no match.
pub(crate) const OUTPUT: &str = "oif";

pub(crate) const COMMENT: &str = "comment";
pub(crate) const COUNTER: &str = "counter";
pub(crate) const SET: &str = "set";
/// Marks a rule whose conditions in text are all said by its alternatives too.
pub(crate) const CONDITIONS: &str = "conditions";

/// With a field's name, these start the name of a list of values, as in `one_of.tp_dst="80 443"`.
pub(crate) const ONE_OF: &str = "one_of.";
pub(crate) const NONE_OF: &str = "none_of.";

/// Whether a text field describes the rule, so that an entry which lacks it is not left open in it.
pub(crate) fn is_note(name: &str) -> bool {
    matches!(name, COMMENT | COUNTER | SET | CONDITIONS)
}

pub(crate) fn is_list(name: &str) -> bool {
    name.starts_with(ONE_OF) || name.starts_with(NONE_OF)
}

/// The values of which each of an entry's packets has one, or with `is_negated` none.
pub(crate) struct Alternatives<'a> {
    pub(crate) name: &'a str,
    /// Nothing for a text field.
    pub(crate) field: Option<Field>,
    /// Only lists of names are. For numbers, the rest is listed.
    pub(crate) is_negated: bool,
    pub(crate) values: Vec<Value<'a>>,
}

impl Alternatives<'_> {
    /// Whether every one of some values is allowed.
    pub(crate) fn allow(&self, ours: &Value<'_>) -> bool {
        let mut verdicts = self.values.iter().map(|value| ours.against(value, self.field.map_or(0, Field::bits)));
        match self.is_negated {
            true => verdicts.all(|verdict| verdict == Verdict::Outside),
            false => verdicts.any(|verdict| verdict == Verdict::Inside) || self.span(ours).is_some(),
        }
    }

    /// Nothing unless neighbouring ranges have all of some values between them.
    fn span(&self, ours: &Value<'_>) -> Option<()> {
        let bits = self.field?.bits();
        let (mut next, last) = ours.as_range(bits)?;
        for (low, high) in self.values.iter().filter_map(|value| value.as_range(bits)) {
            if (low..=high).contains(&next) {
                let Some(after) = high.checked_add(1).filter(|_| high < last) else { return Some(()) };
                next = after;
            }
        }
        None
    }
}

impl Entry {
    /// The lists that narrow the fields which the entry leaves open.
    pub(crate) fn alternatives(&self) -> Vec<Alternatives<'_>> {
        // Most entries have no text at all, and this is the quickest way to tell.
        if !self.bytes().contains(&b'=') {
            return Vec::new();
        }
        let lists = self.others().filter_map(|(name, text)| {
            let (name, is_negated) = match name.strip_prefix(ONE_OF) {
                Some(name) => (name, false),
                None => (name.strip_prefix(NONE_OF)?, true),
            };
            let field = Spelling::find(name).and_then(Spelling::sole_field).filter(|field| field.name() == name);
            let words = text.split_ascii_whitespace();
            let values = match field.filter(|&field| field != Field::IN_PORT) {
                Some(_) if is_negated => return None,
                Some(field) => words.map(|word| field.parse(word).ok()).collect::<Option<_>>()?,
                None => words.map(|word| Value::Text(word.into())).collect(),
            };
            let is_open =
                field.map_or_else(|| name == OUTPUT && self.other(name).is_none(), |it| self.get(it).is_none());
            is_open.then_some(Alternatives { name, field, is_negated, values })
        });
        lists.collect()
    }

    /// The entry without its action, its comment, its counter's name and the elements of its sets.
    ///
    /// Two listings of one nftables rule agree in this, even if a set has changed between them.
    #[must_use]
    pub fn without_details(&self) -> Self {
        self.retaining(|term| match term.field() {
            Field::OTHER => term.text().split_once('=').is_none_or(|(name, _)| !is_note(name) && !is_list(name)),
            field => field != Field::ACTION,
        })
    }

    /// The entry without the elements of its sets.
    #[must_use]
    pub fn without_lists(&self) -> Self {
        self.retaining(|term| term.field() != Field::OTHER || !is_list(term.text()))
    }

    /// What the entry does to packets, such as `drop`, if that is one of the things that `action=` asks for.
    pub fn action(&self) -> Option<String> {
        self.find(Field::ACTION).map(|term| Field::ACTION.show(&term.unpack().value).to_string())
    }

    /// The same entry with this action. Any but `accept`, `drop`, `reject` and `other` leaves open what it does.
    #[must_use]
    pub fn with_action(&self, action: &str) -> Self {
        let known = Field::ACTION.parse(action).ok().filter(|value| value.as_exact(Field::ACTION).is_some());
        let term = Term::new(Field::ACTION, known.unwrap_or(Value::Text("unknown".into())));
        let length_while = |is_before: fn(Field) -> bool| {
            self.packed().take_while(|it| is_before(it.field())).map(|it| it.bytes().len()).sum::<usize>()
        };
        let (start, end) = (length_while(|it| it < Field::ACTION), length_while(|it| it <= Field::ACTION));
        let mut bytes = smallvec::SmallVec::new();
        bytes.extend_from_slice(&self.bytes()[..start]);
        if !super::is_default(&term) {
            super::packed::write(&term, &mut bytes);
        }
        bytes.extend_from_slice(&self.bytes()[end..]);
        Self::of_bytes(&bytes)
    }
}
