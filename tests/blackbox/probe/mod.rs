//! Probes, against tcpdump on the packets that were sent. The conformance suite has more random cases.

mod captures;
mod filters;
mod forwarding;
mod interfaces;
mod open_vswitch;
mod ovn;

use flowme_testkit::process::Process;
use flowme_testkit::total;
use serde_json::{Value, json};

/// A first plan that comes later than the grace leaves a gap, and a busy machine may stall for longer than the default.
const RUN: [&str; 8] = ["run", "--json", "--interval", "100ms", "--grace", "15s", "--listen", "none"];

/// Checks that each query's total is exact and is what tcpdump found, which is not nothing. Prints both as a table.
#[track_caller]
fn compare(watch: &mut Process, questions: impl IntoIterator<Item = (&'static str, String, (u64, u64))>) {
    println!(
        "| Query | tcpdump's filter | Packets | Bytes | FlowME's packets | FlowME's bytes |\n|---|---|--:|--:|--:|--:|"
    );
    for (query, filter, expected) in questions {
        let answer = watch.await_complete(query);
        let found = total(&answer);
        println!("| `{query}` | `{filter}` | {} | {} | {} | {} |", expected.0, expected.1, found.0, found.1);
        assert_eq!((found, verdict(&answer)), (expected, exact()), "{query}");
        assert!(expected.0 > 0, "{query} had no traffic");
    }
}

/// An answer's `exact`, `caveats` and `gaps`.
fn verdict(answer: &Value) -> Value {
    json!([answer["exact"], answer["caveats"], answer["gaps"]])
}

fn exact() -> Value {
    json!([true, [], 0])
}
