//! Separate `serve`, `agent` and `watch` processes, through a broker.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::time::Duration;

use flowme_model::record::{Assembler, Plan, PlanChange};
use flowme_testkit::kafka::Broker;
use flowme_testkit::process::{Process, TIMEOUT, eventually};
use flowme_testkit::{Finish, Scratch, assert_has, counts, flowme, frames, items, total};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rustix::process::Signal;
use serde_json::{Value, json};

pub(crate) const EDGE: [&str; 2] = ["--flows", "examples/edge.flows"];

/// A capture for the example table, all of which it matches, with its packets and bytes.
pub(crate) fn traffic(scratch: &Scratch) -> (String, (u64, u64)) {
    let capture = scratch.generated("pcap", &["traffic", EDGE[0], EDGE[1]]);
    let counts = counts(&frames(&capture));
    (capture, counts)
}

/// The plan of the only switch, as the assignments topic has it.
fn published_plan(broker: &Broker) -> Plan {
    let (mut assembler, mut plan) = (Assembler::default(), Plan::default());
    for (_, value) in broker.records("assignments") {
        assembler.push::<PlanChange>(b"", &value.unwrap()).unwrap().map(|change| plan.apply(&change));
    }
    plan
}

#[test]
fn agents_traffic_becomes_exact_answers_and_queries_come_and_go() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let (capture, (packets, bytes)) = traffic(&scratch);
    broker.flowme(&["query", "add", "all", "any", "--by-switch"]).succeed();
    broker.flowme(&["query", "add", "edge", "switch.role=edge", "--topic", "billing"]).succeed();
    let (mut server, mut watch) = (broker.serve("2"), broker.watch());
    let mut agents = [("a", "role=edge"), ("b", "role=core")]
        .map(|(name, label)| broker.agent(name, &[EDGE[0], EDGE[1], "--pcap", &capture, "--label", label]));
    agents.iter().for_each(|agent| assert_has(&agent.await_log("played the capture"), "packets=200 unmatched=0"));

    assert_eq!(total(&watch.await_complete("all")), (2 * packets, 2 * bytes));
    assert_eq!(watch.seen.iter().filter_map(|answer| answer["switches"]["b"]["bytes"].as_u64()).sum::<u64>(), bytes);
    let first = watch.await_complete("edge");
    assert_eq!(total(&first), (packets, bytes));
    assert!(broker.records("answers.billing").iter().all(|record| record.0 == "edge"));

    broker.flowme(&["query", "add", "edge", "SWITCH.ROLE = edge", "--by-switch"]).succeed();
    let respelt = watch.await_json(|answer| answer["query"] == "edge" && answer["switches"].is_object());
    assert_eq!((total(&respelt), &respelt["since"]), ((packets, bytes), &first["since"]));
    broker.add_query("edge", "switch.role=core");
    assert_eq!(
        total(&watch.await_json(|answer| answer["query"] == "edge" && answer["since"] != first["since"])),
        (0, 0)
    );

    broker.flowme(&["query", "remove", "edge"]).succeed();
    assert_has(&broker.flowme(&["query", "remove", "edge"]).refuse(), "no query named edge");
    let listed = broker.flowme(&["query", "list", "--json"]).succeed().json();
    assert_eq!(listed, json!({"queries": [{"query": "all", "match": "any", "by_switch": true, "topic": null}]}));

    assert_eq!(agents[1].end_with(Signal::TERM), Some(0));
    let answer = watch.await_later(|answer| answer["query"] == "all" && answer["missing"] == json!(["b"]));
    assert_eq!(
        (total(&answer), &answer["complete"], &answer["gaps"]),
        ((2 * packets, 2 * bytes), &json!(false), &json!(0))
    );
    assert_eq!([server.end_with(Signal::TERM), watch.end_with(Signal::INT)], [Some(0); 2]);
}

#[test]
fn churn_replaces_entries_and_no_packet_is_lost_to_it() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let (capture, sent) = traffic(&scratch);
    broker.add_query("all", "any");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let agent = broker.agent("a", &[EDGE[0], EDGE[1], "--pcap", &capture, "--rate", "200", "--churn", "50"]);
    assert_has(&agent.await_log("played the capture"), "packets=200 unmatched=0");

    let answer = watch.await_json(|answer| total(answer).0 >= sent.0);
    assert_eq!((total(&answer), &answer["gaps"]), (sent, &json!(0)));
    eventually(|| (broker.records("flows").iter().filter(|record| record.1.is_none()).count() > 40).then_some(()));
    assert_has(&flowme(&["agent", "--switch", "a", "--ovs", "br0", "--churn", "1"]).refuse(), "cannot be used with");
}

#[test]
fn a_switch_removed_while_no_server_runs_leaves_a_gap_at_once() {
    let broker = Broker::new();
    broker.add_query("all", "any");
    let (mut server, mut watch) = (broker.serve("1"), broker.watch());
    let mut agent = broker.agent("a", &EDGE);
    agent.await_log("counting");
    assert_eq!(watch.await_complete("all")["gaps"], 0);
    agent.end_with(Signal::KILL);
    watch.await_missing("a");
    assert_eq!(server.end_with(Signal::TERM), Some(0));

    broker.flowme(&["switch", "remove", "a"]).succeed();
    let _server = broker.serve("1");
    assert_eq!(watch.await_json(|answer| answer["complete"] == true)["gaps"], 1);
}

#[test]
fn a_malformed_record_is_rejected_with_its_reason_and_stops_nothing() {
    let broker = Broker::new();
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let bad = [
        ("queries", "q", r#"{"match": "tcp,tp_dst=xyz"}"#, "`xyz` is not a number"),
        ("flows", "s1/1", "not json", "not the JSON expected"),
        ("readings", "s1", "not bincode, whatever it is", "not a FlowME reading"),
        ("switches", "s1", "", "too short"),
    ];
    bad.iter().for_each(|(topic, key, value, _)| broker.produce(topic, key, Some(value)));
    broker.produce("queries", "good", Some(r#"{"match": "tcp"}"#));
    watch.await_complete("good");

    let rejects = eventually(|| Some(broker.records("rejects")).filter(|records| records.len() == bad.len()));
    let rejects: Vec<Value> =
        rejects.into_iter().map(|record| serde_json::from_slice(&record.1.unwrap()).unwrap()).collect();
    for (topic, key, _, reason) in bad {
        let reject = rejects.iter().find(|reject| reject["topic"] == broker.topic(topic)).unwrap();
        assert_eq!((&reject["key"], &reject["offset"], reject["partition"].is_u64()), (&json!(key), &json!(0), true));
        assert_has(reject["reason"].as_str().unwrap(), reason);
    }
}

#[test]
fn other_programs_can_publish_entries_and_an_agent_reconciles_them() {
    let broker = Broker::new();
    broker.add_query("host", "nw_dst=10.9.9.9");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let flow = |flow| json!({"switch": "s1", "flow": flow}).to_string();
    for (value, straddling) in [(Some(flow("ip")), 1), (Some(flow("arp")), 0), (Some(flow("udp")), 1)] {
        broker.produce("flows", "s1/mine", value.as_deref());
        watch.await_json(|answer| answer["straddling"] == straddling && answer["missing"] == json!(["s1"]));
    }

    let _agent = broker.agent("s1", &EDGE);
    watch.await_complete("host");
    let live: BTreeMap<_, _> = broker.records("flows").into_iter().collect();
    assert_eq!((&live["s1/mine"], live.values().flatten().count()), (&None, 20));
}

#[test]
fn a_plan_and_a_reading_larger_than_a_record_arrive_whole() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let table = scratch.generated("big", &["flows", "--count", "6000"]);
    let queries = scratch.generated("q", &["queries", "--flows", &table, "--count", "3000"]);
    let capture = scratch.generated("pcap", &["traffic", "--flows", &table, "--count", "6000"]);
    // A server that saw the table come in would plan it in pieces, each of which might fit a record.
    let earlier = broker.agent("big", &["--flows", &table]);
    eventually(|| (broker.records("flows").len() == 6000).then_some(()));
    drop(earlier);
    let ended =
        broker.flowme(&["run", "--json", "--flows", &table, "--queries", &queries, "--pcap", &capture]).succeed();

    // One packet is aimed at each entry.
    let totals: BTreeMap<_, _> =
        ended.json_lines().into_iter().map(|answer| (answer["query"].to_string(), total(&answer).0)).collect();
    let planned = flowme(&["plan", "--json", &table, "--queries", &queries]).succeed().json();
    items(&planned["queries"])
        .iter()
        .for_each(|query| assert_eq!(query["entries"], totals[&query["query"].to_string()]));
    for topic in ["assignments", "readings"] {
        let parts = |value: &Vec<u8>| u16::from_be_bytes([value[12], value[13]]);
        assert!(
            broker.records(topic).iter().any(|record| record.1.as_ref().map(parts) > Some(2)),
            "nothing in {topic} needed splitting"
        );
    }
}

#[test]
fn a_killed_server_resumes_with_no_entry_moved_and_no_packet_lost() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let (capture, (packets, bytes)) = traffic(&scratch);
    [("all", "any"), ("gone", "udp"), ("web", "tp_dst=443")]
        .iter()
        .for_each(|(name, query)| broker.add_query(name, query));
    let (mut server, mut watch) = (broker.serve("1"), broker.watch());
    let agent = broker.agent("s1", &[EDGE[0], EDGE[1], "--pcap", &capture, "--rate", "200", "--repeat", "5"]);
    let first = watch.await_json(|answer| answer["query"] == "all" && total(answer).0 > 0);
    broker.flowme(&["query", "remove", "gone"]).succeed();
    let plan = eventually(|| Some(published_plan(&broker)).filter(|plan| plan.layout.slots.len() == 2));

    for (signal, workers) in [(Signal::TERM, "3"), (Signal::KILL, "2")] {
        server.end_with(signal);
        if signal == Signal::KILL {
            broker.flowme(&["query", "add", "all", "any", "--by-switch"]).succeed();
        }
        server = broker.serve(workers);
        watch.await_complete("all");
    }
    agent.await_log("played the capture");
    let last = watch.await_complete("all");
    assert_eq!((total(&last), &last["since"], &last["gaps"]), ((5 * packets, 5 * bytes), &first["since"], &json!(0)));
    assert_eq!(published_plan(&broker).placements, plan.placements);

    // Readings that were read again must not show up in the new figures by switch.
    assert!(watch.seen.iter().all(|answer| answer["switches"]["s1"]["bytes"].as_u64() <= answer["bytes"].as_u64()));

    // A window that was answered just before the kill may be answered again.
    let answers = watch.seen.iter().filter(|answer| answer["query"] == "all");
    let windows: BTreeMap<_, _> =
        answers.map(|answer| (answer["start"].to_string(), answer["bytes"].as_u64().unwrap())).collect();
    assert_eq!(windows.values().sum::<u64>(), 5 * bytes);
}

#[test]
fn a_restarted_agent_adds_to_the_total_and_only_a_killed_one_leaves_a_gap() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let (capture, (packets, bytes)) = traffic(&scratch);
    broker.add_query("all", "any");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    for (runs, (gaps, signal)) in (1..).zip([(0, Signal::TERM), (0, Signal::KILL), (1, Signal::TERM)]) {
        let mut agent = broker.agent("s1", &[EDGE[0], EDGE[1], "--pcap", &capture]);
        agent.await_log("played the capture");
        let answer = watch.await_complete("all");
        assert_eq!((total(&answer), &answer["gaps"]), ((runs * packets, runs * bytes), &json!(gaps)));
        agent.end_with(signal);
    }
}

#[test]
fn traffic_during_an_outage_of_the_broker_arrives_afterwards() {
    let (broker, scratch) = (Broker::mock(), Scratch::new());
    let (capture, sent) = traffic(&scratch);
    broker.add_query("all", "any");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let agent = broker.agent("s1", &[EDGE[0], EDGE[1], "--pcap", &capture, "--rate", "100"]);
    agent.await_log("counting");
    broker.mock.as_ref().unwrap().broker_down(1).unwrap();
    agent.await_log("played the capture");
    broker.mock.as_ref().unwrap().broker_up(1).unwrap();
    let answer = watch.await_complete("all");
    assert_eq!((total(&answer), &answer["gaps"]), (sent, &json!(0)));
}

#[test]
fn a_topic_that_never_falls_quiet_is_caught_up_on() {
    let broker = Broker::mock();
    broker.add_query("all", "any");
    // Records then come during every fetch.
    broker.mock.as_ref().unwrap().broker_round_trip_time(1, Duration::from_millis(100)).unwrap();
    let (producer, topic): (BaseProducer, _) = (broker.config().create().unwrap(), broker.topic("queries"));
    let remove_another = || {
        producer.send(BaseRecord::<str, str>::to(&topic).key("another")).unwrap();
        producer.poll(Duration::ZERO);
    };
    remove_another();
    producer.flush(TIMEOUT).unwrap();

    let mut list = Process::start(&mut broker.flowme(&["query", "list", "--json"]));
    eventually(|| {
        remove_another();
        list.exit_status()
    });
    assert_eq!(list.await_json(|_| true)["queries"][0]["query"], "all");
}

#[test]
fn a_dear_query_is_refused_and_a_forced_one_does_what_explain_said() {
    let broker = Broker::new();
    broker.add_query("inside", "nw_dst=10/8");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let agent = broker.agent("s1", &[EDGE[0], EDGE[1], "--counter-budget", "4"]);
    agent.await_log("counting");

    let before = published_plan(&broker);
    let cost = &broker.flowme(&["query", "explain", "tp_dst=443", "--json"]).succeed().json()["switches"][0];
    assert_has(&broker.flowme(&["query", "add", "https", "tp_dst=443"]).refuse(), "50.0% of the budget of s1");
    assert_eq!((published_plan(&broker), broker.records("queries").len()), (before.clone(), 1));

    assert_has(
        &broker.flowme(&["query", "add", "https", "tp_dst=443", "--max-share", "50%"]).succeed().stderr,
        "1 entry straddles",
    );
    watch.await_complete("https");
    let after = published_plan(&broker);
    let moved = after.placements.iter().filter(|(entry, counters)| before.placements[entry] != **counters).count();
    let opened = after
        .layout
        .counters
        .keys()
        .collect::<BTreeSet<_>>()
        .difference(&before.layout.counters.keys().collect())
        .count();
    assert_eq!(
        json!([cost["entries"], cost["extra_counters"], cost["moved"], cost["share"]]),
        json!([5, opened, moved, 0.5])
    );

    assert_has(
        &broker.flowme(&["query", "add", "dns", "udp", "--max-share", "100%"]).refuse(),
        "would need 5 counters",
    );
    broker.flowme(&["query", "add", "dns", "udp", "--force"]).succeed();
    watch.await_json(|answer| answer["query"] == "dns" && answer["suspended"] == json!(["s1"]));
    broker.flowme(&["query", "remove", "https"]).succeed();
    assert_eq!(watch.await_complete("dns")["gaps"], 1);
}

#[test]
fn with_no_broker_in_reach_every_command_says_so() {
    // It takes connections, and never says a word.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap().to_string();
    let commands = [
        &["serve"][..],
        &["watch"],
        &["query", "list"],
        &["query", "add", "a", "ip"],
        &["agent", "--switch", "s", EDGE[0], EDGE[1]],
    ];
    std::thread::scope(|scope| {
        for args in commands {
            scope.spawn(|| {
                let ended = flowme(args).env("FLOWME_BROKERS", &address).finish();
                assert_eq!(ended.status, Some(1));
                assert_has(&ended.stderr, &format!("cannot reach a Kafka broker at {address}"));
            });
        }
    });
    let refusal = flowme(&["watch", "--brokers", &address, "--kafka", "security.protocol=hunter2"]).refuse();
    assert!(refusal.contains("security.protocol") && !refusal.contains("hunter2"), "{refusal}");
}
