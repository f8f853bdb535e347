//! What a packet costs the simulated switch.

use anyhow::{Context, Result};

use crate::harness::{Bench, ENTRIES, FLOWME, QUERIES, median, percentile};
use crate::process::Running;
use crate::report::{Table, time};

const ROUNDS: usize = 31;
const PLAYS: usize = 20;

pub(crate) fn cost_per_packet(bench: &Bench) -> Result<()> {
    let (table, queries) = bench.workload(ENTRIES, QUERIES, "90%")?;
    let capture = bench.traffic(&table, ENTRIES)?;
    let none = bench.write("none.queries", "none: not any\n")?;
    // One of these queries is `any`, so every entry is counted.
    let cases = [
        ("No query wants the entry", &none, "1"),
        ("One counter", &queries, "1"),
        ("Four counters, with `--banks 4`", &queries, "4"),
    ];

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let round = cases.iter().map(|(_, file, banks)| {
            let (packets, answers) = if *file == &none { (0, 1) } else { (ENTRIES * PLAYS, QUERIES) };
            let run = [
                "run",
                "--json",
                "--log=debug",
                "--lattice=none",
                "--interval=50ms",
                "--flows",
                &table,
                "--pcap",
                &capture,
            ];
            let run = Running::start(
                &[&[FLOWME], &run[..], &["--repeat", &PLAYS.to_string(), "--queries", file, "--banks", banks]].concat(),
            )?;
            let line = run.await_log("played packets")?;
            let seconds: f64 = line.rsplit_once("seconds=").context("the log gives no time")?.1.parse()?;
            let most = || {
                anyhow::Ok(
                    run.complete_window(answers)?.iter().filter_map(|answer| answer["total_packets"].as_u64()).max(),
                )
            };
            while most()? != Some(packets as u64) {}
            Ok(1000.0 * seconds / (ENTRIES * PLAYS) as f64)
        });
        rounds.push(round.collect::<Result<Vec<f64>>>()?);
    }

    let mut figures = Table::new(&["Entry", ">Time for a packet", ">More than uncounted: median", ">Quartiles"]);
    for (case, (name, ..)) in cases.iter().enumerate() {
        let more = |percent| percentile(rounds.iter().map(|round| 1e6 * (round[case] - round[0])), percent);
        let mut row =
            [(*name).to_owned(), time(median(rounds.iter().map(|round| round[case]))), String::new(), String::new()];
        if case > 0 {
            (row[2], row[3]) = (format!("{:.0} ns", more(50)), format!("{:.0} to {:.0} ns", more(25), more(75)));
        }
        figures.row(row);
    }
    figures.publish("packets")
}
