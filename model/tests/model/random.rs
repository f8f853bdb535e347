//! Seeded properties of random entries and queries.

use fastrand::Rng;
use flowme_model::record::FlowDecoder;
use flowme_model::{Entry, Matcher, Profile, Query};

const TERMS: &[&str] = &[
    "ip",
    "ipv6",
    "tcp",
    "udp",
    "tcp6",
    "arp",
    "icmp",
    "icmp6",
    "eth",
    "nw_dst=10/8",
    "nw_dst=10.1/16",
    "nw_dst=10.1.2.3",
    "nw_src=10.0.0.1-10.0.0.9",
    "nw_src=*",
    "ipv6_dst=2001:db8::/32",
    "tp_dst=443",
    "tp_dst=400-500",
    "tp_dst=0x100/0xff00",
    "udp_src=8",
    "tp_src=8",
    "tp_dst=*",
    "nw_proto=1",
    "dl_vlan=32",
    "dl_vlan=10-40",
    "dl_vlan=0xffff",
    "vlan_tci=0",
    "vlan_tci=0x20/0xfff",
    "vlan_pcp=5",
    "vlan_tci=0xa000/0xe000",
    "reg0=1/1",
    "reg0=3",
    "xreg0=0x300000001",
    "ct_state=+trk-new",
    "ct_state=trk|est",
    "in_port=1",
    "in_port=LOCAL",
    "in_port=\"a b\"",
    "table=1",
    "table=Named",
    "priority=7",
    "cookie=5",
    "nw_tos=4/4",
    "ip_frag=later",
    "name=x",
    "name=\"y,z\"",
    "nd_target=*",
    "tun_metadata1",
    "packet_type=(1,0x800)",
];
const QUERY_TERMS: &[&str] = &[
    "any",
    "switch=a",
    "switch.role~\"e.*\"",
    "tp_dst~\"4.*\"",
    "dl_vlan~\"3.\"",
    "xreg0~\"0x3.*\"",
    "name~\"[xy].*\"",
    "priority=0-9",
];

fn entries(rng: &mut Rng, count: usize) -> Vec<Entry> {
    let text = || (0..rng.usize(1..6)).map(|_| TERMS[rng.usize(..TERMS.len())]).collect::<Vec<_>>().join(",");
    std::iter::repeat_with(text).filter_map(|text| text.parse().ok()).take(count).collect()
}

fn query_text(rng: &mut Rng, depth: u8) -> String {
    let (kind, terms) = (rng.u8(..8), if rng.u8(..5) == 0 { QUERY_TERMS } else { TERMS });
    match kind {
        0 if depth > 0 => format!("not {}", query_text(rng, depth - 1)),
        1 if depth > 0 => format!("({} or {})", query_text(rng, depth - 1), query_text(rng, depth - 1)),
        2..5 if depth > 0 => format!("({},{})", query_text(rng, depth - 1), query_text(rng, depth - 1)),
        _ => terms[rng.usize(..terms.len())].to_owned(),
    }
}

#[test]
fn printing_then_parsing_gives_the_same_entry() {
    for entry in entries(&mut Rng::with_seed(1), 5000) {
        assert_eq!(entry.to_string().parse().as_ref(), Ok(&entry));
    }
}

#[test]
fn a_reader_that_remembers_words_reads_each_line_as_it_reads_alone() {
    const ODD_WORDS: &[&str] = &[
        "table=0",
        "cookie=0",
        "priority=1-2",
        "vlan_pcp=0",
        "dl_type=0x800/0xff00",
        "nw_proto=*",
        "tcp_flags=+syn",
        "icmpv6_type=135",
        "arp_op=1",
        "n_packets=3",
        "n_bytes=x",
        "other=a-value-that-is-longer-than-any-number",
        "actions=drop",
    ];
    let (mut rng, mut decoder, mut read) = (Rng::with_seed(5), FlowDecoder::default(), 0);
    for number in 0..60_000 {
        // A word that never comes again fills the reader's memory, until it starts afresh.
        let mut line = format!("metadata={number}");
        for _ in 0..rng.usize(..5) {
            let words = if rng.u8(..4) == 0 { ODD_WORDS } else { TERMS };
            line += &[[",", " ", ", ", "\t"][rng.usize(..4)], words[rng.usize(..words.len())]].concat();
        }
        let record = serde_json::json!({"switch": "s", "flow": line}).to_string();
        let remembered = decoder.decode(Some(b"s/1"), Some(record.as_bytes())).ok().and_then(|flow| flow.1);
        assert_eq!(remembered, line.parse().ok(), "{line}");
        read += usize::from(remembered.is_some());
    }
    assert!(read > 40_000);
}

#[test]
fn printing_then_parsing_gives_the_same_query() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..5000 {
        let query: Query = query_text(&mut rng, 4).parse().unwrap();
        assert!(query.to_string().parse::<Query>().unwrap().means_same_as(&query), "{query:?} prints as {query}");
    }
}

#[test]
fn an_entry_satisfies_its_own_terms() {
    let switch = Profile::new("a".parse().unwrap());
    for entry in entries(&mut Rng::with_seed(3), 2000) {
        for term in entry.match_terms() {
            assert!(term.parse::<Query>().unwrap().judge(&switch, &entry).satisfies, "{entry} and {term}");
        }
    }
}

#[test]
fn the_index_agrees_with_trying_each_query() {
    let mut rng = Rng::with_seed(4);
    let queries: Vec<Query> = (0..400).map(|_| query_text(&mut rng, 3).parse().unwrap()).collect();
    let mut matcher = Matcher::new(queries.iter().enumerate().map(|(position, query)| (2 * position, query)));
    let switches = [
        Profile::new("a".parse().unwrap()),
        Profile::new("b".parse().unwrap()).with_labels(["role=edge".parse().unwrap()]),
    ];
    for (entry, switch) in entries(&mut rng, 1000).iter().zip(switches.iter().cycle()) {
        let judgement = matcher.judge(switch, entry);
        for (position, query) in queries.iter().enumerate() {
            let standing = query.judge(switch, entry);
            let indexed = (judgement.satisfied.contains(2 * position), judgement.straddled.contains(2 * position));
            assert_eq!(indexed, (standing.satisfies, standing.straddles), "{entry} against {query}");
        }
    }
}
