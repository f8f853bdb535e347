//! `serve --standby`. The mock cluster has no fencing, so these need Apache Kafka.

use flowme_testkit::kafka::{Broker, INTERVAL};
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, Scratch, free_port, total, window_end};
use rustix::process::Signal;

use crate::cluster::{EDGE, traffic};
use crate::peers::{addresses, assert_windows_add_up, peer};

/// Two switches under traffic that has no end, and a subscriber.
struct Traffic {
    agent: Process,
    watch: Process,
    _scratch: Scratch,
}

impl Traffic {
    fn start(broker: &Broker) -> Self {
        broker.flowme(&["query", "add", "all", "any", "--by-switch"]).succeed();
        let scratch = Scratch::new();
        let copy = scratch.file("copy.flows", std::fs::read_to_string(EDGE[1]).unwrap());
        let flags =
            [EDGE[0], EDGE[1], &copy, "--pcap", &traffic(&scratch).0, "--rate", "200", "--repeat", "0", "--churn", "5"];
        let mut watch = Process::start(&mut broker.flowme(&["watch", "all", "--json", "--from-beginning"]));
        // The total has begun by the first packet.
        watch.await_complete("all");
        Self { agent: broker.agent("s", &flags), watch, _scratch: scratch }
    }

    #[track_caller]
    fn await_more(&mut self) {
        let so_far = total(&self.watch.await_complete("all"));
        self.watch.await_json(|answer| total(answer) > so_far);
    }

    #[track_caller]
    fn check(mut self) {
        self.agent.signal(Signal::TERM);
        let played = |_| {
            let line = self.agent.await_log("played the capture");
            line.split_once("packets=").unwrap().1.split(' ').next().unwrap().parse::<u64>().unwrap()
        };
        let sent: u64 = (0..2).map(played).sum();
        assert_eq!(self.agent.await_exit(), Some(0));
        let now = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(2);
        let last = self.watch.await_json(|it| window_end(it) > now);
        assert_eq!((total(&last).0, &last["gaps"]), (sent, &0.into()));
        assert_windows_add_up(&self.watch.seen);
    }
}

struct Server {
    process: Process,
    port: u16,
}

impl Server {
    fn start(broker: &Broker) -> Self {
        let port = free_port();
        let flags = ["serve", "--standby", "--interval", INTERVAL, "--listen", &port.to_string()];
        Self { process: Process::start(&mut broker.flowme(&flags)), port }
    }

    fn get(&self, path: &str) -> Option<String> {
        ureq::get(format!("http://127.0.0.1:{}{path}", self.port)).call().ok()?.body_mut().read_to_string().ok()
    }
}

/// The one that leads, once the other is ready.
fn leader(pair: &[Server; 2]) -> usize {
    let roles = |server: &Server| Some((server.get("/readyz")?, server.get("/leaderz").is_some()).1);
    eventually(|| match pair.each_ref().map(roles) {
        [Some(first), Some(second)] if first != second => Some(usize::from(second)),
        _ => None,
    })
}

#[test]
#[ignore = "needs Apache Kafka"]
fn twenty_takeovers_answer_no_window_twice_and_lose_no_packet() {
    let broker = Broker::real();
    let (mut pair, mut traffic) = ([(); 2].map(|()| Server::start(&broker)), Traffic::start(&broker));
    traffic.await_more();
    let standby = &pair[1 - leader(&pair)];
    eventually(|| {
        standby.get("/metrics").filter(|it| it.contains("flowme_leading 0\n") && it.contains("flowme_standbys 1\n"))
    });
    eventually(|| broker.flowme(&["status"]).succeed().stdout.contains("1 standby is ready").then_some(()));

    for round in 0..20 {
        let old = leader(&pair);
        // Plans change on both sides of each takeover.
        broker.add_query("other", &format!("tcp,tp_dst={}", [80, 443, 22][round % 3]));
        let signal = [Signal::KILL, Signal::TERM, Signal::STOP, Signal::TERM][round % 4];
        pair[old].process.signal(signal);
        eventually(|| pair[1 - old].get("/leaderz"));
        traffic.await_more();
        if signal == Signal::STOP {
            pair[old].process.signal(Signal::CONT);
            pair[old].process.await_log("starting over");
        } else {
            assert_eq!(pair[old].process.await_exit(), (signal == Signal::TERM).then_some(0));
            pair[old] = Server::start(&broker);
        }
    }
    assert_eq!(Process::start(&mut broker.flowme(&["watch", "other", "--json"])).await_complete("other")["gaps"], 0);
    traffic.check();
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_group_of_peers_takes_over_from_one_process_and_hands_back() {
    let (broker, peers) = (Broker::real(), addresses(2));
    let (mut alone, mut traffic) = (Server::start(&broker), Traffic::start(&broker));
    traffic.await_more();
    let mut group = [0, 1].map(|index| Process::start(peer(&broker, &peers, index).arg("--standby")));
    group.iter().for_each(|process| drop(process.await_log("standing by")));
    broker.add_query("later", "udp");
    traffic.await_more();

    alone.process.end_with(Signal::KILL);
    group.iter().for_each(|process| drop(process.await_log("serving")));
    traffic.await_more();
    let alone = Server::start(&broker);
    alone.process.await_log("standing by");
    group[1].end_with(Signal::KILL);
    alone.process.await_log("serving");
    traffic.await_more();
    traffic.check();
}
