//! Reports, the data folder, and the commands that talk to a running process.

mod data_folder;

use std::process::Command;

use flowme_testkit::http::Client;
use flowme_testkit::kafka::{Broker, INTERVAL};
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, Scratch, assert_has, flowme, free_port, items, total, window_end};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cluster::{EDGE, traffic};

/// A process with an API.
struct Running {
    process: Process,
    client: Client,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let process = Process::start(command.args(["--json", "--interval", INTERVAL, "--listen", "127.0.0.1:0"]));
        let client = Client::of(&process);
        eventually(|| (client.get("/readyz").status == 200).then_some(()));
        Self { process, client }
    }

    fn flowme(&self, args: &[&str]) -> Command {
        let mut command = flowme(args);
        command.args(["--server", &format!("http://{}", self.client.address)]);
        command
    }

    /// Waits until a query's whole history has these packets and bytes.
    #[track_caller]
    fn await_report(&self, name: &str, wanted: (u64, u64)) -> Value {
        eventually(|| {
            let ended = self.flowme(&["report", name, "--from", "2026-01-01", "--json"]).finish();
            (ended.status == Some(0)).then(|| ended.json()["reports"][0].take()).filter(|it| counts(it) == wanted)
        })
    }
}

fn counts(report: &Value) -> (u64, u64) {
    (report["packets"].as_u64().unwrap(), report["bytes"].as_u64().unwrap())
}

#[test]
fn queries_are_changed_watched_and_reported_on_through_a_running_process() {
    let scratch = Scratch::new();
    let endless = ["--pcap", &traffic(&scratch).0, "--repeat", "0", "--rate", "500"];
    let mut run = Running::start(flowme(&["run", "--query", "all: any"]).args(EDGE).args(endless));
    run.process.await_complete("all");
    assert_has(&run.flowme(&["query", "explain", "tcp,tp_dst=22"]).succeed().stdout, "edge");
    run.flowme(&["query", "add", "a&b", "tcp by tp_dst", "--by-switch", "--topic", "billing"]).succeed();
    assert_has(&run.flowme(&["query", "list"]).succeed().stdout, "answers.billing  tcp by tp_dst");
    let first = run.flowme(&["watch", "a&b", "--json", "--windows", "3"]).succeed().json_lines();
    assert!(first.len() == 3 && first.iter().all(|answer| answer["query"] == "a&b"));
    eventually(|| run.flowme(&["status"]).succeed().stdout.contains("The server is answering").then_some(()));

    let replaced = run.flowme(&["query", "add", "a&b", "udp"]).succeed().stderr;
    for dropped in ["`tcp by tp_dst` and its total", "drops --by-switch", "drops --topic billing"] {
        assert_has(&replaced, dropped);
    }
    let since = first[2]["since"].clone();
    run.process.await_json(|answer| answer["query"] == "a&b" && answer["since"] != since);
    run.flowme(&["query", "remove", "a&b"]).succeed();
    assert_has(&run.flowme(&["query", "remove", "a&b"]).refuse(), "there is no query named");
    let shown = eventually(|| {
        Some(run.flowme(&["report", "--from", "1h"]).succeed().stdout).filter(|shown| shown.contains("a&b changed"))
    });
    for text in ["a&b changed from `tcp by tp_dst` to `udp` at", "all covers only part of the period", "  other "] {
        assert_has(&shown, text);
    }

    let report = run.flowme(&["report", "all", "--from", "1h", "--json"]).succeed().json()["reports"][0].take();
    let last = run.process.await_json(|answer| answer["query"] == "all" && window_end(answer) > window_end(&report));
    let past = run.flowme(&["watch", "all", "--json", "--since", "1h", "--no-follow"]).succeed().json_lines();
    assert_eq!(total(past.iter().find(|answer| answer["end"] == report["end"]).unwrap()), counts(&report));
    let after = ["watch", "all", "--json", "--since", last["start"].as_str().unwrap(), "--windows", "8"];
    let followed = run.flowme(&after).succeed().json_lines();
    assert!(followed[0] == last && followed.windows(2).all(|pair| pair[0]["end"] == pair[1]["start"]));
}

#[test]
fn a_bad_request_is_refused_with_what_to_write() {
    let demo = Running::start(&mut flowme(&["demo"]));
    for (args, message) in [
        ("--from soon", "`from` is not a time"),
        ("--month 2026-13", "write it like 2026-11"),
        ("--from today --tz Berlin", "such as Europe/Berlin"),
        ("--from today --step 10s", "whole number of minutes"),
        ("--from today --to yesterday", "not before its end"),
        ("nothing --from today", "no history of a query named nothing"),
    ] {
        assert_has(&demo.flowme(&["report"]).args(args.split(' ')).refuse(), message);
    }
    demo.client.get("/api/report?to=today").refused(400, "give the period");
    let nowhere = flowme(&["status", "--server", &format!("127.0.0.1:{}", free_port())]).finish();
    assert!(nowhere.status == Some(1) && nowhere.stderr.contains("cannot reach"), "{nowhere:?}");
}

#[test]
fn the_demo_starts_with_simulated_history_whose_rows_add_up() {
    let demo = Running::start(&mut flowme(&["demo"]));
    let period = ["report", "services", "--from", "yesterday", "--to", "today", "--step", "6h", "--tz", "+02:00"];
    let report = demo.flowme(&period).arg("--json").succeed().json()["reports"][0].take();
    assert_eq!((&report["versions"][0]["simulated"], &report["partial"]), (&json!(true), &json!(false)));
    assert_eq!(report["groups"][0]["key"], json!({"tp_dst": "443"}));
    let csv = demo.flowme(&period).arg("--csv").succeed().stdout;
    let rows = Vec::from_iter(csv.lines().skip(1).map(|row| Vec::from_iter(row.split(','))));
    assert_eq!(rows.iter().map(|row| row[4].parse::<u64>().unwrap()).sum::<u64>(), counts(&report).1);
    assert!(rows.len() == items(&report["steps"]).len() && rows[1][1].ends_with("T06:00:00+02:00"), "{csv}");
    let route = "/api/report?name=services&from=yesterday&to=today&step=6h&tz=%2B02:00&format=csv";
    assert_eq!(demo.client.get(route).text(), csv);
}

#[test]
fn an_index_that_is_lost_or_damaged_is_rebuilt_from_kafka() {
    let (broker, scratch) = (Broker::new(), Scratch::new());
    let ((capture, sent), index) = (traffic(&scratch), scratch.path("data/history.sqlite"));
    broker.add_query("all", "any");
    let serve = || Running::start(&mut broker.flowme(&["serve", "--data", &scratch.path("data")]));
    let mut server = serve();
    let _agent = broker.agent("edge", &[EDGE[0], EDGE[1], "--pcap", &capture]);
    server.await_report("all", sent);
    let damages: [&dyn Fn(); 3] = [
        &|| std::fs::remove_dir_all(scratch.path("data")).unwrap(),
        &|| ["", "-wal"].iter().for_each(|end| std::fs::write(format!("{index}{end}"), [0xff; 8192]).unwrap()),
        &|| rusqlite::Connection::open(&index).unwrap().execute_batch("DROP TABLE gaps").unwrap(),
    ];
    for damage in damages {
        server.process.end_with(Signal::TERM);
        damage();
        server = serve();
        server.await_report("all", sent);
    }
    let direct = broker.flowme(&["report", "--from", "1h", "--json"]).succeed().json();
    assert_eq!(counts(&direct["reports"][0]), sent);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn watch_starts_at_a_time_and_ends_at_the_present() {
    let broker = Broker::real();
    broker.add_query("all", "any");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let seen = [(); 5].map(|()| watch.await_json(|_| true));
    let past = ["watch", "--json", "--no-follow", "--since", seen[1]["end"].as_str().unwrap()];
    assert_eq!(broker.flowme(&past).succeed().json_lines()[..3], seen[2..]);
}
