//! `flowme plan`

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::harness::{Bench, FLOWME, output, times};

pub(crate) fn against_the_floor(bench: &Bench) -> Result<()> {
    let this = std::env::current_exe()?.display().to_string();
    println!("\n| Wildcards | Counters | Floor | `plan` | `plan --batch 100` |\n| --- | ---: | ---: | ---: | ---: |");
    for wildcards in ["90%", "50%", "10%"] {
        let (table, queries) = bench.workload(10_000, 1000, wildcards)?;
        let (floor, plan) = ([&this, "floor", &table, &queries], [FLOWME, "plan", &table, "--queries", &queries]);
        let planned: Value = serde_json::from_str(&output(&[&plan[..], &["--json"]].concat())?)?;
        let counters = planned["switches"][0]["counters"].as_array().map_or(0, Vec::len);
        ensure!(output(&floor)?.trim() == counters.to_string(), "the floor and the plan disagree");

        let [floor, whole, batched] = times(21, [&floor, &plan, &[&plan[..], &["--batch", "100"]].concat()])?;
        println!(
            "| {wildcards} | {counters} | {floor:.1} ms | {whole:.1} ms, {:.1}× | {batched:.1} ms, {:.1}× |",
            whole / floor,
            batched / floor
        );
    }
    Ok(())
}

pub(crate) fn at_scale(bench: &Bench) -> Result<()> {
    println!("\n| Entries | Queries | Time | Memory |\n| ---: | ---: | ---: | ---: |");
    for sizes in
        [[(10_000, 1000), (100_000, 1000), (1_000_000, 1000)], [(10_000, 1000), (10_000, 10_000), (10_000, 100_000)]]
    {
        let mut before = None;
        for (entries, count) in sizes {
            let (table, queries) = bench.workload(entries, count, "50%")?;
            let plan = [FLOWME, "plan", &table, "--queries", &queries];
            let ([time], memory) = (times(5, [&plan])?, bench.memory(&plan)?);
            match before.replace((time, memory)) {
                None => println!("| {entries} | {count} | {time:.0} ms | {memory:.0} MiB |"),
                Some(was) => println!(
                    "| {entries} | {count} | {time:.0} ms, {:.1}× | {memory:.0} MiB, {:.1}× |",
                    time / was.0,
                    memory / was.1
                ),
            }
        }
    }
    Ok(())
}
