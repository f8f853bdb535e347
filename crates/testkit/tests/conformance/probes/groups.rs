//! Breakdowns on every kind of probe, against a plain count of the packets.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use flowme_model::probe::ProbeKind;
use flowme_model::{Counts, Field, limits};
use flowme_switch::packet::{Headers, build_frame};
use flowme_testkit::packets::{Filter, Packet};

use super::Case;
use super::fixtures::{Fixture, Lasting};

/// A key's name, field and prefix length.
type Key = (&'static str, Field, Option<u32>);

struct Asked {
    filter: Filter,
    keys: Vec<Key>,
    /// Whether the query allows few enough keys to write them all ahead.
    is_bounded: bool,
    traffic: BTreeMap<Vec<String>, Counts>,
}

fn questions<F: Fixture>() -> Vec<Asked> {
    let any = || Filter::Term("any".to_owned(), Vec::new());
    let tenants =
        Filter::Term("nw_dst=10.0.0.0/16".to_owned(), vec![(Field::IPV4_DST, 0xffff_0000, 10 << 24, 10 << 24)]);
    let second = Filter::Term(format!("in_port={}2", F::PORT_PREFIX), vec![(Field::IN_PORT, u128::MAX, 2, 2)]);
    let whole = |field: Field| (field.name(), field, None);
    let asked = [
        (tenants, vec![("nw_dst", Field::IPV4_DST, Some(24))], true),
        (any(), vec![whole(Field::IN_PORT)], true),
        (second, vec![whole(Field::IN_PORT), whole(Field::IP_ECN)], true),
        (any(), vec![whole(Field::VLAN_ID)], true),
        (any(), vec![whole(Field::IP_PROTO)], true),
        (any(), vec![whole(Field::IPV4_SRC)], false),
        (any(), vec![whole(Field::ETH_TYPE)], false),
        (any(), vec![whole(Field::TP_DST), whole(Field::IP_PROTO)], false),
        (any(), vec![("ipv6_src", Field::IPV6_SRC, Some(64)), whole(Field::IP_DSCP)], false),
        (any(), vec![("nw_src", Field::IPV4_SRC, Some(23)), whole(Field::IN_PORT)], false),
        (any(), vec![whole(Field::VLAN_PCP), whole(Field::ETH_SRC)], false),
        (any(), vec![whole(Field::ARP_SPA)], false),
        (any(), vec![whole(Field::IP_ECN), whole(Field::IPV4_DST)], false),
    ];
    let ask = |(filter, keys, is_bounded)| Asked { filter, keys, is_bounded, traffic: BTreeMap::new() };
    asked.into_iter().map(ask).collect()
}

/// A packet's value for a key, as an answer should spell it.
fn spell<F: Fixture>(&(_, field, length): &Key, packet: &Packet) -> Option<String> {
    let lacks_tag = matches!(field, Field::VLAN_ID | Field::VLAN_PCP) && packet.fields[&Field::VLAN_PRESENT] == 0;
    let cleared = length.map_or(0, |length| field.bits() - length);
    let value = packet.fields.get(&field).filter(|_| !lacks_tag)? >> cleared << cleared;
    let text = match (field, field.bits()) {
        (Field::IN_PORT, _) => format!("{}{value}", F::PORT_PREFIX),
        (Field::ETH_TYPE, _) => format!("{value:#06x}"),
        (_, 32) => Ipv4Addr::from(value as u32).to_string(),
        (_, 48) => Vec::from_iter(value.to_be_bytes()[10..].iter().map(|byte| format!("{byte:02x}"))).join(":"),
        (_, 128) => Ipv6Addr::from(value).to_string(),
        _ => value.to_string(),
    };
    Some(length.map_or(text.clone(), |length| format!("{text}/{length}")))
}

struct Breakdowns<F>(Case<F>, Vec<Asked>);

impl<F: Fixture> Breakdowns<F> {
    fn start() -> Self {
        let (mut case, questions) = (Case::start(F::start(), 500, 10), questions::<F>());
        for (number, Asked { filter, keys, .. }) in questions.iter().enumerate() {
            let text = |&(name, _, length): &Key| length.map_or(name.to_owned(), |length| format!("{name}/{length}"));
            let by = Vec::from_iter(keys.iter().map(text)).join(", ");
            case.fleet.add_query(&format!("b{number}"), &format!("{filter} by {by}"));
        }
        case.add_queries(1);
        case.await_counting();
        Self(case, questions)
    }

    fn send(&mut self, count: usize) {
        for packet in self.0.send(count) {
            for asked in self.1.iter_mut().filter(|asked| asked.filter.fits(&packet)) {
                let key = asked.keys.iter().map(|key| spell::<F>(key, &packet)).collect::<Option<_>>();
                *asked.traffic.entry(key.unwrap_or_default()).or_default() += packet.counts();
            }
        }
    }

    #[track_caller]
    fn check(&mut self) {
        self.0.check(0);
        for (number, Asked { keys, is_bounded, traffic, .. }) in self.1.iter().enumerate() {
            let answer = self.0.fleet.answer(&format!("b{number}"));
            let groups = answer.groups.as_ref().unwrap();
            let key_of = |key: &BTreeMap<String, String>| Vec::from_iter(keys.iter().map(|it| key[it.0].clone()));
            let mut found = BTreeMap::from_iter(groups.iter().map(|group| (key_of(&group.key), group.figures.total())));
            let ungrouped = answer.ungrouped.unwrap_or_default();
            found.extend(
                Some((Vec::new(), answer.other.unwrap().total().since(ungrouped))).filter(|it| !it.1.is_zero()),
            );
            assert!(answer.exact && answer.total() == traffic.values().copied().sum(), "{answer:?}");
            assert!(groups.len() > 1 && groups.is_sorted_by(|a, b| a.figures.total_bytes >= b.figures.total_bytes));
            assert_eq!(answer.truncated == ["groups"], !ungrouped.is_zero(), "{answer:?}");
            if F::KIND == ProbeKind::OpenVswitch && !is_bounded {
                // The packets that make the switch learn a key are in no group.
                assert!(found.iter().all(|(key, counts)| counts.since(traffic[key]).is_zero()), "{answer:?}");
                assert!(2 * ungrouped.packets < answer.total_packets, "{answer:?}");
                assert_eq!(found.get(&Vec::new()), traffic.get(&Vec::new()), "{answer:?}");
            } else {
                assert_eq!((&found, ungrouped), (traffic, Counts::ZERO), "{keys:?}");
            }
        }
    }
}

pub(super) fn groups_are_the_traffic_while_queries_change<F: Fixture>() {
    let mut breakdowns = Breakdowns::<F>::start();
    for (removed, added) in [(0, 5), (5, 1)] {
        breakdowns.send(400);
        breakdowns.0.remove_queries(removed);
        breakdowns.0.add_queries(added);
        breakdowns.0.await_counting();
    }
    breakdowns.send(400);
    breakdowns.check();
}

pub(super) fn groups_count_on_while_no_agent_is_there<F: Lasting>() {
    let mut breakdowns = Breakdowns::<F>::start();
    breakdowns.send(400);
    breakdowns.0.fleet.run(true);
    breakdowns.0.fleet.kill_agent();
    breakdowns.send(800);
    breakdowns.0.fixture.settle();
    breakdowns.0.fleet.start_agent(breakdowns.0.fixture.open());
    breakdowns.check();
}

pub(super) fn a_scan_takes_only_so_many_keys<F: Fixture>() {
    let (mut case, sources) = (Case::start(F::start(), 600, 0), limits::LEARNT_KEYS as u32 + 1000);
    case.fixture.expect_scan();
    case.fleet.add_query("scan", "ip by nw_src top 1");
    case.add(Filter::Term("any".to_owned(), Vec::new()));
    case.await_counting();
    let frame = |source: u32| {
        let mut headers = Headers::default();
        headers.set(Field::ETH_TYPE, 0x0800_u16);
        headers.set(Field::IP_PROTO, 47_u8);
        headers.set(Field::IPV4_SRC, 10 << 24 | source);
        build_frame(&headers, 30)
    };
    // Open vSwitch has the first packet of each key in no group, and so the second of those that it has learnt.
    let rounds = if F::KIND == ProbeKind::OpenVswitch { 2 } else { 1 };
    for _ in 0..rounds {
        case.fixture.send(1, &Vec::from_iter((0..sources).map(frame)));
        case.fixture.settle();
    }
    case.fleet.come_to_rest();
    let answer = case.fleet.answer("scan");
    assert_eq!((answer.total_packets, answer.exact), (rounds * u64::from(sources), true));
    let grouped = answer.total_packets - answer.ungrouped.unwrap().packets;
    assert_eq!((grouped, &answer.truncated[..]), (limits::LEARNT_KEYS as u64, &["groups".to_owned()][..]));
}
