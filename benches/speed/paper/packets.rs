//! What a packet costs the simulated switch.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::harness::{Bench, ENTRIES, FLOWME, QUERIES, median, percentile};
use crate::process::Running;
use crate::report::{Table, time};

const ROUNDS: usize = 15;
const PLAYS: usize = 20;
const PACKETS: usize = PLAYS * ENTRIES;

pub(crate) fn cost_per_packet(bench: &Bench) -> Result<()> {
    // One of these queries is `any`. As many that want nothing give the rest of the process as much to do.
    let (table, all) = bench.workload(ENTRIES, QUERIES, "90%")?;
    let none = bench.write("none.queries", &std::fs::read_to_string(&all)?.replace('\n', ",not any\n"))?;
    let capture = bench.traffic(&table, ENTRIES)?;
    let cases = [
        ("Uncounted", &none, "1", 0),
        ("On one counter", &all, "1", PACKETS),
        ("On four, with `--banks 4`", &all, "4", PACKETS),
    ];

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let round = cases.iter().map(|&(_, queries, banks, counted)| {
            play(&["--flows", &table, "--pcap", &capture, "--queries", queries, "--banks", banks], counted)
        });
        rounds.push(round.collect::<Result<Vec<f64>>>()?);
    }

    let mut figures = Table::new(&["Entry", ">Time for a packet", ">More than uncounted", ">Its quartiles"]);
    for (case, (name, ..)) in cases.iter().enumerate() {
        let more = |percent| percentile(rounds.iter().map(|round| 1e6 * (round[case] - round[0])), percent);
        let more = [format!("{:.0} ns", more(50)), format!("{:.0} to {:.0} ns", more(25), more(75))];
        let row = [(*name).to_owned(), time(median(rounds.iter().map(|round| round[case])))];
        figures.row(row.into_iter().chain(if case > 0 { more } else { Default::default() }));
    }
    figures.publish("packets")
}

/// The milliseconds for each packet. The largest total must come to `counted`.
fn play(flags: &[&str], counted: usize) -> Result<f64> {
    let run = [FLOWME, "run", "--json", "--log=debug", "--repeat", &PLAYS.to_string()];
    let run = Running::start(&[&run[..], flags].concat())?;
    let line = run.await_log("played packets")?;
    let seconds: f64 = line.rsplit_once("seconds=").context("the log gives no time")?.1.parse()?;
    let largest = |answers: Vec<Value>| answers.iter().filter_map(|answer| answer["total_packets"].as_u64()).max();
    // The run ends after its last window, and then this fails.
    while largest(run.complete_window(QUERIES)?) != Some(counted as u64) {}
    Ok(1000.0 * seconds / PACKETS as f64)
}
