//! The names that users write, and the fields that each stands for.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::rows::{FIRST_REGISTER, REGISTERS, ROWS};
use super::{ARP, Field, Format, ICMP, ICMPV6, IPV4, IPV6, RARP, SCTP, TCP, UDP, Value, ones};
use crate::error::ParseError;

const VLAN_PRESENT_BIT: u128 = 0x1000;

/// Name, Ethertype and IP protocol.
const SHORTHANDS: [(&str, u128, Option<u128>); 14] = [
    ("ip", IPV4, None),
    ("ipv6", IPV6, None),
    ("tcp", IPV4, Some(TCP)),
    ("tcp6", IPV6, Some(TCP)),
    ("udp", IPV4, Some(UDP)),
    ("udp6", IPV6, Some(UDP)),
    ("sctp", IPV4, Some(SCTP)),
    ("sctp6", IPV6, Some(SCTP)),
    ("icmp", IPV4, Some(ICMP)),
    ("icmp6", IPV6, Some(ICMPV6)),
    ("arp", ARP, None),
    ("rarp", RARP, None),
    ("mpls", 0x8847, None),
    ("mplsm", 0x8848, None),
];

/// The fields that a shorthand such as `tcp` fixes.
pub(crate) fn shorthand(word: &str) -> Option<impl Iterator<Item = (Field, Value<'static>)> + use<>> {
    let word = if word.eq_ignore_ascii_case("ipv4") { "ip" } else { word };
    let (first, protocol) = match SHORTHANDS.iter().find(|(name, ..)| name.eq_ignore_ascii_case(word)) {
        Some(&(_, eth_type, protocol)) => ((Field::ETH_TYPE, eth_type), protocol),
        None if word.eq_ignore_ascii_case("eth") => ((Field::PACKET_TYPE, 0), None),
        None => return None,
    };
    let fixed = std::iter::once(first).chain(protocol.map(|protocol| (Field::IP_PROTO, protocol)));
    Some(fixed.map(|(field, value)| (field, Value::exact(field, value))))
}

pub(crate) fn shorthand_for(eth_type: u128, protocol: Option<u128>) -> Option<&'static str> {
    SHORTHANDS.iter().find(|known| (known.1, known.2) == (eth_type, protocol)).map(|known| known.0)
}

/// Every name of a field or shorthand, to draw suggestions from.
pub(crate) fn known_names() -> impl Iterator<Item = &'static str> {
    SPELLINGS.keys().map(String::as_str).chain(SHORTHANDS.iter().map(|known| known.0))
}

/// The protocols that the terms around a term fix. As in OpenFlow 1.0, they change what some names mean.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layers {
    pub(crate) eth_type: Option<u128>,
    pub(crate) protocol: Option<u128>,
}

impl Layers {
    /// Takes note of a term. Where terms contradict each other, the outcome does not depend on their order.
    pub(crate) fn note(&mut self, field: Field, value: &Value<'_>) {
        match field {
            Field::ETH_TYPE => self.eth_type = value.as_exact(field).max(self.eth_type),
            Field::IP_PROTO => self.protocol = value.as_exact(field).max(self.protocol),
            _ => {}
        }
    }

    /// The field that `field` stands for here: `nw_dst` beside `arp` is `arp_tpa`, and so on.
    pub(crate) fn field_meant(self, field: Field) -> Field {
        let is_arp = matches!(self.eth_type, Some(ARP | RARP));
        let is_icmp = matches!(
            (self.eth_type, self.protocol),
            (Some(IPV4) | None, Some(ICMP)) | (Some(IPV6) | None, Some(ICMPV6))
        );
        match field {
            Field::IPV4_SRC if is_arp => Field::ARP_SPA,
            Field::IPV4_DST if is_arp => Field::ARP_TPA,
            Field::IP_PROTO if is_arp => Field::ARP_OP,
            Field::TP_SRC if is_icmp => Field::ICMP_TYPE,
            Field::TP_DST if is_icmp => Field::ICMP_CODE,
            _ => field,
        }
    }

    /// Moves a term to the field that it stands for here, if its value fits there.
    pub(crate) fn reinterpret(self, field: &mut Field, value: &mut Value<'_>) {
        let meant = self.field_meant(*field);
        if meant == *field {
            return;
        }
        let (old, new) = (ones(field.bits()), ones(meant.bits()));
        match *value {
            Value::Bits { value: bits, mask } if bits <= new => {
                *value = Value::masked(bits, if mask == old { new } else { mask & new });
            }
            Value::Range { high, .. } if high <= new => {}
            _ => return,
        }
        *field = meant;
    }
}

/// A name for the bits of one field or of several.
#[derive(Clone, Debug)]
pub(crate) struct Spelling {
    pub(crate) name: String,
    pub(crate) bits: u32,
    pub(crate) format: Format,
    /// Each field, with the position of its lowest bit in the spelling.
    slices: Vec<(Field, u32)>,
    /// What the name says besides its value: `udp_dst` also says that the protocol is UDP.
    pub(crate) implies: Option<(Field, u128)>,
}

impl Spelling {
    /// Looks up a name, in any letter case, with or without its NXM or OXM prefix.
    pub(crate) fn find(name: &str) -> Option<&'static Self> {
        const PREFIXES: [&str; 7] =
            ["nxm_of_", "nxm_nx_", "oxm_of_", "nxoxm_et_", "nxoxm_", "onfoxm_et_", "ericoxm_of_"];
        SPELLINGS.get(name).or_else(|| {
            let name = name.to_ascii_lowercase();
            SPELLINGS.get(PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(&name))
        })
    }

    /// The field, if the spelling covers exactly one, bit for bit.
    pub(crate) fn sole_field(&self) -> Option<Field> {
        match self.slices[..] {
            [(field, 0)] => Some(field),
            _ => None,
        }
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = Field> {
        self.slices.iter().map(|slice| slice.0)
    }

    /// Reads a value, and gives each field its share of it. `subfield` is the `0..7` of `reg0[0..7]`.
    ///
    /// Returns what the term implies besides.
    pub(crate) fn read<'a>(
        &self,
        subfield: Option<&str>,
        text: &'a str,
        mut give: impl FnMut(Field, Value<'a>),
    ) -> Result<Option<(Field, u128)>, ParseError> {
        let field = self.sole_field();
        let value = match subfield {
            None | Some("") if field == Some(Field::VLAN_ID) => match Format::Decimal.parse(16, text)? {
                Value::Bits { value: 0xffff, .. } => return Ok(Some((Field::VLAN_PRESENT, 0))),
                Value::Bits { value, mask } if value < 2 * VLAN_PRESENT_BIT => Value::masked(value, mask & 0xfff),
                _ => self.format.parse(self.bits, text)?,
            },
            None | Some("") => self.format.parse(self.bits, text)?,
            Some(subfield) => self.read_subfield(subfield, text)?,
        };
        if let Value::Bits { value: id @ 1..VLAN_PRESENT_BIT, mask: 0x1fff } = value
            && self.name == "vlan_vid"
        {
            // Open vSwitch takes this for "no VLAN", which nobody means.
            return Err(ParseError::new("`vlan_vid` lacks the bit that says a VLAN tag is present")
                .hint(format!("write `dl_vlan={id}` or `vlan_vid={:#x}`", id | VLAN_PRESENT_BIT)));
        }
        let is_ordered = !matches!(self.format, Format::Flags(_) | Format::Fragment | Format::PacketType);
        match (field, value) {
            (_, Value::Range { .. }) if !is_ordered => return Err(self.takes_no_range()),
            (Some(field), value) => give(field, value),
            (None, Value::Bits { value, mask }) => {
                self.share_out(value, mask).for_each(|(field, value)| give(field, value))
            }
            (None, _) => return Err(self.takes_no_range()),
        }
        Ok(self.implies.filter(|implied| text != "*" || implied.0 != Field::VLAN_PRESENT))
    }

    /// Each field's share of a number under a mask.
    pub(crate) fn share_out(&self, value: u128, mask: u128) -> impl Iterator<Item = (Field, Value<'static>)> {
        let share = move |&(field, shift): &(Field, u32)| {
            (field, Value::masked(value >> shift, mask >> shift & ones(field.bits())))
        };
        self.slices.iter().map(share)
    }

    fn takes_no_range(&self) -> ParseError {
        ParseError::new(format!("`{}` takes a value or a mask, not a range", self.name))
    }

    fn read_subfield(&self, subfield: &str, text: &str) -> Result<Value<'static>, ParseError> {
        let (first, last) = subfield.split_once("..").unwrap_or((subfield, subfield));
        let (first, width) = match (first.parse::<u32>(), last.parse::<u32>()) {
            (Ok(first), Ok(last)) if first <= last && last < self.bits => (first, last - first + 1),
            _ => return Err(ParseError::new(format!("`{}` has the bits 0..{}", self.name, self.bits - 1))),
        };
        match Format::Hex.parse(width, text)? {
            Value::Bits { value, mask } => Ok(Value::masked(value << first, mask << first)),
            _ => Err(self.takes_no_range()),
        }
    }

    /// Puts the spelling's value together from those of its fields. It has none if none of them has.
    pub(crate) fn gather<'a>(&self, value_of: impl Fn(Field) -> Option<Value<'a>>) -> Option<Value<'a>> {
        let (mut value, mut mask, mut covered) = (0, 0, 0);
        for &(field, shift) in &self.slices {
            covered |= ones(field.bits()) << shift;
            if let Some(Value::Bits { value: bits, mask: fixed }) = value_of(field) {
                (value, mask) = (value | bits << shift, mask | fixed << shift);
            }
        }
        // Bits that belong to no field, such as the lowest two of `nw_tos`, are always zero.
        (mask != 0).then(|| Value::masked(value, mask | ones(self.bits) & !covered))
    }
}

static SPELLINGS: LazyLock<HashMap<String, Spelling>> = LazyLock::new(|| {
    let mut spellings = HashMap::default();
    let mut add = |name: &str, bits, format, slices: &[(Field, u32)], implies| {
        spellings
            .insert(name.to_owned(), Spelling { name: name.to_owned(), bits, format, slices: slices.into(), implies });
    };

    for (field, row) in (0..=u8::MAX).map(Field).zip(ROWS.iter()).filter(|(field, _)| field.is_known()) {
        let implies = matches!(field, Field::VLAN_ID | Field::VLAN_PCP).then_some((Field::VLAN_PRESENT, 1));
        for name in row.aliases.iter().chain([&row.name.as_str()]) {
            add(name, row.bits, row.format, &[(field, 0)], implies);
        }
    }

    for (name, field, protocol) in [
        ("tcp_src", Field::TP_SRC, TCP),
        ("tcp_dst", Field::TP_DST, TCP),
        ("udp_src", Field::TP_SRC, UDP),
        ("udp_dst", Field::TP_DST, UDP),
        ("sctp_src", Field::TP_SRC, SCTP),
        ("sctp_dst", Field::TP_DST, SCTP),
        ("icmpv6_type", Field::ICMP_TYPE, ICMPV6),
        ("icmpv6_code", Field::ICMP_CODE, ICMPV6),
    ] {
        add(name, field.bits(), Format::Decimal, &[(field, 0)], Some((Field::IP_PROTO, protocol)));
    }

    let tci = [(Field::VLAN_ID, 0), (Field::VLAN_PRESENT, 12), (Field::VLAN_PCP, 13)];
    add("vlan_tci", 16, Format::Ethertype, &tci, None);
    add("vlan_vid", 13, Format::Ethertype, &tci[..2], None);
    for name in ["nw_tos", "ip_tos"] {
        add(name, 8, Format::Decimal, &[(Field::IP_DSCP, 2)], None);
    }

    // A wide register holds its narrow ones with the first in the highest bits.
    for (prefix, count) in [("xreg", 2), ("pkt_reg", 2), ("xxreg", 4)] {
        for n in 0..REGISTERS / count {
            let slice = |i: u8| (Field(FIRST_REGISTER + n * count + i), 32 * u32::from(count - 1 - i));
            let slices: Vec<_> = (0..count).map(slice).collect();
            add(&format!("{prefix}{n}"), 32 * u32::from(count), Format::Hex, &slices, None);
        }
    }
    spellings
});
