//! Every role is killed, frozen or cut off in turn, under steady traffic through a real Open vSwitch.

mod site;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use flowme_testkit::ovs::{OpenVswitch, datagrams};
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, total};
use rustix::process::Signal;

use self::site::{BROKERS, Site, address_of, in_private_network};

/// They all serve the one bridge, and are enough to give each process a switch to keep. The last shares counters.
const SWITCHES: [&str; 4] = ["a", "b", "c", "d"];
const AGENTS_HOST: usize = 3;

struct Fleet<'a> {
    site: Site,
    ovs: &'a OpenVswitch,
    servers: Vec<Process>,
    agents: Vec<Process>,
    watch: Process,
}

fn server(site: &Site, index: usize, processes: usize) -> Process {
    let peers: Vec<String> = (0..processes).map(|host| format!("{}:7171", address_of(host))).collect();
    let (index_text, workers) = (index.to_string(), if processes == 2 { "2" } else { "1" });
    let flags = [
        "--interval",
        "500ms",
        "--partitions",
        "3",
        "--workers",
        workers,
        "--index",
        &index_text,
        "--peers",
        &peers.join(","),
    ];
    Process::start(site.flowme(index, &["serve"]).args(flags))
}

fn agent(site: &Site, ovs: &OpenVswitch, number: usize) -> Process {
    let flags = [
        "agent",
        "--interval",
        "500ms",
        "--partitions",
        "3",
        "--switch",
        SWITCHES[number],
        "--ovs",
        &ovs.path("br0.mgmt"),
    ];
    Process::start(site.flowme(AGENTS_HOST, &flags).args((number + 1 == SWITCHES.len()).then_some("--share-counters")))
}

impl Fleet<'_> {
    /// Waits until all switches report again, and their traffic arrives.
    #[track_caller]
    fn recover(&mut self, from: &str) {
        eprintln!("recovering from {from}");
        let first = total(&self.watch.await_complete("all"));
        self.watch.await_json(|answer| answer["query"] == "all" && answer["complete"] == true && total(answer) > first);
    }

    fn kill_each_role(&mut self) {
        for number in [0, SWITCHES.len() - 1] {
            self.agents[number].end_with(Signal::KILL);
            self.watch.await_missing(SWITCHES[number]);
            self.agents[number] = agent(&self.site, self.ovs, number);
            self.recover("a killed agent");
        }
        for index in [1, 0] {
            self.servers[index].end_with(Signal::KILL);
            self.servers[1 - index].await_log("has gone");
            self.servers[index] = server(&self.site, index, 2);
            self.recover("a killed server");
        }
    }

    fn freeze_and_cut_off_a_peer(&mut self) {
        self.servers[1].signal(Signal::STOP);
        self.servers[0].await_log("has been silent for 6 seconds");
        self.servers[1].signal(Signal::CONT);
        self.recover("a frozen peer");

        self.site.cut([0, 1], true);
        self.servers.iter().for_each(|server| drop(server.await_log("has been silent")));
        self.site.cut([0, 1], false);
        self.recover("a cut between the peers");
    }

    fn lose_brokers(&mut self) {
        self.site.kill_broker(0);
        self.recover("the loss of one broker in three");
        self.site.start_brokers();
        (0..BROKERS).for_each(|number| self.site.kill_broker(number));
        self.site.start_brokers();
        self.recover("the loss of all brokers");
    }

    /// The standby that is cut off must not take over, and the one that is not must.
    fn cut_off_a_standby_and_a_leader(&mut self) {
        let start = |host| {
            let server = Process::start(&mut self.site.flowme(host, &["serve", "--standby", "--interval", "500ms"]));
            server.await_log("standing by");
            server
        };
        self.servers.clear();
        let leader = start(0);
        leader.await_log("serving");
        self.servers = vec![leader, start(1)];
        for host in [1, 0] {
            self.site.isolate(host, true);
            self.servers[1].await_log(if host == 1 { "Kafka" } else { "serving" });
            self.recover("a cut from the brokers");
            self.site.isolate(host, false);
            eventually(|| {
                (self.site.kafka.flowme(&["status", "--json"]).succeed().json()["standbys"] == 1).then_some(())
            });
        }
    }

    fn rescale_after_compaction_and_retention(&mut self) {
        self.servers.clear();
        self.servers = vec![Process::start(&mut self.site.flowme(0, &["serve", "--interval", "500ms"]))];
        self.servers[0].await_log("serving");
        self.recover("a restart");
        let written = self.site.kafka.records("checkpoints").len();
        let compact = [
            ("cleanup.policy", "compact"),
            ("segment.ms", "200"),
            ("min.cleanable.dirty.ratio", "0"),
            ("delete.retention.ms", "0"),
        ];
        for topic in ["checkpoints", "switch-checkpoints", "assignments", "handovers", "flows", "switches", "queries"] {
            self.site.configure(topic, &compact);
        }
        eventually(|| (self.site.kafka.records("checkpoints").len() < written / 2).then_some(()));

        // Each start publishes the plans again. Readings that expire are a gap unless a checkpoint has come since then.
        self.recover("compaction");
        assert_eq!(self.servers[0].end_with(Signal::TERM), Some(0));
        let unread = self.site.offsets("readings");
        self.site.configure("readings", &[("segment.ms", "200"), ("retention.ms", "1000")]);
        let has_expired = |(now, then): (&(i64, i64), &(i64, i64))| then.1 == 0 || now.0 > then.1;
        eventually(|| self.site.offsets("readings").iter().zip(&unread).all(has_expired).then_some(()));
        self.site.configure("readings", &[]);

        let table = self.ovs.table();
        self.servers = (0..3).rev().map(|index| server(&self.site, index, 3)).collect();
        // An agent that started while readings expired would be a gap.
        self.servers.iter().for_each(|server| drop(server.await_log("serving")));
        self.agents[0].end_with(Signal::KILL);
        self.agents[0] = agent(&self.site, self.ovs, 0);
        self.recover("a rescale");
        assert_eq!(self.ovs.table(), table, "the restart moved entries");
    }
}

#[test]
#[ignore = "needs Java, Maven, Open vSwitch and user namespaces"]
fn after_every_kind_of_failure_the_totals_equal_the_traffic_and_the_windows_add_up() {
    in_private_network(|| {
        let (site, ovs) = (Site::start(), OpenVswitch::start());
        ovs.load(&(1..=8).map(|port| format!("udp,tp_dst={port},actions=drop\n")).collect::<String>());
        site.kafka.flowme(&["query", "add", "all", "udp"]).succeed();
        site.kafka.flowme(&["query", "add", "low", "tp_dst=1-2", "--topic", "billing", "--by-switch"]).succeed();
        let servers = vec![server(&site, 0, 2), server(&site, 1, 2)];
        let agents: Vec<_> = (0..SWITCHES.len()).map(|number| agent(&site, &ovs, number)).collect();
        agents.iter().for_each(|agent| drop(agent.await_log("counting")));
        let mut fleet = Fleet { watch: site.kafka.watch(), site, ovs: &ovs, servers, agents };

        let (rounds, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    ovs.send(&Vec::from_iter((1..=8).flat_map(|port| datagrams(port, 1))));
                    rounds.fetch_add(1, Relaxed);
                    std::thread::sleep(Duration::from_millis(200));
                }
            });
            let failures = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                fleet.recover("the start");
                fleet.kill_each_role();
                fleet.freeze_and_cut_off_a_peer();
                fleet.lose_brokers();
                fleet.cut_off_a_standby_and_a_leader();
                fleet.rescale_after_compaction_and_retention();
            }));
            is_over.store(true, Relaxed);
            failures.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
        ovs.settle();
        (0..3).for_each(|_| drop(fleet.watch.await_complete("low")));

        let mut sums: BTreeMap<&str, (u64, u64)> = BTreeMap::new();
        for answer in &fleet.watch.seen {
            let sum = sums.entry(answer["query"].as_str().unwrap()).or_default();
            *sum = (sum.0 + answer["packets"].as_u64().unwrap(), sum.1 + answer["bytes"].as_u64().unwrap());
            assert_eq!((*sum, &answer["gaps"]), (total(answer), &0.into()), "{answer}");
        }
        let sent = |ports: u64| ports * rounds.load(Relaxed) * SWITCHES.len() as u64;
        assert_eq!(sums, [("all", (sent(8), 100 * sent(8))), ("low", (sent(2), 100 * sent(2)))].into());
    });
}
