//! `flowme plan`, as a whole process. The floor has one thread, so both get one core.

use anyhow::{Result, ensure};

use crate::harness::{Bench, ENTRIES, FLOWME, QUERIES, WILDCARDS, planned};
use crate::process::{on_one_core, output, peak_memory, times};
use crate::report::Bound::AtMost;
use crate::report::{Table, count, ratio, target, time};

pub(crate) fn against_the_floor(bench: &Bench) -> Result<()> {
    let mut figures =
        Table::new(&["Wildcards", ">Floor", ">`plan`", ">`plan --batch 100`", ">Tuned floor", ">`plan` against that"]);
    let mut rounds = Vec::new();
    for wildcards in WILDCARDS {
        let (table, queries) = bench.workload(ENTRIES, QUERIES, wildcards)?;
        let plan = [FLOWME, "plan", &table, "--queries", &queries];
        let batched = [&plan[..], &["--batch", "100"]].concat();
        ensure!(planned(&table, &queries)?.1 == bench.grounds(&table, &queries)?, "the floor and the plan disagree");
        ensure!(output(&plan)? == output(&batched)?, "the plan differs in batches");

        let tuned = [&bench.floor, &table, &queries, "--tuned"];
        let round = on_one_core(|| times(101, [&tuned[..3], &plan, &batched, &tuned]))?;
        figures.row([wildcards.to_owned()].into_iter().chain(round.map(time)).chain([ratio(round[1], round[3])]));
        rounds.push(round);
    }
    figures.publish("plan")?;
    let ratios = |column: usize| Vec::from_iter(rounds.iter().map(|round| round[column] / round[0]));
    target("`plan` on one core, at 90%, 50% and 10% wildcards", &AtMost(2.0, "× the floor"), &ratios(1))?;
    target("The same with `--batch 100`", &AtMost(5.0, "× the floor"), &ratios(2))
}

pub(crate) fn at_scale(bench: &Bench) -> Result<()> {
    const SIZES: [(usize, usize); 5] =
        [(ENTRIES, QUERIES), (100_000, QUERIES), (1_000_000, QUERIES), (ENTRIES, 10_000), (ENTRIES, 100_000)];
    /// Each size that is ten times another, and that other.
    const TENFOLD: [(usize, usize); 4] = [(1, 0), (2, 1), (3, 0), (4, 3)];

    let files = SIZES.map(|(entries, queries)| bench.workload(entries, queries, "50%"));
    let files: Vec<_> = files.into_iter().collect::<Result<_>>()?;
    let plans: [_; 5] = std::array::from_fn(|size| [FLOWME, "plan", &files[size].0, "--queries", &files[size].1]);
    for ((table, queries), plan) in files.iter().zip(&plans) {
        let counters = count(bench.grounds(table, queries)?);
        let is_in_last_row =
            output(plan)?.trim_end().rsplit(' ').filter(|cell| !cell.is_empty()).nth(1) == Some(&counters);
        ensure!(is_in_last_row, "the floor and the plan disagree");
    }
    let times = times(9, plans.each_ref().map(|plan| &plan[..]))?;
    let memory: Vec<f64> = plans.iter().map(|plan| peak_memory(plan)).collect::<Result<_>>()?;

    let mut figures = Table::new(&[">Entries", ">Queries", ">Time", ">Peak memory"]);
    for (size, (entries, queries)) in SIZES.into_iter().enumerate() {
        figures.row([count(entries), count(queries), time(times[size]), format!("{:.0} MiB", memory[size])]);
    }
    figures.publish("scale")?;
    let growth = |figures: &[f64]| TENFOLD.map(|(larger, smaller)| figures[larger] / figures[smaller]);
    target(
        "Ten times the entries, twice, and ten times the queries, twice",
        &AtMost(12.0, "× the time"),
        &growth(&times),
    )?;
    target("The memory for the same", &AtMost(12.0, "× the memory"), &growth(&memory))
}
