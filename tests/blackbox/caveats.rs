//! Whether a sum of entries is the traffic, and why not.

use flowme_testkit::kafka::Broker;
use flowme_testkit::nft::Nftables;
use flowme_testkit::ovs::OpenVswitch;
use flowme_testkit::process::Process;
use flowme_testkit::{Finish, Scratch, assert_has, flowme, items};
use serde_json::{Value, json};

/// Each query's caveats on a saved table. It must be exact just if it has none.
fn planned(table: &str, queries: &[&str]) -> Value {
    let scratch = Scratch::new();
    let mut command = flowme(&["plan", "--json", &scratch.file("s1", table)]);
    let report = command.args(queries.iter().flat_map(|query| ["--query", query])).succeed().json();
    assert!(items(&report["queries"]).iter().all(|query| query["exact"] == items(&query["caveats"]).is_empty()));
    items(&report["queries"]).iter().map(|query| query["caveats"].clone()).collect()
}

fn counted(entries: &[&str]) -> String {
    entries.iter().map(|entry| format!("n_packets=1, n_bytes=60, {entry}\n")).collect()
}

#[test]
fn one_plain_table_is_exact_and_several_tables_repeat() {
    assert_eq!(planned(&counted(&["tcp actions=1", "udp actions=drop"]), &["any", "tcp"]), json!([[], []]));
    let table = counted(&["tcp actions=goto_table:1", "udp actions=drop", "table=1,tcp actions=1"]);
    assert_eq!(planned(&table, &["tcp", "udp", "table=1", "tcp,table=0"]), json!([["repeats"], [], [], []]));
    assert_eq!(planned("tcp actions=1\n", &["tcp", "udp"]), json!([["uncounted"], []]));
}

const REENTERING: [&str; 4] =
    ["resubmit(,1),resubmit(,1)", "resubmit(,1),clone(resubmit(,1))", "ct(table=0)", "resubmit:2"];

#[test]
fn a_table_that_is_entered_again_repeats() {
    for actions in REENTERING {
        let table = counted(&[&format!("ip actions={actions}"), "arp actions=goto_table:1", "table=1 actions=2"]);
        assert_eq!(planned(&table, &["table=1"]), json!([["repeats"]]), "{actions}");
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_live_table_that_comes_to_be_entered_again_repeats_from_then_on() {
    for actions in REENTERING {
        let ovs = OpenVswitch::start();
        ovs.load("ip,actions=resubmit(,1)\narp,actions=goto_table:1\ntable=1,actions=2");
        let mut run = Process::start(&mut flowme(&[
            "run",
            "--json",
            "--interval",
            "50ms",
            "--query",
            "table=1",
            "--ovs",
            &ovs.path("br0.mgmt"),
        ]));
        assert_eq!(run.await_complete("table=1")["exact"], true);
        ovs.control("mod-flows", &format!("table=0,ip,actions={actions}"));
        run.await_json(|answer| answer["caveats"] == json!(["repeats"]));
        // What has been counted twice stays in the total.
        ovs.control("mod-flows", "table=0,ip,actions=resubmit(,1)");
        assert_eq!([(); 3].map(|()| run.await_complete("table=1")["exact"].clone())[2], false);
    }
}

#[test]
#[ignore = "needs nftables"]
fn rules_without_a_verdict_shared_chains_and_nat_chains_are_flagged() {
    let nftables = Nftables::start();
    nftables.nft(
        "table ip edge {
            chain input { udp dport 1 counter; udp dport 1 counter accept; udp dport 2 counter accept; }
            chain apart { udp dport 3 counter; udp dport 4 counter; }
            chain twice { udp dport 5 counter accept; }
            chain caller { udp dport 5 counter jump twice; udp dport 5 counter jump twice; }
            chain translate { type nat hook output priority 0; udp dport 6 counter redirect; }
        }",
    );
    let queries =
        ["chain=input,udp_dst=1", "chain=input,udp_dst=2", "chain=apart", "chain=twice", "chain=translate,udp_dst=6"];
    let expected = json!([["repeats"], [], [], ["repeats"], ["first_packets_only"]]);
    assert_eq!(planned(&nftables.dump_json(), &queries), expected);
    let mut run = Process::start(
        nftables
            .flowme(&["run", "--json", "--interval", "50ms"])
            .args(queries.iter().flat_map(|query| ["--query", query])),
    );
    assert_eq!(json!(queries.map(|query| run.await_complete(query)["caveats"].clone())), expected);
}

#[test]
fn plan_sums_the_straddling_entries_and_explain_lists_the_busiest() {
    let scratch = Scratch::new();
    let table = "n_packets=1, n_bytes=100, tcp,tp_dst=443 actions=1
        n_packets=2, n_bytes=200, priority=9,tcp actions=1
        n_packets=4, n_bytes=400, priority=1,ip actions=1
        n_packets=8, n_bytes=800, udp actions=1";
    let table = scratch.file("s1", table);
    let query = &flowme(&["plan", "--json", &table, "--query", "tcp,tp_dst=443"]).succeed().json()["queries"][0];
    assert_eq!(
        json!([query["packets"], query["straddling_packets"], query["straddling_bytes"], query["caveats"]]),
        json!([1, 6, 600, ["straddling"]])
    );
    let explained = flowme(&["query", "explain", "--json", "tcp,tp_dst=443", &table]).succeed().json();
    let listed = Vec::from_iter(items(&explained["straddlers"]).iter().map(|it| json!([it["entry"], it["bytes"]])));
    assert_eq!(json!(listed), json!([["priority=1,ip", 400], ["priority=9,tcp", 200]]));
}

#[test]
fn caveats_reach_csv_and_status_and_outlast_a_restart_of_the_server() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    broker.add_query("all", "any");
    let server = broker.serve("1");
    let agent = broker.agent("s1", &["--flows", &scratch.file("two", "ip actions=goto_table:1\ntable=1 actions=drop")]);
    agent.await_log("counting");
    let mut watch = broker.watch();
    watch.await_complete("all");
    drop(agent);
    let agent = broker.agent("s1", &["--flows", &scratch.file("one", "ip actions=drop")]);
    agent.await_log("counting");
    drop(server);
    let _server = broker.serve("1");
    watch.await_complete("all");
    let csv = broker.flowme(&["watch", "--csv", "--windows", "1"]).succeed().stdout;
    let ends = Vec::from_iter(csv.lines().map(|line| line.splitn(12, ',').last().unwrap()));
    assert_eq!(ends, ["straddling,exact,caveats", "0,false,repeats"]);
    assert_has(&broker.flowme(&["status"]).succeed().stdout, "repeats");
}

#[test]
fn an_entry_without_a_count_of_bytes_keeps_its_packets() {
    let scratch = Scratch::new();
    let table = scratch.file("s1", "n_packets=5, n_bytes=18446744073709551615, ip actions=drop");
    let query = &flowme(&["plan", "--json", &table, "--query", "all: any"]).succeed().json()["queries"][0];
    assert_eq!(json!([query["packets"], query["bytes"], query["caveats"]]), json!([5, 0, ["uncounted"]]));
}

/// A switch's entries and its profile are on different topics, so the server may read the entries first.
#[test]
fn entries_that_overtake_their_switchs_labels_leave_no_caveat() {
    let broker = Broker::new();
    broker.add_query("core", "not switch.role=edge and nw_dst=10.9.9.9");
    let agent = |switch| broker.agent(switch, &["--flows", "examples/edge.flows", "--label", "role=edge"]);
    let (_server, mut watch, first) = (broker.serve("1"), broker.watch(), agent("s1"));
    first.await_log("counting");
    watch.await_complete("core");

    broker.produce("flows", "s2/early", Some(&json!({"switch": "s2", "flow": "ip"}).to_string()));
    watch.await_json(|answer| answer["straddling"] == 1 && answer["caveats"] == json!(["straddling"]));
    let _second = agent("s2");
    let answer = watch.await_json(|answer| answer["complete"] == true && answer["straddling"] == 0);
    assert_eq!(answer["caveats"], json!([]));
}
