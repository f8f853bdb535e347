//! What the query language promises across releases, and what an answer says of a misspelt query.

use std::process::Command;

use fastrand::Rng;
use flowme_testkit::kafka::Broker;
use flowme_testkit::{Finish, Scratch, assert_has, flowme, items};
use serde_json::json;

/// The last two have text fields whose names have since become words of the language.
const ENTRIES: &str = "priority=1,tcp,tp_dst=80 actions=drop
    priority=2,udp,tp_dst=443,nw_dst=10.0.0.1 actions=drop
    priority=3,tcp6,tp_dst=80 actions=drop
    priority=4,icmp,icmp_type=80 actions=drop
    priority=5,arp,arp_tpa=10.0.0.1,in_port=1 actions=drop
    priority=6,ip,by=1,in=2,top=3,len=4,host=a&&b,net=$a actions=drop
    priority=7,ip,port=eth0,src=alice,proto=quic actions=drop";

#[rustfmt::skip]
const TERMS: [&str; 24] = [
    "tcp", "udp", "tcp6", "icmp", "arp", "ip", "any", "tp_dst=80", "tp_src=80", "tp_dst = 443", "nw_dst=10/8",
    "nw_proto=6", "nw_proto=1", "in_port=1", "by=1", "in =2", "top=3", "len=4", "host=a&&b", "net=$a", "port=eth0",
    "src=alice", "proto=quic", "port~\"eth.\"",
];

fn old_query(rng: &mut Rng, depth: u8) -> String {
    let part = |rng: &mut Rng| match rng.u8(..if depth == 0 { 4 } else { 6 }) {
        0 => format!("not {}", rng.choice(TERMS).unwrap()),
        1..4 => rng.choice(TERMS).unwrap().to_owned(),
        _ => format!("({})", old_query(rng, depth - 1)),
    };
    let more = |_| format!("{}{}", rng.choice([",", ", ", " ", " and ", " or ", " OR "]).unwrap(), part(rng));
    let rest = String::from_iter((0..2).map(more));
    part(rng) + &rest
}

#[test]
#[ignore = "needs the release in FLOWME_RELEASE"]
fn a_query_of_the_release_selects_what_it_did() {
    let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(1));
    let queries = String::from_iter((0..3000).map(|number| format!("{number}: {}\n", old_query(&mut rng, 2))));
    let args = ["plan", "--json", &scratch.file("s1", ENTRIES), "--queries", &scratch.file("queries", queries)];
    let selected = |command: &mut Command| {
        let plan = command.succeed().json();
        let counters = items(&plan["switches"][0]["counters"]).iter();
        let mut grounds = Vec::from_iter(counters.map(|it| (it["entries"].to_string(), it["queries"].to_string())));
        grounds.sort();
        (grounds, Vec::from_iter(items(&plan["queries"]).iter().map(|query| query["straddling"].clone())))
    };
    let released =
        selected(Command::new(std::env::var_os("FLOWME_RELEASE").expect("FLOWME_RELEASE is not set")).args(args));
    assert!(released.0.len() == 7 && released == selected(&mut flowme(&args)));
}

#[test]
fn a_field_or_name_that_nothing_has_is_a_caveat_until_something_has_it() {
    let (scratch, broker) = (Scratch::new(), Broker::new());
    let (_server, mut watch) = (broker.serve("2"), broker.watch());
    broker.add_query("name", "switch=s2");
    broker.add_query("field", "switch=s2,colour=red");
    let _first = broker.agent("s1", &["--flows", &scratch.file("s1", "ip actions=drop")]);
    let mut await_verdict = |query: &str, caveats: &[&str]| {
        watch.await_json(|it| it["query"] == query && it["complete"] == true && it["caveats"] == json!(caveats))["exact"].clone()
    };
    assert_eq!(await_verdict("name", &["unknown_name"]), false);
    assert_eq!(await_verdict("field", &["unknown_field", "unknown_name"]), false);
    let _second = broker.agent("s2", &["--flows", &scratch.file("s2", "ip,colour=blue actions=drop")]);
    assert_eq!([await_verdict("name", &[]), await_verdict("field", &[])], [true, true]);
}

#[test]
fn explain_shows_how_a_query_was_understood() {
    let explained = flowme(&["query", "explain", "tcp dst port https and dst=10/8", "--probe"]).succeed();
    assert_has(&explained.stdout, "Understood as: nw_proto=6,nw_dst=10.0.0.0/8,tp_dst=443\n");
    assert_eq!(explained.stderr, "");
}
