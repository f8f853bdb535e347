//! Queries as conditions on packets.

use super::ProbeKind;
use super::key::{Key, name_as_number};
use crate::entry::Entry;
use crate::field::{Field, ICMP, ICMPV6, IPV4, IPV6, Value, Verdict, ones};
use crate::profile::Profile;
use crate::query::atom::{Atom, Subject, Test};
use crate::query::expr::Expr;
use crate::query::{Breakdown, GroupBy, Query};

const NEIGHBOUR_SOLICITATION: u128 = 135;
const NEIGHBOUR_ADVERTISEMENT: u128 = 136;

/// What a packet must be like to fit a query.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// The packet has the key, with a value from the first number to the second.
    Within(Key, u128, u128),
    /// All of these hold.
    All(Vec<Self>),
    /// One of these holds.
    Any(Vec<Self>),
    /// This does not hold.
    Not(Box<Self>),
}

/// Why a query is answered from a switch's entries, and not by a probe.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unprobed {
    /// The switch has none.
    #[error("the switch has no probe")]
    NoProbe,
    /// The query names something that only the pipeline has.
    #[error("`{0}` is not something that a packet carries")]
    NotOnPackets(String),
    /// The query has a regular expression on this field.
    #[error("a probe cannot match `{0}` against a regular expression")]
    Regex(String),
    /// The query has a term that only other kinds of probe can match.
    #[error("this kind of probe cannot match `{0}`")]
    Unsupported(String),
    /// The query's own diagram is past the limits.
    #[error("it has too many fields or alternatives for a probe")]
    TooLarge,
}

impl Query {
    /// The packets that fit the query on a switch, as its probe sees them.
    ///
    /// ```
    /// use flowme_model::probe::{ProbeKind, Unprobed};
    /// use flowme_model::{Profile, Query};
    ///
    /// let switch = Profile::new("s1".parse()?).with_probe(Some(ProbeKind::OpenVswitch));
    /// assert!("tcp,nw_dst=10/8".parse::<Query>()?.condition(&switch).is_ok());
    /// assert_eq!("table=3".parse::<Query>()?.condition(&switch), Err(Unprobed::NotOnPackets("table".into())));
    /// # Ok::<(), flowme_model::ParseError>(())
    /// ```
    pub fn condition(&self, switch: &Profile) -> Result<Condition, Unprobed> {
        let kind = switch.probe.ok_or(Unprobed::NoProbe)?;
        self.breakdown().into_iter().flat_map(Breakdown::keys).try_for_each(|key| check_key(key, kind))?;
        translate(self.for_packets(), kind, switch)
    }

    /// Whether a switch meets each of the query's terms on `switch` and its labels. Two switches that agree in this,
    /// and in their kind of probe, have the same [`Self::condition`].
    pub fn switch_terms(&self, switch: &Profile) -> Vec<bool> {
        let mut met = Vec::new();
        self.expr().walk(&mut |expr| met.extend(expr.as_leaf().and_then(|atom| is_met_by(atom, switch))));
        met
    }
}

/// Whether a probe can divide packets by a key.
fn check_key(key: &GroupBy, kind: ProbeKind) -> Result<(), Unprobed> {
    let unsupported = || Err(Unprobed::Unsupported(format!("by {}", key.name())));
    match key.field() {
        None if key.is_out_port() && kind == ProbeKind::Interface => Ok(()),
        None if key.is_out_port() => unsupported(),
        Some(Field::VLAN_PRESENT | Field::IP_FRAG | Field::ND_TARGET | Field::ND_SLL | Field::ND_TLL) => unsupported(),
        Some(field) if Key::new(field, 0).is_some() => Ok(()),
        _ => Err(Unprobed::NotOnPackets(key.name().to_owned())),
    }
}

/// Nothing if the atom is not about the switch.
fn is_met_by(atom: &Atom, switch: &Profile) -> Option<bool> {
    matches!(atom.subject, Subject::Switch | Subject::Label(_))
        .then(|| Entry::from_terms([]).is_ok_and(|entry| atom.verdict(switch, &entry) == Verdict::Inside))
}

fn translate(expr: &Expr, kind: ProbeKind, switch: &Profile) -> Result<Condition, Unprobed> {
    let each = |parts: &[Expr]| parts.iter().map(|part| translate(part, kind, switch)).collect::<Result<_, _>>();
    Ok(match expr {
        Expr::All(parts) => Condition::All(each(parts)?),
        Expr::Any(parts) => Condition::Any(each(parts)?),
        Expr::Not(inner) => Condition::Not(Box::new(translate(inner, kind, switch)?)),
        Expr::Leaf(atom) => match is_met_by(atom, switch) {
            Some(true) => Condition::All(Vec::new()),
            Some(false) => Condition::Any(Vec::new()),
            None => translate_atom(atom, kind)?,
        },
    })
}

fn translate_atom(atom: &Atom, kind: ProbeKind) -> Result<Condition, Unprobed> {
    let named = |key, name: &str| Condition::Within(key, name_as_number(name), name_as_number(name));
    let unsupported = || Unprobed::Unsupported(atom.to_string());
    let is_interface = kind == ProbeKind::Interface;
    let field = match &atom.subject {
        Subject::Other(name) if matches!(name.as_str(), "out_port" | "oif") => {
            return match &atom.test {
                Test::Within(Value::Text(name)) if is_interface => Ok(named(Key::OUT_PORT_NAME, name)),
                Test::Within(_) => Err(unsupported()),
                Test::Matches(_) => Err(Unprobed::Regex(name.clone())),
            };
        }
        &Subject::Field(field) if Key::new(field, 0).is_some() => field,
        subject => return Err(Unprobed::NotOnPackets(subject.to_string())),
    };
    match (&atom.test, field) {
        (Test::Matches(_), _) => Err(Unprobed::Regex(atom.subject.to_string())),
        (Test::Within(Value::Text(name)), Field::IN_PORT) if kind != ProbeKind::Simulated => {
            Ok(named(Key::IN_PORT_NAME, name))
        }
        // Interfaces go by their names, and nftables cannot search the options of a neighbour discovery.
        (_, Field::IN_PORT | Field::ND_SLL | Field::ND_TLL) if is_interface => Err(unsupported()),
        (Test::Within(value), _) => on_header(field, value).ok_or_else(unsupported),
    }
}

/// The packet has the field, with one of these values.
fn on_header(field: Field, value: &Value<'_>) -> Option<Condition> {
    let all_bits = ones(field.bits());
    // A prefix is a range of the whole field, so that the planner sees which prefixes are nested.
    let (mask, low, high) = match (value.as_range(field.bits()), value) {
        (Some((low, high)), _) => (all_bits, low, high),
        (None, &Value::Bits { value, mask }) => (mask, value, value),
        (None, _) => return None,
    };
    let within = Condition::All(vec![presence(field), Condition::Within(Key::new(field, mask)?, low, high)]);
    // A packet without a tag has a VLAN id and a priority of zero.
    let fits_untagged = matches!(field, Field::VLAN_ID | Field::VLAN_PCP) && low == 0;
    Some(if fits_untagged { Condition::Any(vec![within, Condition::Not(Box::new(presence(field)))]) } else { within })
}

/// The packet has the field.
fn presence(field: Field) -> Condition {
    let is = |field, values: &[u128]| {
        let key = Key::new(field, u128::MAX);
        Condition::Any(values.iter().filter_map(|&value| Some(Condition::Within(key?, value, value))).collect())
    };
    let carried =
        |eth_type, protocol| Condition::All(vec![is(Field::ETH_TYPE, &[eth_type]), is(Field::IP_PROTO, &[protocol])]);
    let discovery =
        |types| Condition::All(vec![carried(IPV6, ICMPV6), is(Field::ICMP_TYPE, types), is(Field::ICMP_CODE, &[0])]);
    match (field, field.prerequisites()) {
        (Field::VLAN_ID | Field::VLAN_PCP, _) => is(Field::VLAN_PRESENT, &[1]),
        (Field::ICMP_TYPE | Field::ICMP_CODE, _) => Condition::Any(vec![carried(IPV4, ICMP), carried(IPV6, ICMPV6)]),
        (Field::ND_TARGET, _) => discovery(&[NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT]),
        (Field::ND_SLL, _) => discovery(&[NEIGHBOUR_SOLICITATION]),
        (Field::ND_TLL, _) => discovery(&[NEIGHBOUR_ADVERTISEMENT]),
        (_, ([], _)) => Condition::All(Vec::new()),
        (_, (eth_types, [])) => is(Field::ETH_TYPE, eth_types),
        (_, (eth_types, protocols)) => {
            Condition::All(vec![is(Field::ETH_TYPE, eth_types), is(Field::IP_PROTO, protocols)])
        }
    }
}
