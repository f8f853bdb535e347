//! ClassBench rules: `@SOURCE/LENGTH DESTINATION/LENGTH LOW : HIGH LOW : HIGH PROTOCOL/MASK [FLAGS/MASK]`.

use crate::entry::Entry;
use crate::error::ParseError;
use crate::field::{Field, IPV4, IPV6};
use crate::term::{self, Meaning, Term};

/// Reads a rule. A port range stays a range, so a rule is one entry.
pub(super) fn parse_rule(line: &str, priority: usize) -> Result<Entry, ParseError> {
    let refuse = |error: ParseError| error.at(0..line.len());
    let words: Vec<&str> = line.trim_start().trim_start_matches('@').split_whitespace().take(12).collect();
    let [source, destination, source_low, ":", source_high, low, ":", high, protocol, ref flags @ ..] = words[..]
    else {
        return Err(refuse(malformed()));
    };
    let flags = match flags {
        [] => "*",
        [flags] => flags,
        _ => return Err(refuse(malformed())),
    };
    let (eth_type, addresses) =
        if source.contains(':') { (IPV6, ["ipv6_src", "ipv6_dst"]) } else { (IPV4, ["nw_src", "nw_dst"]) };
    let (source_ports, ports) = (format!("{source_low}-{source_high}"), format!("{low}-{high}"));
    let columns = [
        (addresses[0], source),
        (addresses[1], destination),
        ("tp_src", &source_ports),
        ("tp_dst", &ports),
        ("nw_proto", protocol),
        ("rule_flags", flags),
    ];

    let mut terms = vec![Term::exact(Field::ETH_TYPE, eth_type), Term::exact(Field::PRIORITY, priority as u128)];
    let mut meaning = Meaning::default();
    for (name, value) in columns {
        term::read(name, Some(value), &mut meaning).map_err(refuse)?;
        terms.extend(meaning.stated.drain(..));
    }
    Entry::from_terms(terms).map_err(refuse)
}

fn malformed() -> ParseError {
    ParseError::new("this is not a ClassBench rule")
        .hint("a rule is like `@10.0.0.0/8 0.0.0.0/0 0 : 65535 443 : 443 0x06/0xFF 0x0000/0x0000`")
}
