//! What a probe on Open vSwitch does about ports, and what it says when it cannot be exact.

use flowme_testkit::kafka::Broker;
use flowme_testkit::ovs::{OpenVswitch, datagrams};
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, assert_has, flowme, total};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{RUN, exact, verdict};

pub(super) fn start(ovs: &OpenVswitch, queries: &[&str]) -> Process {
    let mut command = flowme(&[&RUN[..], &["--probe", "--ovs", "br0"]].concat());
    Process::start(
        command.args(queries.iter().flat_map(|query| ["--query", query])).env("OVS_RUNDIR", ovs.run_directory()),
    )
}

pub(super) fn run(ovs: &OpenVswitch, queries: &[&str]) -> Process {
    let mut run = start(ovs, queries);
    run.await_complete(queries[0]);
    run
}

pub(super) fn settled(ovs: &OpenVswitch, run: &mut Process, query: &str) -> (u64, Value) {
    ovs.settle();
    let answer = run.await_complete(query);
    (total(&answer).0, verdict(&answer))
}

fn add_port(ovs: &OpenVswitch, name: &str) {
    ovs.vsctl(&format!("add-port br0 {name} -- set interface {name} type=dummy"));
}

fn mirrors(ovs: &OpenVswitch) -> usize {
    ovs.vsctl("--bare --columns=name list mirror").split_whitespace().count()
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_port_that_comes_and_goes_is_followed_and_the_entries_answer_the_rest() {
    let (ovs, late) = (OpenVswitch::start(), "a-name-longer-than-openflow-allows");
    ovs.load("udp,actions=resubmit(,1)\ntable=1,actions=output:2");
    let (table, by_name) = (ovs.table(), format!("in_port={late}"));
    let mut run = run(&ovs, &["udp", &by_name, "table=1"]);
    for round in 1..=2 {
        add_port(&ovs, late);
        eventually(|| (mirrors(&ovs) == 2).then_some(()));
        run.await_complete("udp");
        ovs.send(&datagrams(53, 3));
        ovs.send_at("br0", late, &datagrams(53, 10));
        assert_eq!(settled(&ovs, &mut run, &by_name), (10 * round, exact()));
        ovs.vsctl(&format!("del-port {late}"));
        eventually(|| (mirrors(&ovs) == 1).then_some(()));
    }
    assert_eq!(["udp", "table=1"].map(|query| settled(&ovs, &mut run, query)), [(26, exact()), (26, exact())]);
    assert_eq!((ovs.table(), ovs.groups()), (table, vec![]));
    assert_eq!((run.end_with(Signal::INT), ovs.vsctl("list-br"), mirrors(&ovs)), (Some(0), "br0\n".to_owned(), 0));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn packets_that_a_new_port_takes_before_its_mirror_is_there_leave_a_gap() {
    let ovs = OpenVswitch::start();
    let mut run = run(&ovs, &["udp", "in_port=p9"]);
    run.signal(Signal::STOP);
    add_port(&ovs, "p9");
    ovs.send_at("br0", "p9", &datagrams(53, 10));
    ovs.settle();
    run.signal(Signal::CONT);
    run.await_json(|answer| answer["query"] == "in_port=p9" && answer["gaps"] == 1);
    assert_eq!(settled(&ovs, &mut run, "udp"), (10, exact()));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_query_that_needs_more_mirrors_than_there_are_says_so_and_spoils_no_other() {
    let ovs = OpenVswitch::start();
    (4..=40).for_each(|port| add_port(&ovs, &format!("p{port}")));
    let mut run = run(&ovs, &["udp", "in_port=p1", "not in_port=p1"]);
    ovs.send(&datagrams(53, 10));
    assert_eq!(["udp", "in_port=p1"].map(|query| settled(&ovs, &mut run, query)), [(10, exact()), (10, exact())]);
    assert_eq!((settled(&ovs, &mut run, "not in_port=p1").1, mirrors(&ovs)), (json!([false, ["uncounted"], 0]), 30));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn floods_count_once_and_what_would_count_twice_is_flagged() {
    let repeats = json!([false, ["repeats"], 0]);
    for (setup, actions, expected) in [
        ("", "NORMAL", (10, exact())),
        ("", "FLOOD", (10, exact())),
        ("", "ALL", (20, repeats.clone())),
        ("", "group:1", (20, repeats.clone())),
        ("protocols=OpenFlow13", "FLOOD", (20, repeats)),
    ] {
        let ovs = OpenVswitch::start();
        ovs.vsctl(format!("set bridge br0 fail_mode=secure {setup}").trim());
        ovs.control(
            "add-group",
            if actions == "group:1" { "group_id=1,type=all,bucket=ALL" } else { "group_id=1,type=all,bucket=2" },
        );
        ovs.control("add-flow", &format!("actions={actions}"));
        let mut run = run(&ovs, &["udp"]);
        ovs.send(&datagrams(53, 10));
        assert_eq!(settled(&ovs, &mut run, "udp"), expected, "{actions} {setup}");
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn packets_that_come_in_by_a_patch_port_are_flagged() {
    let ovs = OpenVswitch::start();
    ovs.vsctl("add-br br1 -- set bridge br1 datapath_type=dummy -- add-port br1 q1 -- set interface q1 type=dummy");
    ovs.vsctl("add-port br0 up -- set interface up type=patch options:peer=down");
    ovs.vsctl("add-port br1 down -- set interface down type=patch options:peer=up");
    let mut run = run(&ovs, &["udp"]);
    ovs.send(&datagrams(53, 10));
    assert_eq!(settled(&ovs, &mut run, "udp"), (10, exact()));
    ovs.send_at("br1", "q1", &datagrams(53, 10));
    assert_eq!(settled(&ovs, &mut run, "udp").1, json!([false, ["uncounted"], 0]));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn uninstalling_removes_what_a_killed_process_left_and_a_database_elsewhere_can_be_named() {
    let ovs = OpenVswitch::start();
    let before = ovs.vsctl("show");
    run(&ovs, &["udp", "in_port=p1"]).end_with(Signal::KILL);
    std::fs::rename(ovs.path("db.sock"), ovs.path("moved.sock")).unwrap();
    let (bridge, database) = (ovs.path("br0.mgmt"), format!("unix:{}", ovs.path("moved.sock")));
    assert_has(
        &flowme(&["run", "--probe", "--query", "udp", "--ovs", &bridge]).finish().stderr,
        "--ovsdb names another",
    );
    let removed = flowme(&["agent", "--uninstall", "--ovs", &bridge, "--ovsdb", &database]).succeed().stdout;
    std::fs::rename(ovs.path("moved.sock"), ovs.path("db.sock")).unwrap();
    assert_eq!((removed.starts_with("removed 1 probe,"), ovs.vsctl("show"), mirrors(&ovs)), (true, before, 0));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_trial_beside_an_agent_leaves_its_answers_exact() {
    let (ovs, broker) = (OpenVswitch::start(), Broker::new());
    broker.add_query("others", "not in_port=p2");
    let (_server, agent) = (broker.serve("1"), broker.agent("s1", &["--probe", "--ovs", &ovs.path("br0.mgmt")]));
    agent.await_log("counting");
    let mut trial = run(&ovs, &["not in_port=p2"]);
    ovs.send(&datagrams(53, 10));
    assert_eq!(settled(&ovs, &mut trial, "not in_port=p2"), (10, exact()));
    trial.end_with(Signal::INT);
    ovs.send(&datagrams(53, 10));
    assert_eq!(settled(&ovs, &mut broker.watch(), "others"), (20, exact()));
}

#[test]
fn a_probe_is_refused_where_it_cannot_go() {
    let refusal = |switch: &[&str]| flowme(&["run", "--probe", "--query", "udp"]).args(switch).refuse();
    assert_has(&refusal(&["--ovs", "tcp:127.0.0.1:1"]), "run FlowME on the switch's host");
    assert_has(&refusal(&["--nft", "inet filter"]), "--interface NAME");
}
