//! `lattice`, and the lattices that a server keeps.

use std::collections::BTreeMap;

use flowme_testkit::kafka::{Broker, INTERVAL};
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, Scratch, assert_has, corpus, flowme, items};
use serde_json::{Value, json};

const PAPER: [&str; 3] = ["examples/paper.flows", "--queries", "examples/paper.queries"];

fn lattice(subject: &[&str], flags: &[&str]) -> Value {
    flowme(&["lattice", "--json"]).args(subject).args(flags).succeed().json()
}

fn written(subject: &[&str], ending: &str, flags: &[&str]) -> String {
    let scratch = Scratch::new();
    let file = scratch.path(ending);
    lattice(subject, &[flags, &["--output", &file]].concat());
    std::fs::read_to_string(file).unwrap()
}

#[test]
fn the_papers_example_has_the_papers_figures_however_it_is_fed() {
    for flags in [&[][..], &["--batch", "1"], &["--batch", "3", "--workers", "3"]] {
        assert_eq!(
            lattice(&PAPER, flags),
            json!({"entries": 8, "concepts": 19, "edges": 31, "targets": 4, "projections": 8, "grounds": 7})
        );
        assert_eq!(
            lattice(&PAPER, &[flags, &["--no-edges"]].concat()),
            json!({"entries": 8, "concepts": 19, "targets": 4, "grounds": 7})
        );
        assert_eq!(written(&PAPER, "l.json", flags), written(&PAPER, "l.json", &[]));
    }
}

#[test]
fn the_json_has_each_concepts_roles_with_or_without_edges() {
    for flags in [&[][..], &["--no-edges"], &["--reduced"]] {
        let file: Value = serde_json::from_str(&written(&PAPER, "l.json", flags)).unwrap();
        let target =
            items(&file["concepts"]).iter().find(|concept| concept["target_of"] == json!(["q3", "q5"])).unwrap();
        assert_eq!(target["intent"], json!(["dl_type=0x0800", "in_port=1", "nw_src=10.0.0.0/8"]));
        assert_eq!(
            json!([target["extent_size"], target["query_vector"], target["ground"]]),
            json!([4, ["q3", "q5"], true])
        );
        assert_eq!(file["edges"].is_null(), flags == ["--no-edges"]);
    }
}

#[test]
fn a_picture_shows_every_concept_and_edge_or_says_what_it_leaves_out() {
    let svg = written(&PAPER, "l.svg", &[]);
    assert_eq!([r#"class="concept""#, r#"class="edge""#].map(|part| svg.matches(part).count()), [19, 31]);
    assert_eq!(svg, include_str!("../../docs/paper.svg"), "the picture in the docs is out of date");
    assert_eq!(written(&PAPER, "l.dot", &[]).matches(" -> ").count(), 31);
    assert_has(&written(&PAPER, "l.svg", &["--min-entries", "4"]), "19 concepts; cut to the 4 with at least 4 entries");
    assert_has(&written(&PAPER, "l.dot", &["--reduced"]), "reduced to targets and grounds, 7 concepts");

    let scratch = Scratch::new();
    assert_has(&written(&[&scratch.generated("big", &["flows", "--count", "200"])], "l.svg", &[]), "; cut to the ");
    let svg = written(&[PAPER[0], "--queries", &scratch.file("q", "<script>&: tcp")], "l.svg", &[]);
    assert!(svg.contains("&lt;script&gt;&amp;") && !svg.contains("<script>"));
}

#[test]
fn the_reduced_structure_needs_no_budget_and_says_why() {
    assert_has(
        &flowme(&["lattice", "--concept-budget", "18"]).args(PAPER).refuse(),
        "more than the budget of 18 concepts",
    );
    let reduced = lattice(&PAPER, &["--reduced", "--concept-budget", "1"]);
    assert_eq!(reduced, json!({"entries": 8, "concepts": 7, "edges": 7, "targets": 4, "grounds": 7}));

    let why = |first, second| flowme(&["lattice", "--why", first, second]).args(PAPER).succeed().stdout;
    assert_has(&why("6", "f7"), "They share a counter of 2 entries: both satisfy q1, and no other query.");
    assert_has(
        &why("0", "in_port=1,nw_src=10/8,nw_dst=132.208.130.1"),
        "They do not share a counter.\nOnly f0 satisfies q4.",
    );
    assert_has(&flowme(&["lattice", "--why", "0", "8"]).args(PAPER).refuse(), "there is no entry 8");
}

#[test]
fn fimi_and_burmeister_contexts_are_read() {
    let scratch = Scratch::new();
    let figures = |name, text| {
        let summary = lattice(&[&scratch.file(name, text)], &[]);
        json!([summary["entries"], summary["concepts"], summary["edges"]])
    };
    // Three objects that each lack another attribute make a cube.
    assert_eq!(figures("cube.dat", "1 2 \n2 3\n\n3 1\n1 2\n"), json!([4, 8, 12]));
    assert_eq!(figures("cube.cxt", "B\n\n3\n3\n\na\nb\nc\nx\ny\nz\nXX.\n.XX\nX.X\n"), json!([3, 8, 12]));
    assert_eq!(figures("unused.cxt", "B\n1\n1\n2\n\no\nhas\nlacks\nX.\n"), json!([1, 2, 1]));
    assert_has(&written(&[&scratch.path("unused.cxt")], "l.json", &[]), r#""intent":["has","lacks"]"#);
    assert_has(
        &flowme(&["lattice", &scratch.file("bad.dat", "1 2\n3 x")]).refuse(),
        "line 2: `x` is not an item's number",
    );
    assert_has(
        &flowme(&["lattice", &scratch.file("bad.cxt", "B\n\n1\n2\n\no\na\nb\nX?\n")]).refuse(),
        "line 9: expected a row of 2 marks",
    );
}

/// How many facts of each kind the concepts topic adds up to, for a switch.
fn published(broker: &Broker, switch: &str) -> Value {
    let mut facts: BTreeMap<(String, String), i64> = BTreeMap::new();
    for (_, value) in broker.records("concepts").into_iter().filter(|record| record.0 == switch) {
        let mut fact: Value = serde_json::from_slice(&value.unwrap()).unwrap();
        let change = fact["change"].take().as_i64().unwrap();
        *facts.entry((fact["kind"].as_str().unwrap().to_owned(), fact.to_string())).or_default() += change;
    }
    let of_kind = |kind| facts.iter().filter(|(fact, count)| fact.0 == kind && **count != 0).count();
    json!(["concept", "edge", "target", "projection", "ground"].map(of_kind))
}

#[test]
fn a_server_keeps_and_publishes_the_selected_lattices_while_they_fit() {
    let broker = Broker::new();
    let queries = include_str!("../../examples/paper.queries").lines().filter_map(|line| line.split_once(": "));
    queries.for_each(|(name, query)| broker.add_query(name, query));
    let flags = [
        "serve",
        "--interval",
        INTERVAL,
        "--publish-concepts",
        "--concept-budget",
        "23",
        "--lattice",
        "switch.role=edge",
    ];
    let (server, mut watch) = (Process::start(&mut broker.flowme(&flags)), broker.watch());
    let agents = [("a", "role=edge"), ("b", "role=core")]
        .map(|(name, label)| broker.agent(name, &["--flows", PAPER[0], "--label", label]));
    agents.iter().for_each(|agent| drop(agent.await_log("counting")));
    let becomes = |figures: Value| eventually(|| (published(&broker, "a") == figures).then_some(()));
    becomes(json!([19, 31, 5, 8, 7]));
    assert_eq!(broker.flowme(&["lattice", "--json", "--switch", "b"]).succeed().json(), lattice(&PAPER, &[]));

    let flow = |flow| Some(json!({"switch": "a", "flow": flow}).to_string());
    broker.produce("flows", "a/f8", flow("ip,in_port=2,nw_src=10/8,nw_dst=132.208.130.1").as_deref());
    becomes(json!([23, 39, 5, 9, 8]));
    broker.produce("flows", "a/more", flow("arp").as_deref());
    server.await_log("more than the budget of 23 concepts");
    becomes(json!([0, 0, 0, 0, 0]));
    watch.await_complete("q1");
    ["a/more", "a/f8"].iter().for_each(|key| broker.produce("flows", key, None));
    server.await_log("fits the budget again");
    becomes(json!([19, 31, 5, 8, 7]));

    broker.flowme(&["query", "remove", "q2"]).succeed();
    eventually(|| (published(&broker, "a") != json!([19, 31, 5, 8, 7])).then_some(()));
    broker.add_query("again", "in_port=2,nw_src=132.208.130.0,nw_dst=10/8");
    becomes(json!([19, 31, 5, 8, 7]));
    assert_eq!(published(&broker, "b"), json!([0, 0, 0, 0, 0]));
}

#[test]
#[ignore = "needs FLOWME_CORPUS"]
fn corpus_mushroom_has_its_known_concepts_in_one_batch_or_many_and_chess_is_refused() {
    let mushroom = [&corpus("mushroom/mushroom.dat.gz")[..]];
    assert_eq!(lattice(&mushroom, &["--no-edges"])["concepts"], 238_710);
    let whole = lattice(&mushroom, &[]);
    assert_eq!((&whole["concepts"], lattice(&mushroom, &["--batch", "500"])), (&json!(238_710), whole.clone()));
    for flags in [&[][..], &["--no-edges"], &["--batch", "10"]] {
        assert_has(
            &flowme(&["lattice", &corpus("mushroom/chess.dat.gz")]).args(flags).refuse(),
            "more than the budget of 1,000,000 concepts",
        );
    }
}
