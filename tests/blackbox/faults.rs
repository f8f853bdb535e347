//! What goes wrong around a fleet on Apache Kafka: its topics, its other clients, and its clocks.

use std::process::Command;

use flowme_testkit::kafka::{Broker, INTERVAL};
use flowme_testkit::nft::Nftables;
use flowme_testkit::process::{Process, TIMEOUT, eventually};
use flowme_testkit::{Finish, Scratch, assert_has, total, window_end};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rustix::process::Signal;
use serde_json::json;

use crate::cluster::{EDGE, traffic};

const REFUSES_ALL_TIMESTAMPS: &str =
    "--config message.timestamp.after.max.ms=0 --config message.timestamp.before.max.ms=0";

/// Starts a command on a clock that is so many seconds ahead. libfaketime would also upset librdkafka's timeouts.
fn start_skewed(command: &mut Command, seconds: i32, scratch: &Scratch) -> Process {
    let source = "#include <time.h>\n#include <unistd.h>\n#include <sys/syscall.h>
        int clock_gettime(clockid_t clock, struct timespec *time) {
            int status = syscall(SYS_clock_gettime, clock, time);
            if (clock == CLOCK_REALTIME) time->tv_sec += SKEW;
            return status;
        }";
    let (source, library) = (scratch.file("skew.c", source), scratch.path("skew.so"));
    Command::new("cc").args(["-shared", "-fPIC", &format!("-DSKEW={seconds}"), "-o", &library, &source]).succeed();
    Process::start(command.env("LD_PRELOAD", library))
}

fn nft_agent(broker: &Broker, table: &Nftables) -> Command {
    let mut command = broker.flowme(&["agent", "--interval", INTERVAL, "--switch", "s"]);
    table.attach(&mut command);
    command
}

fn await_readings(broker: &Broker, more: usize) {
    let enough = broker.records("readings").len() + more;
    eventually(|| (broker.records("readings").len() >= enough).then_some(()));
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and nftables"]
fn a_switch_that_joins_while_no_server_runs_is_missing_until_it_counts_and_leaves_a_gap() {
    let (broker, table) = (Broker::real(), Nftables::start());
    table.add_rule(53);
    broker.add_query("q", "udp");
    let (mut server, mut watch) = (broker.serve("1"), broker.watch());
    watch.await_complete("q");
    server.end_with(Signal::KILL);
    let _agent = Process::start(&mut nft_agent(&broker, &table));
    await_readings(&broker, 1);
    let joined = jiff::Timestamp::now();
    table.send(53, 100, 1);
    await_readings(&broker, 15);
    let restarted = jiff::Timestamp::now();
    let _server = broker.serve("1");
    // After a slow restart, one long window covers the outage, and the switch may be counting by its end.
    let counted = watch.await_json(|answer| window_end(answer) > joined && answer["missing"] != json!(["s"]));
    assert!(window_end(&counted) > restarted, "{counted}");
    assert_eq!([&counted["complete"], &counted["gaps"]], [&json!(true), &json!(1)]);
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and nftables"]
fn what_passes_while_a_switch_is_removed_is_not_counted() {
    let (broker, table) = (Broker::real(), Nftables::start());
    table.add_rule(53);
    broker.add_query("q", "udp");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let mut agent = Process::start(&mut nft_agent(&broker, &table));
    agent.await_log("counting");
    broker.flowme(&["switch", "remove", "s"]).succeed();
    agent.await_exit();
    table.send(53, 100, 1);
    let agent = Process::start(&mut nft_agent(&broker, &table));
    agent.await_log("counting");
    table.send(53, 3, 1);
    assert_eq!(total(&watch.await_json(|answer| answer["total_packets"] != 0 && answer["packets"] == 0)).0, 3);
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and nftables"]
fn a_query_that_reaches_a_frozen_agent_with_a_slow_clock_has_a_gap() {
    let (broker, table) = (Broker::real(), Nftables::start());
    table.add_rule(53);
    broker.add_query("old", "udp");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let scratch = Scratch::new();
    let agent = start_skewed(&mut nft_agent(&broker, &table), -60, &scratch);
    agent.await_log("counting");
    watch.await_complete("old");
    agent.signal(Signal::STOP);
    broker.add_query("new", "udp_dst=53");
    (0..20).for_each(|_| drop(watch.await_json(|answer| answer["query"] == "new")));
    agent.signal(Signal::CONT);
    assert_eq!([&watch.await_complete("new")["gaps"], &watch.await_complete("old")["gaps"]], [1, 0]);
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS"]
fn answers_go_on_after_a_server_ran_ahead() {
    let broker = Broker::real();
    broker.add_query("q", "any");
    let (mut serve, scratch) = (broker.flowme(&["serve", "--interval", INTERVAL]), Scratch::new());
    let (mut ahead, mut watch) = (start_skewed(&mut serve, 3000, &scratch), broker.watch());
    let future = watch.await_complete("q");
    ahead.end_with(Signal::TERM);
    let server = broker.serve("1");
    server.await_log("behind the last answer");
    let present = watch.await_json(|answer| answer["end"].as_str() < future["since"].as_str());
    assert_eq!(present["since"], future["since"]);
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and Java"]
fn a_server_whose_timestamps_are_refused_ends_and_says_why() {
    let broker = Broker::real();
    broker.manage_topic("checkpoints", &format!("--create {REFUSES_ALL_TIMESTAMPS}"));
    assert_has(&broker.flowme(&["serve"]).finish().stderr, "clock is too far from the broker's");
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and Java"]
fn a_run_that_expires_unread_leaves_a_gap_and_another_interval_draws_a_warning() {
    let (broker, scratch) = (Broker::real(), Scratch::new());
    broker.add_query("q", "any");
    let (mut server, mut watch) = (broker.serve("1"), broker.watch());
    let mut agent = Process::start(broker.flowme(&["agent", "--switch", "s", "--interval", "300ms"]).args(EDGE));
    server.await_log("the agent's --interval is 300ms and the server's 200ms");
    agent.await_log("counting");
    agent.end_with(Signal::TERM);
    assert_eq!(watch.await_missing("s")["gaps"], 0);
    server.end_with(Signal::TERM);

    let mut agent = broker.agent("s", &[EDGE[0], EDGE[1], "--pcap", &traffic(&scratch).0]);
    agent.await_log("played the capture");
    agent.end_with(Signal::TERM);
    broker.delete_records("readings", None);
    let (_server, _agent) = (broker.serve("1"), broker.agent("s", &EDGE));
    assert_eq!(watch.await_complete("q")["gaps"], 1);
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and Java"]
fn no_fault_of_an_answer_topic_or_a_status_topic_stops_the_answers() {
    let broker = Broker::real();
    broker.manage_topic("answers.small", "--create --config max.message.bytes=100");
    broker.manage_topic("answers.stuck", &format!("--create {REFUSES_ALL_TIMESTAMPS}"));
    broker.add_query("common", "any");
    for topic in ["small", "stuck", "deleted"] {
        broker.flowme(&["query", "add", topic, "any", "--topic", topic]).succeed();
    }
    let (mut server, mut watch) = (broker.serve("1"), broker.watch());
    ["small", "stuck", "deleted"].into_iter().for_each(|query| drop(watch.await_complete(query)));
    for ending in ["answers.deleted", "bulletins", "rejects"] {
        broker.manage_topic(ending, "--delete");
    }
    broker.produce("queries", "bad", Some("{"));
    (0..10).for_each(|_| drop(watch.await_complete("common")));
    eventually(|| (broker.flowme(&["status", "--json"]).succeed().json()["serving"] == true).then_some(()));
    broker.watch().await_complete("deleted");
    assert_eq!(server.exit_status(), None);
    let windows = Vec::from_iter(watch.seen.iter().filter(|answer| answer["query"] == "common"));
    assert!(windows.windows(2).all(|pair| pair[0]["end"] == pair[1]["start"]));
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and Java"]
fn a_query_of_which_only_a_bad_record_is_left_is_listed_and_can_be_removed() {
    let broker = Broker::real();
    broker.manage_topic("queries", "--create --config cleanup.policy=delete");
    broker.add_query("q", "tcp");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    watch.await_complete("q");
    broker.produce("queries", "q", Some("{"));
    // This leaves what compaction would.
    broker.delete_records("queries", Some(1));
    let listed = || broker.flowme(&["query", "list", "--json"]).succeed().json()["queries"].clone();
    assert_eq!(listed()[0]["match"], "tcp");
    assert_eq!(broker.flowme(&["status", "--json"]).succeed().json()["queries"][0]["query"], "q");
    broker.flowme(&["query", "remove", "q"]).succeed();
    assert_eq!(listed(), json!([]));
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS, and Java"]
fn running_agents_get_their_plans_after_partitions_are_added() {
    let broker = Broker::real();
    broker.manage_topic("assignments", "--create --partitions 1 --config cleanup.policy=compact");
    broker.add_query("old", "any");
    let (server, mut watch) = (broker.serve("1"), broker.watch());
    let agents = ["a", "b", "c"].map(|name| broker.agent(name, &EDGE));
    agents.iter().for_each(|agent| drop(agent.await_log("counting")));
    broker.manage_topic("assignments", "--alter --partitions 16");
    broker.manage_topic("readings", "--alter --partitions 40");
    server.await_log("partitions have been added");
    agents.iter().for_each(|agent| drop(agent.await_log("partitions have been added")));
    server.await_log("serving");
    let _late = broker.agent("d", &EDGE).await_log("counting");
    broker.flowme(&["switch", "remove", "d"]).succeed();
    broker.flowme(&["query", "add", "new", "tcp", "--force"]).succeed();
    watch.await_complete("new");
}

#[test]
#[ignore = "needs Apache Kafka in FLOWME_TEST_BROKERS"]
fn an_open_transaction_of_another_producer_is_named() {
    let broker = Broker::real();
    let add = |name| broker.flowme(&["query", "add", name, "any"]).succeed().stderr;
    assert!(!add("first").contains("transaction"));
    let outsider: BaseProducer = broker.config().set("transactional.id", broker.topic("outsider")).create().unwrap();
    outsider.init_transactions(TIMEOUT).unwrap();
    outsider.begin_transaction().unwrap();
    outsider.send(BaseRecord::to(&broker.topic("queries")).key("theirs").payload(r#"{"match":"any"}"#)).unwrap();
    outsider.flush(TIMEOUT).unwrap();
    assert_has(&add("second"), "has a transaction open at offset 1");
}
