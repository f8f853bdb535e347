//! `run --data`.

use flowme_testkit::kafka::INTERVAL;
use flowme_testkit::nft::Nftables;
use flowme_testkit::{Finish, ROOT, Scratch, assert_has, flowme, total};
use rustix::process::Signal;
use serde_json::json;

use super::{Running, counts};
use crate::cluster::{EDGE, traffic};

#[test]
fn queries_totals_and_history_outlast_the_process_and_a_second_one_is_refused() {
    let scratch = Scratch::new();
    let ((capture, (packets, bytes)), data) = (traffic(&scratch), scratch.path("new/data"));
    let play = |more: &[&str]| {
        let mut run = flowme(&["run", "--json", "--interval", INTERVAL, "--listen", "none", "--pcap", &capture]);
        run.args(EDGE).args(more).succeed()
    };
    assert_eq!(play(&["--query", "all: any"]).stderr.matches("Nothing is kept").count(), 1);
    let [first, second] = [play(&["--data", &data, "--query", "all: any"]), play(&["--data", &data])];
    assert!(!first.stderr.contains("Nothing is kept"));
    assert_eq!(first.last_answer("all")["since"], second.last_answer("all")["since"]);
    assert_eq!(total(&second.last_answer("all")), (2 * packets, 2 * bytes));

    let run = Running::start(flowme(&["run", "--data", &data]).args(EDGE));
    run.await_report("all", (2 * packets, 2 * bytes));
    let rival = flowme(&["run", "--data", &data]).args(EDGE).finish();
    assert!(rival.status == Some(1) && rival.stderr.contains("in use by another FlowME process"), "{rival:?}");
}

/// The files are those of a release. They must open in every later one: never regenerate them.
#[test]
fn a_folder_with_the_first_schemas_opens_whole() {
    for files in [&["topics.sqlite", "history.sqlite"][..], &["topics.sqlite"]] {
        let scratch = Scratch::new();
        for file in files {
            std::fs::copy(format!("{ROOT}/tests/blackbox/history/schema-1/{file}"), scratch.path(file)).unwrap();
        }
        let keep = ["--keep-minutes", "99999d", "--keep-hours", "99999d"];
        let mut run = Running::start(flowme(&["run", "--data", &scratch.path("")]).args(EDGE).args(keep));
        assert_eq!(total(&run.process.await_complete("all")), (400, 286_492));
        let report = run.await_report("all", (400, 286_492));
        assert_eq!(counts(&report["switches"]["edge"]), (400, 286_492));
        assert_eq!(report["groups"][0]["key"], json!({"nw_proto": "6"}));
        assert!(!std::fs::exists(scratch.path("history.sqlite.old")).unwrap());
    }
}

#[test]
#[ignore = "needs nftables"]
fn totals_and_history_are_exact_across_kills() {
    let (host, scratch) = (Nftables::start(), Scratch::new());
    host.add_rule(53);
    let start = || {
        let mut run =
            flowme(&["run", "--data", &scratch.path(""), "--interface", "lo", "--query", "q: in_port=lo,udp"]);
        Running::start(host.point(run.args(["--grace", "15s"])))
    };
    let (mut run, mut sent) = (start(), 0);
    run.process.await_complete("q");
    for round in 0..6 {
        sent += host.send(53, 50, 100).0;
        std::thread::sleep(std::time::Duration::from_millis(47 * round));
        run.process.end_with(Signal::KILL);
        sent += host.send(53, 7, 100).0;
        run = start();
    }
    let (answer, frames) = (run.process.await_complete("q"), (sent, sent * (14 + 20 + 8 + 100)));
    assert_eq!((total(&answer), &answer["exact"]), (frames, &json!(true)));
    assert_eq!(run.await_report("q", frames)["exact"], true);
}

#[test]
#[ignore = "needs user namespaces"]
fn a_full_disk_is_named_and_loses_nothing_that_was_stored() {
    let scratch = Scratch::new();
    let script = r#"mount -t tmpfs -o size=2m none "$1"; data=$1; capture=$2
        run() { "$0" run --json --data "$data" --interval 50ms --listen none --flows examples/edge.flows "$@"; }
        run --query 'all: any' --pcap "$capture" --repeat 0 --rate 1000 && exit 9
        mount -o remount,size=64m "$data"
        run --pcap "$capture""#;
    std::fs::create_dir(scratch.path("disk")).unwrap();
    let mut shell = std::process::Command::new("unshare");
    shell.args(["-Urm", "sh", "-c", script, env!("CARGO_BIN_EXE_flowme")]);
    let ended = shell.args([scratch.path("disk"), traffic(&scratch).0]).succeed();
    assert_has(&ended.stderr, "topics.sqlite: database or disk is full; what was stored is safe");
    let answers = ended.json_lines();
    assert!(answers.windows(2).all(|pair| pair[0]["since"] == pair[1]["since"] && total(&pair[0]) <= total(&pair[1])));
    assert!(total(&ended.last_answer("all")).0 > 200);
}

#[test]
fn an_index_that_is_ahead_of_a_restored_backup_is_made_anew() {
    let scratch = Scratch::new();
    for file in ["topics.sqlite", "history.sqlite"] {
        std::fs::copy(format!("{ROOT}/tests/blackbox/history/schema-1/{file}"), scratch.path(file)).unwrap();
    }
    let index = rusqlite::Connection::open(scratch.path("history.sqlite")).unwrap();
    index.execute_batch("UPDATE progress SET next_offset = 1000000; UPDATE hours SET packets = 2 * packets").unwrap();
    drop(index);
    let keep = ["--keep-minutes", "99999d", "--keep-hours", "99999d"];
    Running::start(flowme(&["run", "--data", &scratch.path("")]).args(EDGE).args(keep))
        .await_report("all", (400, 286_492));
    assert!(std::fs::exists(scratch.path("history.sqlite.old")).unwrap());
}
