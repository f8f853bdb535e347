//! A server of several processes, and who may be part of a fleet.

use std::io::Write;
use std::process::Command;

use flowme_model::record::FORMAT_VERSION;
use flowme_testkit::kafka::{Broker, INTERVAL};
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, Scratch, assert_has, free_port, total};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cluster::{EDGE, traffic};

const SECRET: &str = "not much of a secret";

pub(crate) fn addresses(processes: usize) -> Vec<String> {
    (0..processes).map(|_| format!("127.0.0.1:{}", free_port())).collect()
}

pub(crate) fn peer(broker: &Broker, peers: &[String], index: usize) -> Command {
    let mut command =
        broker.flowme(&["serve", "--interval", INTERVAL, "--peers", &peers.join(","), "--index", &index.to_string()]);
    command.env("FLOWME_SECRET", SECRET);
    command
}

#[track_caller]
pub(crate) fn assert_windows_add_up(answers: &[Value]) {
    let mut sum = 0;
    assert!(answers.windows(2).all(|pair| pair[0]["end"] == pair[1]["start"]), "a window is missing or repeated");
    for answer in answers {
        sum += answer["packets"].as_u64().unwrap();
        assert_eq!(sum, total(answer).0, "{answer}");
    }
}

#[test]
fn processes_start_in_any_order_share_the_switches_and_form_again() {
    let (broker, scratch, peers) = (Broker::new(), Scratch::new(), addresses(3));
    let (capture, (packets, bytes)) = traffic(&scratch);
    broker.add_query("all", "any");
    let start = |index| Process::start(peer(&broker, &peers, index).arg("--publish-concepts"));
    let last = start(2);
    last.await_log("waiting for");
    let (mut servers, mut watch) = ([start(0), start(1), last], broker.watch());
    let play = |name| broker.agent(name, &[EDGE[0], EDGE[1], "--pcap", &capture]);
    let mut agents = Vec::from(["a", "b", "c", "d", "e"].map(play));
    agents.iter().for_each(|agent| drop(agent.await_log("played the capture")));
    assert_eq!(total(&watch.await_complete("all")), (5 * packets, 5 * bytes));
    let has_lattice = |name: &&str| broker.records("concepts").iter().any(|record| record.0 == *name);
    eventually(|| ["a", "b", "c", "d", "e"].iter().all(has_lattice).then_some(()));

    servers[1].end_with(Signal::KILL);
    servers[0].await_log("starting over");
    agents.push(play("f"));
    servers[1] = start(1);
    agents[5].await_log("played the capture");
    let answer = watch.await_complete("all");
    assert_eq!((total(&answer), &answer["gaps"]), ((6 * packets, 6 * bytes), &json!(0)));
    assert_windows_add_up(&watch.seen);
    assert_eq!(servers.each_mut().map(|server| server.end_with(Signal::TERM)), [Some(0); 3]);
}

#[test]
fn a_peer_with_another_secret_or_setting_is_refused_and_a_stranger_stops_nothing() {
    let (broker, peers) = (Broker::mock(), addresses(2));
    let leader = Process::start(peer(&broker, &peers, 0).args(["--log", "debug"]));
    let mut stranger = eventually(|| std::net::TcpStream::connect(&peers[0]).ok());
    stranger.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    leader.await_log("it is not a FlowME server");

    let refusal = |command: &mut Command| {
        let ended = command.finish();
        assert_eq!((ended.status, ended.stderr.contains(SECRET)), (Some(1), false));
        ended.stderr
    };
    assert_has(&refusal(peer(&broker, &peers, 1).env("FLOWME_SECRET", "some other long secret")), "another secret");
    assert_has(&refusal(peer(&broker, &peers, 1).env_remove("FLOWME_SECRET")), "another secret");
    assert_has(&refusal(peer(&broker, &peers, 1).args(["--workers", "3"])), "its --workers is 1, and ours is 3");
    let _follower = Process::start(&mut peer(&broker, &peers, 1));
    leader.await_log("serving");
}

#[test]
fn without_a_secret_a_peer_listens_only_on_loopback() {
    let (broker, peers) = (Broker::mock(), [format!("0.0.0.0:{}", free_port()), "127.0.0.1:1".to_owned()]);
    assert_has(&peer(&broker, &peers, 0).env_remove("FLOWME_SECRET").refuse(), "need a secret");
    assert_has(&peer(&broker, &peers, 0).env("FLOWME_SECRET", "short").refuse(), "at least 16 bytes");
    assert_has(&peer(&broker, &peers, 2).refuse(), "--index must be below 2");
}

#[test]
fn of_two_agents_for_one_switch_the_later_wins() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let (capture, sent) = traffic(&scratch);
    broker.add_query("all", "any");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let mut first = broker.agent("s", &EDGE);
    first.await_log("counting");
    let second = broker.agent("s", &[EDGE[0], EDGE[1], "--pcap", &capture]);
    first.await_log("another agent has taken over the switch s");
    assert_eq!(first.await_exit(), Some(1));
    second.await_log("played the capture");
    assert_eq!(total(&watch.await_complete("all")), sent);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn of_two_servers_on_one_prefix_the_later_wins_and_no_window_is_answered_twice() {
    let (broker, scratch, peers) = (Broker::real(), Scratch::new(), addresses(2));
    broker.add_query("all", "any");
    let (mut old, mut watch) = ([0, 1].map(|index| Process::start(&mut peer(&broker, &peers, index))), broker.watch());
    let agent =
        broker.agent("s", &[EDGE[0], EDGE[1], "--pcap", &traffic(&scratch).0, "--rate", "400", "--repeat", "20"]);
    watch.await_json(|answer| total(answer).0 > 0);
    let _new = broker.serve("1");
    for server in &mut old {
        server.await_log("another server has taken over these topics, so this one stops");
        assert_eq!(server.await_exit(), Some(1));
    }
    agent.await_log("played the capture");
    assert_eq!(total(&watch.await_complete("all")).0, 20 * 200);
    assert_windows_add_up(&watch.seen);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_server_that_wakes_up_shut_out_commits_nothing() {
    let broker = Broker::real();
    broker.add_query("all", "any");
    let (mut old, agent) = (broker.serve("1"), broker.agent("s", &EDGE));
    agent.await_log("counting");
    broker.watch().await_complete("all");
    old.signal(Signal::STOP);
    drop(broker.serve("1"));
    let committed = broker.records("checkpoints");
    // To be told to stop is to be asked for a checkpoint.
    old.signal(Signal::TERM);
    old.end_with(Signal::CONT);
    assert!(broker.records("checkpoints") == committed);
}

#[test]
fn a_removed_switch_is_no_longer_missing_and_its_traffic_stays() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let (capture, sent) = traffic(&scratch);
    broker.add_query("all", "any");
    let (mut server, mut watch) = (broker.serve("1"), broker.watch());
    // Only its last reading has traffic. So the total shows that the server knows of the stop before the removal comes.
    let mut seldom = broker.flowme(&["agent", "--switch", "s1", "--interval", "24h", "--pcap", &capture]);
    let (mut stopped, mut running) = (Process::start(seldom.args(EDGE)), broker.agent("s10", &EDGE));
    stopped.await_log("played the capture");
    running.await_log("counting");
    stopped.end_with(Signal::TERM);
    watch.await_later(|answer| total(answer) == sent && answer["missing"] == json!(["s1"]));

    assert_eq!(
        broker.flowme(&["switch", "remove", "s1", "--json"]).succeed().json(),
        json!({"removed": "s1", "entries": 20})
    );
    assert_has(&broker.flowme(&["switch", "remove", "s1"]).refuse(), "no switch named s1");
    let answer = watch.await_complete("all");
    assert_eq!((total(&answer), &answer["gaps"]), (sent, &json!(0)));

    // What a running switch counted after its last reading is never heard of.
    broker.flowme(&["switch", "remove", "s10"]).succeed();
    running.await_log("has been removed from the fleet");
    assert_eq!(running.await_exit(), Some(1));
    watch.await_json(|answer| answer["gaps"] == 1);
    server.end_with(Signal::TERM);
    let _server = broker.serve("2");
    let answer = watch.await_complete("all");
    assert_eq!((total(&answer), &answer["gaps"]), (sent, &json!(1)));
}

#[test]
fn state_from_a_later_release_is_refused_and_not_misread() {
    let broker = Broker::new();
    drop(broker.serve("1"));
    let record = |kind: char| format!("{}{kind}{}", char::from(FORMAT_VERSION + 1), "?".repeat(30));
    broker.produce("checkpoints", "totals/a.0.0", Some(&record('T')));
    broker.produce("switches", "s", Some(&record('S')));
    for command in [&["serve"][..], &["agent", "--switch", "s", EDGE[0], EDGE[1]]] {
        let ended = broker.flowme(command).finish();
        assert_eq!(ended.status, Some(1));
        assert_has(&ended.stderr, &format!("format version {}", FORMAT_VERSION + 1));
    }
}
