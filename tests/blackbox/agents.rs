//! Agents of several switches, and agents in a large fleet.

use std::collections::BTreeSet;

use flowme_testkit::kafka::Broker;
use flowme_testkit::nft::Nftables;
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, Scratch, total};
use rustix::process::Signal;
use serde_json::json;

use crate::cluster::{EDGE, traffic};
use crate::peers::{addresses, peer};

#[test]
fn one_agent_serves_several_switches_and_goes_on_when_one_is_removed() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let (capture, (packets, bytes)) = traffic(&scratch);
    broker.add_query("all", "any");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let copy = scratch.file("copy.flows", std::fs::read_to_string(EDGE[1]).unwrap());
    let mut agent = broker.agent("host", &[EDGE[0], EDGE[1], &copy, "--pcap", &capture]);
    (0..2).for_each(|_| drop(agent.await_log("played the capture")));
    assert_eq!(total(&watch.await_complete("all")), (2 * packets, 2 * bytes));

    broker.flowme(&["switch", "remove", "host.copy"]).succeed();
    agent.await_log("host.copy has been removed");
    watch.await_complete("all");
    assert_eq!(agent.end_with(Signal::TERM), Some(0));
    watch.await_missing("host.edge");
}

#[test]
#[ignore = "needs Apache Kafka and nftables"]
fn an_agent_in_a_large_fleet_goes_on_from_its_briefing_as_it_would_from_the_topics() {
    let (broker, scratch, peers, host) = (Broker::real(), Scratch::new(), addresses(2), Nftables::start());
    broker.add_query("ours", "switch=s");
    let mut servers = Vec::from([0, 1].map(|index| Process::start(&mut peer(&broker, &peers, index))));
    servers.iter().for_each(|server| drop(server.await_log("serving")));
    let neighbour = broker.agent("large", &["--flows", &scratch.generated("flows", &["flows", "--count", "6000"])]);
    neighbour.await_log("counting");
    let start = || Process::start(host.attach(&mut broker.flowme(&["agent", "--interval", "200ms", "--switch", "s"])));
    let live_keys = || {
        let mut keys = BTreeSet::new();
        for (key, value) in broker.records("flows").into_iter().filter(|record| record.0.starts_with("s/")) {
            _ = if value.is_some() { keys.insert(key) } else { keys.remove(&key) };
        }
        keys
    };
    host.add_rule(53);
    let (mut agent, mut watch, mut sent) = (start(), broker.watch(), 0);
    agent.await_log("counting");
    let keys = live_keys();

    for has_server in [true, false] {
        watch.await_complete("ours");
        sent += host.send(53, 7, 10).0;
        agent.end_with(Signal::KILL);
        sent += host.send(53, 5, 10).0;
        (0..8).for_each(|key| broker.produce("flows", &format!("s/{key}"), Some(r#"{"switch": "s", "flow": "tcp"}"#)));
        servers.retain(|_| has_server);
        let writes = broker.records("flows").len();
        agent = start();
        // The next line that has this word says which way it went.
        assert_eq!(agent.await_log("INFO").contains("no server has answered"), !has_server);
        eventually(|| (live_keys() == keys).then_some(()));
        assert_eq!(broker.records("flows").len(), writes + 8, "the agent has published its table again");
    }
    let _server = broker.serve("1");
    let answer = watch.await_complete("ours");
    assert_eq!((total(&answer).0, &answer["gaps"]), (sent, &json!(0)));
}
