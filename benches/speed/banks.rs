//! What four banks save, and what choosing them costs.

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::harness::{Bench, FLOWME, output, times};

pub(crate) fn against_one_bank(bench: &Bench) -> Result<()> {
    println!("\n| Table | Wildcards | 1 bank | 2 banks | 4 banks | 8 banks | Increments with 4 | Time with 4 |");
    println!("| --- | --- | ---: | ---: | ---: | ---: | ---: | ---: |");
    let mut tables = vec![("Benchmark", bench.workload(10_000, 1, "0%")?.0)];
    match std::env::var("FLOWME_CORPUS") {
        Ok(corpus) => tables.extend(
            [("ClassBench acl1", "classbench/acl1_10k.gz"), ("Stanford s1", "stanford-ovs-dumps/s1.rule")]
                .map(|(name, path)| (name, format!("{corpus}/{path}"))),
        ),
        Err(_) => eprintln!("FLOWME_CORPUS is not set, so the real tables are left out"),
    }
    for (name, table) in &tables {
        for wildcards in ["90%", "50%", "10%"] {
            let queries = bench.path("queries");
            output(&[
                FLOWME,
                "generate",
                "queries",
                "--flows",
                table,
                "--count",
                "1000",
                "--wildcards",
                wildcards,
                "--output",
                &queries,
            ])?;
            let plan = |banks| [FLOWME, "plan", table, "--queries", &queries, "--banks", banks];
            let json = |banks, more: &[&str]| {
                anyhow::Ok(serde_json::from_str::<Value>(&output(&[&plan(banks)[..], &["--json"], more].concat())?)?)
            };
            let one = json("1", &["--trade-off"])?;
            ensure!(one["queries"] == json("4", &[])?["queries"], "the answers differ between one bank and four");

            let figure = |row: usize, name| one["trade_off"][row][name].as_f64().unwrap_or(f64::NAN);
            let counters = |row| {
                format!("{}, {:.1}%", figure(row, "counters"), 100.0 * figure(row, "counters") / figure(0, "counters"))
            };
            let [with_one, with_four] = times(7, [&plan("1"), &plan("4")])?;
            let (shares, increments) = ([1, 2, 3].map(counters).join(" | "), figure(2, "increments"));
            println!(
                "| {name} | {wildcards} | {} | {shares} | {increments:.1} | {:.1}× |",
                figure(0, "counters"),
                with_four / with_one
            );
        }
    }
    Ok(())
}
