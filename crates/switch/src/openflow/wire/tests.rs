use std::path::PathBuf;

use flowme_model::Counts;

use super::*;

fn sample(name: &str) -> Vec<u8> {
    let root = PathBuf::from(std::env::var_os("FLOWME_CORPUS").expect("FLOWME_CORPUS is not set"));
    std::fs::read(root.join("ryu-wire").join(name).with_extension("packet")).unwrap()
}

fn decoded(name: &str) -> Message {
    Message::decode(sample(name).into()).unwrap().1
}

fn rule_with(fields: &[u8], instructions: &[u8]) -> Rule {
    let mut bytes = [&[0, 1, 0, 4 + fields.len() as u8], fields].concat();
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    let fields = Fields::decode(&mut bytes.into()).unwrap();
    let instructions = Instructions::decode(instructions.to_vec().into()).unwrap();
    Rule { table: 1, priority: 5, cookie: 0, idle_timeout: 0, hard_timeout: 0, fields, instructions }
}

#[test]
#[ignore = "needs the corpus"]
fn every_corpus_message_decodes_and_no_cut_one_panics() {
    let root = PathBuf::from(std::env::var_os("FLOWME_CORPUS").unwrap()).join("ryu-wire");
    let files = ["of13", "of14"].into_iter().flat_map(|version| root.join(version).read_dir().unwrap());
    let (mut count, mut understood) = (0, 0);
    for path in files.map(|file| file.unwrap().path()) {
        let bytes = std::fs::read(&path).unwrap();
        assert_eq!(length_of(bytes.first_chunk().unwrap()), Ok(bytes.len()), "{path:?}");
        let message = Message::decode(bytes.clone().into()).unwrap_or_else(|error| panic!("{path:?}: {error}")).1;
        (0..bytes.len()).for_each(|length| drop(Message::decode(bytes[..length].to_vec().into())));
        (count, understood) = (count + 1, understood + usize::from(message != Message::Other));
    }
    // The others are requests, and replies that an agent never asks for.
    assert_eq!((count, understood), (68, 26));
}

#[test]
#[ignore = "needs the corpus"]
fn corpus_replies_have_the_values_that_ryu_put_in() {
    for (flows, groups, ports, removed) in [
        (
            "of13/4-12-ofp_flow_stats_reply",
            "of13/4-58-ofp_group_stats_reply",
            "of13/4-54-ofp_port_desc_reply",
            "of13/4-40-ofp_flow_removed",
        ),
        (
            "of14/5-12-ofp_flow_stats_reply",
            "of14/5-56-ofp_group_stats_reply",
            "of14/5-52-ofp_port_desc_reply",
            "of14/5-38-ofp_flow_removed",
        ),
    ] {
        let Message::Flows(flows) = decoded(flows) else { panic!() };
        let entries: Vec<String> = flows.iter().map(|stats| stats.rule.entry().unwrap().to_string()).collect();
        assert_eq!(
            entries[..3],
            ["priority=65535", "priority=65534,arp", "priority=123,in_port=6,dl_src=f2:0b:a4:7d:f8:ea"]
        );
        assert_eq!(flows[2].counts, Some(Counts::new(3, 238)));
        let stats = GroupStats { group: 1, users: 2, counts: Some(Counts::new(123, 12345)), has_buckets: true };
        assert_eq!(decoded(groups), Message::Groups(vec![stats]));
        let Message::Ports(ports) = decoded(ports) else { panic!("these are not ports") };
        assert_eq!(Vec::from_iter(ports.iter().map(|port| (port.number, &*port.name))), [(7, "Port7"), (6, "Port6")]);
        assert!(matches!(decoded(removed), Message::FlowRemoved(last) if last.counts == Some(Counts::new(1, 86))));
    }
    let Message::Updates(updates) = decoded("of14/5-67-ofp_flow_monitor_reply") else { panic!() };
    assert!(matches!(updates[..], [Update::Entry(Change::Added, _), Update::Paused]), "{updates:?}");
}

#[test]
#[ignore = "needs the corpus"]
fn corpus_matches_and_instructions_survive_a_rewrite() {
    const MATCH_AT: usize = 48;
    for name in
        ["4-2-ofp_flow_mod", "4-3-ofp_flow_mod", "4-46-ofp_flow_mod", "4-60-ofp_flow_mod", "libofproto-OFP13-flow_mod"]
    {
        let original = sample(&format!("of13/{name}"));
        let mut rest = bytes::Bytes::copy_from_slice(&original[MATCH_AT..]);
        let (fields, instructions) = (Fields::decode(&mut rest).unwrap(), Instructions::decode(rest).unwrap());
        let shared = instructions.with_groups(&(900..999), &[901, 902]);
        assert_eq!(shared.groups(&(900..999))[..], [901, 902]);

        let rule = Rule { fields, instructions: shared.with_groups(&(900..999), &[]), ..rule_with(&[], &[]) };
        rule.entry().unwrap();
        let mut encoded = Vec::new();
        Request::Add(rule).encode(Version::V13, 0, &mut encoded);
        assert_eq!(encoded[MATCH_AT..], original[MATCH_AT..], "{name}");
    }
}

#[test]
fn unknown_fields_become_text_and_their_order_does_not_matter() {
    let (known, basic, vendor) =
        ([0x80, 0, 10, 2, 8, 0], [0x80, 0, 79, 4, 0, 1, 1, 255], [255, 255, 6, 5, 0, 0, 0, 7, 9]);
    let rule = rule_with(&[&known[..], &basic, &vendor].concat(), &[]);
    assert_eq!(rule.entry().unwrap().to_string(), "table=1,priority=5,ip,oxm_00000007_3=0x9,oxm_8000_39=0x1/0x1ff");
    assert_eq!(rule.key(), rule_with(&[&vendor[..], &known, &basic].concat(), &[]).key());
    assert_ne!(rule.key(), rule_with(&known, &[]).key());
}

#[test]
fn lengths_that_lie_are_refused() {
    let reply =
        |body: &[u8]| Message::decode([&[4, 19, 0, 0, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0], body].concat().into());
    assert_eq!(reply(&[]), Ok((1, Message::Flows(vec![]))));
    assert!(reply(&[0, 0, 0, 0]).is_err() && reply(&[0, 200, 0, 0]).is_err() && reply(&[0, 4, 0, 0]).is_err());
    assert!(length_of(&[4, 0, 0, 7, 0, 0, 0, 0]).is_err());
}
