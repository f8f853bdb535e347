//! Real nftables, in a namespace of each test's own.

mod forwarding;

use std::sync::mpsc::{self, TryRecvError};

use flowme_testkit::kafka::{Broker, INTERVAL};
use flowme_testkit::nft::{Nftables, TABLE};
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, Scratch, assert_has, corpus, flowme, items, total};
use rustix::process::Signal;
use serde_json::json;

const SHARING: &[&str] = &["--share-counters"];
const MODES: [&[&str]; 2] = [&[], SHARING];
const LOW: &str = "udp,tp_dst=1000-1999";

fn with_rules(ports: &[u16]) -> Nftables {
    let nftables = Nftables::start();
    ports.iter().for_each(|&port| nftables.add_rule(port));
    nftables
}

/// Starts `run`, and waits until it counts the query `low`.
fn run(nftables: &Nftables, mode: &[&str], more_queries: &str) -> Process {
    let scratch = Scratch::new();
    let queries = scratch.file("queries", format!("low: {LOW}\n{more_queries}"));
    let args = ["run", "--json", "--interval", INTERVAL, "--queries", &queries];
    let mut run = Process::start(nftables.flowme(&args).args(mode));
    run.await_complete("low");
    run
}

/// Starts an agent, and waits until it has applied a plan.
fn agent(broker: &Broker, nftables: &Nftables, mode: &[&str]) -> Process {
    let mut command = broker.flowme(&["agent", "--interval", INTERVAL, "--switch", "s"]);
    let agent = Process::start(nftables.attach(&mut command).args(mode));
    agent.await_log("counting");
    agent
}

fn send_to_each(nftables: &Nftables, ports: &[u16], packets: u64) {
    for &port in ports {
        nftables.send(port, packets, 1);
    }
}

/// A query's total packets and its gaps, once a reading that began after this call is in.
#[track_caller]
fn settled(answers: &mut Process, query: &str) -> (u64, u64) {
    answers.await_complete(query);
    answers.await_complete(query);
    let answer = answers.await_complete(query);
    (total(&answer).0, answer["gaps"].as_u64().unwrap())
}

#[test]
#[ignore = "needs nftables"]
fn totals_are_exact_under_traffic_while_rules_and_queries_churn() {
    for mode in MODES {
        let (nftables, broker) = (with_rules(&[1000, 1001, 2000]), Broker::new());
        nftables.send(1000, 7, 10);
        broker.add_query("low", LOW);
        let (_server, mut watch, _agent) = (broker.serve("1"), broker.watch(), agent(&broker, &nftables, mode));
        watch.await_complete("low");

        let sent = std::thread::scope(|scope| {
            let (churning, is_over) = mpsc::channel::<()>();
            let ticks = std::iter::from_fn(move || (is_over.try_recv() == Err(TryRecvError::Empty)).then_some(()));
            let flood = scope.spawn(|| ticks.map(|()| nftables.send(1000, 500, 30)).collect::<Vec<_>>());
            let mut sent = Vec::new();
            for port in 1100..1106 {
                nftables.add_rule(port);
                sent.push(nftables.send(port, 200, 100));
                broker.add_query("split", &format!("tp_dst={}", 1000 + port % 2));
                sent.push(nftables.send(port, 200, 1));
                if port % 3 > 0 {
                    watch.await_complete("split");
                }
                sent.push(nftables.send(port, 5, 1));
                nftables.remove_rule(port);
                nftables.send(2000, 5, 1);
            }
            drop(churning);
            [sent, flood.join().unwrap()].concat()
        });
        let sum = sent.iter().fold((0, 0), |sum, sent| (sum.0 + sent.0, sum.1 + sent.1));
        assert_eq!(settled(&mut watch, "low"), (sum.0, 0), "{mode:?}");
        assert_eq!(total(&watch.await_complete("low")), sum);

        broker.flowme(&["query", "remove", "split"]).succeed();
        eventually(|| (nftables.shared_counters() == mode.len()).then_some(()));
    }
}

#[test]
#[ignore = "needs nftables"]
fn packets_that_pass_as_a_rule_leaves_its_own_counter_are_counted() {
    let nftables = with_rules(&[]);
    let mut run = run(&nftables, SHARING, "");
    forwarding::step_in_before_a_write(&nftables, &mut run, "${real% *} bash -c 'echo >/dev/udp/127.0.0.1/1000'");
    assert_eq!(nftables.shared_counters(), 1);
    assert_eq!(settled(&mut run, "low"), (1, 0));
}

#[test]
#[ignore = "needs nftables"]
fn a_wanted_rule_without_a_fitting_counter_is_named_and_makes_gaps() {
    let nftables = with_rules(&[1000, 2000]);
    ["counter udp dport 1001 accept", "udp dport 3000 accept"].iter().for_each(|rule| nftables.append(rule));
    let mut run = run(&nftables, &[], "other: tp_dst=2000");
    assert_has(&run.await_log("has no counter"), "tp_dst=1001");
    send_to_each(&nftables, &[1000, 1001, 2000, 3000], 2);
    assert!(matches!(settled(&mut run, "low"), (2, 1..)));
    assert_eq!(settled(&mut run, "other"), (2, 0));
}

#[test]
#[ignore = "needs nftables"]
fn a_killed_agents_successor_loses_nothing_and_moves_no_rule() {
    for mode in MODES {
        let (nftables, broker) = (with_rules(&[1000, 1001]), Broker::new());
        broker.add_query("low", LOW);
        let (_server, mut watch, mut first) = (broker.serve("1"), broker.watch(), agent(&broker, &nftables, mode));
        watch.await_complete("low");
        nftables.send(1000, 5, 1);
        assert_eq!(settled(&mut watch, "low"), (5, 0));
        nftables.send(1001, 7, 1);
        first.end_with(Signal::KILL);
        nftables.add_rule(1002);
        send_to_each(&nftables, &[1000, 1002], 10);

        let before = nftables.rule(1000);
        let _second = agent(&broker, &nftables, mode);
        nftables.send(1002, 100, 1);
        assert_eq!((settled(&mut watch, "low"), nftables.rule(1000)), ((132, 0), before), "{mode:?}");
    }
}

#[test]
#[ignore = "needs nftables"]
fn a_successor_on_another_host_inherits_no_counts() {
    let (one, other, broker) = (with_rules(&[1000]), with_rules(&[1000]), Broker::new());
    broker.add_query("low", LOW);
    let (_server, mut watch, mut first) = (broker.serve("1"), broker.watch(), agent(&broker, &one, &[]));
    one.send(1000, 10, 1);
    assert_eq!(settled(&mut watch, "low"), (10, 0));
    first.end_with(Signal::TERM);
    other.send(1000, 500, 1);
    let _second = agent(&broker, &other, &[]);
    assert_eq!(settled(&mut watch, "low"), (10, 1));
}

#[test]
#[ignore = "needs nftables"]
fn a_successor_whose_first_listing_fails_counts_nothing_twice() {
    let (nftables, broker, scratch) = (with_rules(&[1000, 1001, 1002]), Broker::new(), Scratch::new());
    broker.add_query("low", LOW);
    let (_server, mut watch, mut first) = (broker.serve("1"), broker.watch(), agent(&broker, &nftables, &[]));
    send_to_each(&nftables, &[1000, 1001, 1002], 10);
    assert_eq!(settled(&mut watch, "low"), (30, 0));
    first.end_with(Signal::KILL);
    broker.add_query("one", "tp_dst=1001");
    watch.await_json(|answer| answer["query"] == "one");

    // Opening the table takes two listings of it.
    let calls = scratch.path("calls");
    nftables.intercept(&format!(
        r#"[ "$2" != monitor -a "$3" != flowtables ] && echo >>{calls} && [ $(wc -l <{calls}) = 3 ] && exit 1"#
    ));
    let _second = agent(&broker, &nftables, &[]);
    assert_eq!(settled(&mut watch, "low"), (30, 0));
}

#[test]
#[ignore = "needs nftables"]
fn a_new_run_adopts_the_counters_that_it_finds_without_their_counts() {
    let nftables = with_rules(&[1000, 1001, 2000]);
    drop(run(&nftables, SHARING, "one: tp_dst=1001\nhigh: tp_dst=2000"));
    assert_eq!(nftables.shared_counters(), 3);
    for mode in MODES {
        send_to_each(&nftables, &[1000, 1001, 2000], 50);
        let mut run = run(&nftables, mode, "");
        send_to_each(&nftables, &[1000, 1001, 2000], 2);
        assert_eq!(settled(&mut run, "low"), (4, 0));
    }
    assert_eq!(nftables.shared_counters(), 1);
}

#[test]
#[ignore = "needs nftables"]
fn zeroing_reloading_and_recreating_never_make_a_total_go_down_or_jump() {
    for mode in MODES {
        let nftables = with_rules(&[1000]);
        let mut run = run(&nftables, mode, "");
        let mut send = |packets| {
            settled(&mut run, "low");
            nftables.send(1000, packets, 1);
            settled(&mut run, "low")
        };
        assert_eq!(send(100), (100, 0));
        let saved = nftables.nft("list ruleset");
        nftables.nft("reset counters");
        assert_eq!(send(6), (106, u64::from(mode == SHARING)));
        nftables.zero_counts();
        let (packets, gaps) = send(4);
        assert_eq!(packets, 110);

        nftables.nft(&format!("flush ruleset\n{saved}"));
        let (packets, more_gaps) = send(1);
        assert_eq!((packets, more_gaps > gaps), (111, true));

        nftables.nft("flush ruleset");
        assert_eq!(send(5).0, 111);
        nftables.create_table();
        nftables.add_rule(1000);
        assert_eq!(send(2).0, 113);
    }
}

#[test]
#[ignore = "needs nftables"]
fn without_the_monitor_the_table_is_polled_and_a_departure_is_a_gap() {
    for mode in MODES {
        let nftables = with_rules(&[1000]);
        nftables.intercept(r#"[ "$2" = monitor ] && exit 1"#);
        let mut run = run(&nftables, mode, "");
        nftables.send(1000, 3, 1);
        assert_eq!(settled(&mut run, "low"), (3, 0));
        nftables.append("udp dport 1001 limit rate 1000/second counter");
        nftables.send(1001, 4, 1);
        assert_eq!(settled(&mut run, "low"), (7, 0));
        nftables.remove_rule(1001);
        assert_eq!(settled(&mut run, "low"), (7, 1));
    }
}

#[test]
#[ignore = "needs nftables"]
fn while_nft_fails_the_switch_is_missing_and_afterwards_nothing_is() {
    let nftables = with_rules(&[1000]);
    let mut run = run(&nftables, SHARING, "");
    nftables.intercept("echo 'Error: out of order' >&2; exit 1");
    run.await_log("out of order");
    run.await_missing("ip-edge");
    nftables.send(1000, 3, 1);
    nftables.intercept("");
    assert_eq!(settled(&mut run, "low"), (3, 0));
}

#[test]
#[ignore = "needs nftables"]
fn a_missing_program_right_or_table_is_a_clear_error() {
    let (nftables, scratch) = (Nftables::start(), Scratch::new());
    let run = || nftables.flowme(&["run", "--queries", "examples/edge.queries"]);
    assert_has(&run().env("PATH", scratch.path("")).finish().stderr, "install nftables");
    assert_has(&run().args(["--nft", "ip edge;flush"]).refuse(), "only letters, digits");
    nftables.nft("flush ruleset");
    assert_has(&run().refuse(), "there is no table ip edge");
    nftables.intercept(r#"real="${real% *} setpriv --bounding-set -net_admin ${real##* }""#);
    assert_has(&run().finish().stderr, "CAP_NET_ADMIN");
}

#[test]
#[ignore = "needs nftables"]
fn plan_reads_what_nft_prints_as_json_and_explains_that_it_needs_it() {
    let (nftables, scratch) = (with_rules(&[1000, 1000, 2000]), Scratch::new());
    let (packets, bytes) = nftables.send(1000, 3, 100);
    let queries = scratch.file("queries", "low: udp_dst=1000,chain=input");
    let plan = |listing: String| flowme(&["plan", "--json", &scratch.file("host", listing), "--queries", &queries]);
    let planned = plan(nftables.dump_json()).succeed().json();
    let figures = ["entries", "packets", "bytes", "exact"].map(|field| &planned["queries"][0][field]);
    assert_eq!(json!(figures), json!([2, packets, bytes, true]));
    assert_has(&plan(nftables.dump()).refuse(), "nft -j list ruleset");
}

#[test]
#[ignore = "needs FLOWME_CORPUS"]
fn every_rule_of_the_corpus_is_an_entry_that_survives_as_text() {
    let scratch = Scratch::new();
    let queries = scratch.file("queries", "all: any\nssh: tcp_dst=22");
    for (name, switches, rules, ssh) in [
        ("basic", 1, 4, 0),
        ("bitflags", 1, 3, 0),
        ("counter", 1, 4, 0),
        ("nat", 1, 2, 0),
        ("nftables-init", 2, 26, 1),
        ("setmap", 1, 2, 0),
        ("workstation", 2, 18, 2),
        ("workstation_combined", 1, 11, 1),
    ] {
        let file = corpus(&format!("nftables/{name}.json"));
        let plan = flowme(&["plan", "--json", &file, "--queries", &queries]).succeed().json();
        let entries = |query: usize| plan["queries"][query]["entries"].as_u64().unwrap();
        assert_eq!((items(&plan["switches"]).len(), entries(0), entries(1)), (switches, rules, ssh), "{name}");
        let tables = flowme_model::read_tables(&std::fs::read_to_string(file).unwrap()).tables;
        for row in tables.into_iter().flat_map(|table| table.rows) {
            assert_eq!(row.entry.to_string().parse(), Ok(row.entry.with_action("other")));
        }
    }
}

#[test]
#[ignore = "needs nftables"]
fn packets_larger_than_any_frame_are_flagged() {
    let nftables = with_rules(&[1000]);
    let mut run = run(&nftables, &[], "");
    nftables.inside("bash").args(["-c", "dd if=/dev/zero bs=30000 count=1 >/dev/udp/127.0.0.1/1000"]).succeed();
    assert_eq!(run.await_json(|answer| answer["total_packets"] == 1)["caveats"], json!(["uncounted", "coalesced"]));
}
