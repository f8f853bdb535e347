//! Queries with `by`, as each command shows them.

use std::collections::BTreeMap;
use std::process::Command;

use fastrand::Rng;
use flowme_model::{Field, limits};
use flowme_switch::packet::{Headers, build_frame};
use flowme_testkit::kafka::Broker;
use flowme_testkit::{Finish, Scratch, assert_has, flowme, items, tcpdump, total};
use serde_json::{Value, json};

const TABLE: &str = "n_packets=1, n_bytes=100, cookie=1,tcp,nw_dst=10.0.1.1 actions=drop
    n_packets=2, n_bytes=200, cookie=1,udp,nw_dst=10.0.1.2 actions=drop
    n_packets=4, n_bytes=400, cookie=2,tcp,nw_dst=10.0.2.0/24 actions=drop
    n_packets=8, n_bytes=800, cookie=2,priority=1,tcp,nw_dst=10.0.0.0/8 actions=drop";

fn frame_from(source: u32, payload: usize) -> Vec<u8> {
    let mut headers = Headers::default();
    headers.set(Field::ETH_TYPE, 0x0800_u16);
    headers.set(Field::IP_PROTO, 17_u8);
    headers.set(Field::IPV4_SRC, source);
    build_frame(&headers, payload)
}

fn answer_on(capture: &str, query: &str) -> Value {
    flowme(&["run", "--json", "--interval", "200ms", "--pcap", capture, "--query", query]).succeed().last_answer(query)
}

/// Each group's values and total packets.
fn packets(answer: &Value) -> Value {
    items(&answer["groups"]).iter().map(|group| json!([group["key"], group["total_packets"]])).collect()
}

#[test]
fn the_key_refines_the_grounds_of_a_saved_table() {
    let scratch = Scratch::new();
    let plan = |query| flowme(&["plan", "--json", &scratch.file("s1", TABLE), "--query", query]).succeed();
    let counters =
        |plan: &Value| Value::from_iter(items(&plan["switches"][0]["counters"]).iter().map(|it| it["entries"].clone()));
    let by_net = plan("ip by nw_dst/24");
    assert_has(&by_net.stderr, "8 packets in no known group");
    let (by_net, by_cookie) = (by_net.json(), plan("tcp by cookie top 1").json());
    assert_eq!([counters(&by_net), counters(&by_cookie)], [json!([[0, 1], [2], [3]]), json!([[0], [2, 3]])]);
    let summary = |it: &Value| json!([packets(it), it["other"]["total_packets"], it["truncated"]]);
    let nets = json!([[{"nw_dst": "10.0.2.0/24"}, 4], [{"nw_dst": "10.0.1.0/24"}, 3]]);
    assert_eq!(summary(&by_net["queries"][0]), json!([nets, 8, ["groups"]]));
    assert_eq!(summary(&by_cookie["queries"][0]), json!([[[{"cookie": "0x2"}, 12]], 1, null]));
}

#[test]
fn a_scan_goes_to_other_and_the_list_says_that_it_is_incomplete() {
    let (scratch, sources) = (Scratch::new(), 3 * limits::LEARNT_KEYS as u64);
    let frames = Vec::from_iter((0..sources as u32).chain([7; 5]).map(|source| frame_from(source, 0)));
    let answer = answer_on(&scratch.file("scan", tcpdump::capture_of(&frames)), "udp by nw_src top 1");
    assert_eq!((total(&answer).0, &answer["exact"]), (sources + 5, &json!(true)));
    assert_eq!(packets(&answer), json!([[{"nw_src": "0.0.0.7"}, 6]]));
    let rest = json!([answer["other"]["total_packets"], answer["ungrouped"]["packets"], answer["truncated"]]);
    assert_eq!(rest, json!([sources - 1, 2 * limits::LEARNT_KEYS, ["groups"]]));
}

#[test]
fn groups_are_summed_over_the_fleet_and_csv_has_them_and_the_shares() {
    let (scratch, broker) = (Scratch::new(), Broker::new());
    broker.flowme(&["query", "add", "talkers", "udp by nw_src top 2", "--by-switch"]).succeed();
    let (server, mut watch) = (broker.serve("2"), broker.watch());
    // The source 3 is the largest on neither switch.
    let _agents = [("s1", [1, 1, 1, 1, 3, 3, 3]), ("s2", [2, 2, 2, 2, 3, 3, 3])].map(|(name, sources)| {
        let capture = scratch.file(&format!("{name}.pcap"), tcpdump::capture_of(&sources.map(|it| frame_from(it, 18))));
        broker.agent(name, &["--flows", &scratch.file(name, "actions=drop"), "--probe", "--pcap", &capture])
    });
    let expected = json!([[{"nw_src": "0.0.0.3"}, 6], [{"nw_src": "0.0.0.1"}, 4]]);
    assert_eq!(packets(&watch.await_json(|answer| answer["total_packets"] == 14)), expected);
    drop(server);
    let _server = broker.serve("1");
    assert_eq!(packets(&broker.watch().await_complete("talkers")), expected);

    let csv = broker.flowme(&["watch", "--csv", "--detail", "--windows", "1"]).succeed().stdout;
    let cells = |line: &str| [3, 5, 14, 15].map(|at| line.split(',').nth(at).unwrap()).join(" ");
    let rows = ["0 14  ", "0 6 nw_src=0.0.0.3 ", "0 4 nw_src=0.0.0.1 ", "0 4 other ", "0   s1", "0   s2"];
    assert_eq!(Vec::from_iter(csv.lines().map(cells)), [&["packets total_packets group switch"], &rows[..]].concat());
    assert_has(&broker.flowme(&["watch", "--windows", "1"]).succeed().stdout, "talkers [nw_src=0.0.0.3]: packets=0");
}

#[test]
#[ignore = "needs pmacct"]
fn the_groups_of_a_capture_are_what_pmacct_accounts() {
    let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(1));
    let frames = Vec::from_iter((0..20_000).map(|_| frame_from(rng.u32(1..2000) << 13, rng.usize(18..1000))));
    let capture = scratch.file("pcap", tcpdump::capture_of(&frames));
    let settings = format!(
        "plugins: print\naggregate: src_host\nprint_output: csv\nprint_output_file: {}\npcap_savefile: {capture}\n\
        plugin_buffer_size: 102400\nplugin_pipe_size: 102400000\nprint_output_file_append: true\n",
        scratch.path("csv")
    );
    Command::new("pmacctd").args(["-f", &scratch.file("conf", settings)]).succeed();
    let mut theirs: BTreeMap<String, (u64, u64)> = BTreeMap::new();
    for line in std::fs::read_to_string(scratch.path("csv")).unwrap().lines().skip(1) {
        let [source, packets, bytes] = Vec::from_iter(line.split(','))[..] else { panic!("{line}") };
        let (sum, packets) = (theirs.entry(source.to_owned()).or_default(), packets.parse::<u64>().unwrap());
        // pmacct counts from the IP header.
        *sum = (sum.0 + packets, sum.1 + bytes.parse::<u64>().unwrap() + 14 * packets);
    }
    let answer = answer_on(&capture, "ip by nw_src");
    let ours = items(&answer["groups"]).iter().map(|it| (it["key"]["nw_src"].as_str().unwrap().to_owned(), total(it)));
    assert_eq!((BTreeMap::from_iter(ours), total(&answer["other"])), (theirs, (0, 0)));
}
