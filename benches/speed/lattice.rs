//! `flowme lattice` and the lattice dataflow, against one batch run of pyfim.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use differential_dataflow::input::Input;
use flowme_dataflows::lattice::{Options, lattice};
use flowme_model::record::{LiveQuery, QueryId, QuerySpec};
use flowme_model::{Moment, SwitchName, read_queries, read_tables};
use serde_json::Value;
use timely::dataflow::ProbeHandle;

use crate::harness::{Bench, FLOWME, median, output, times};

pub(crate) fn against_pyfim(bench: &Bench) -> Result<()> {
    let (table, queries) = bench.workload(10_000, 1000, "90%")?;
    println!("\n| Work | Concepts | pyfim | FlowME | Ratio |\n| --- | ---: | ---: | ---: | ---: |");
    let row = |work: &str, concepts: u64, peer: f64, time: f64| {
        println!("| {work} | {concepts} | {peer:.0} ms | {time:.0} ms | {:.2}× |", time / peer)
    };

    let (concepts, peer) = pyfim(&table)?;
    let [listed, batched] = times(
        7,
        [
            &[FLOWME, "lattice", &table, "--no-edges"],
            &[FLOWME, "lattice", &table, "--queries", &queries, "--batch", "100"],
        ],
    )?;
    row("Benchmark table, `--no-edges`", concepts, peer, listed);
    row("Benchmark table, `--batch 100`, with edges and roles", concepts, peer, batched);
    let rounds: Vec<[f64; 2]> = (0..5).map(|_| add_and_remove(&table, &queries)).collect::<Result<_>>()?;
    for (phase, work) in
        ["The same additions, in the dataflow alone", "Removing them again, in batches of 100"].iter().enumerate()
    {
        row(work, concepts, peer, median(rounds.iter().map(|round| round[phase]).collect()));
    }

    let Some(corpus) = std::env::var_os("FLOWME_CORPUS") else {
        println!("\nMushroom and chess are left out: FLOWME_CORPUS is not set.");
        return Ok(());
    };
    let data = |name: &str| format!("{}/mushroom/{name}.dat.gz", corpus.display());
    let mushroom = bench.path("mushroom.dat");
    std::fs::write(&mushroom, output(&["gzip", "--decompress", "--stdout", &data("mushroom")])?)?;
    let (concepts, peer) = pyfim(&mushroom)?;
    let [listed, ordered] = times(5, [&[FLOWME, "lattice", &mushroom, "--no-edges"], &[FLOWME, "lattice", &mushroom]])?;
    row("Mushroom, `--no-edges`", concepts, peer, listed);
    row("Mushroom, with edges", concepts, peer, ordered);

    // It is refused, so the status is turned round.
    let refusal = ["sh", "-c", "! \"$@\"", "sh", FLOWME, "lattice", &data("chess")];
    println!("\nChess is refused after {:.0} ms, in {:.0} MiB.", times(5, [&refusal])?[0], bench.memory(&refusal)?);
    Ok(())
}

/// The number of concepts, on which both must agree, and pyfim's time.
fn pyfim(file: &str) -> Result<(u64, f64)> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/speed/pyfim.py");
    let printed = output(&["python3", script, file]).context("this benchmark needs `pip install pyfim==6.28`")?;
    let (sets, time) = printed.trim().split_once(' ').context("pyfim printed no figures")?;
    let summary: Value = serde_json::from_str(&output(&[FLOWME, "lattice", file, "--no-edges", "--json"])?)?;
    // pyfim leaves out the top and the bottom.
    let concepts = sets.parse::<u64>()? + 2;
    ensure!(summary["concepts"] == concepts, "pyfim has {concepts} concepts, and FlowME {summary}");
    Ok((concepts, time.parse()?))
}

/// The milliseconds to add a table in batches of 100, and to remove it again.
fn add_and_remove(table: &str, queries: &str) -> Result<[f64; 2]> {
    let rows = read_tables(&std::fs::read_to_string(table)?).tables.remove(0).rows;
    let (queries, switch): (_, SwitchName) = (read_queries(&std::fs::read_to_string(queries)?)?, "s".parse()?);
    Ok(timely::execute_directly(move |worker| {
        let probe = ProbeHandle::new();
        let mut input = worker.dataflow(|scope| {
            let live = (0..).zip(queries).map(|(id, line)| {
                LiveQuery::new(QueryId::new(id), line.name, Moment::default(), QuerySpec::new(line.query))
            });
            let (input, entries) = scope.new_collection();
            // Each step runs every operator, and the grounds come last.
            lattice(entries, scope.new_collection_from(live).1, scope.new_collection().1, Options::default())
                .grounds
                .probe_with(&probe);
            input
        });
        [1, -1].map(|change| {
            let start = Instant::now();
            for batch in rows.chunks(100) {
                batch.iter().for_each(|row| input.update((switch.clone(), row.entry.clone()), change));
                input.advance_to(input.time() + 1);
                input.flush();
                worker.step_while(|| probe.less_than(input.time()));
            }
            start.elapsed().as_secs_f64() * 1000.0
        })
    }))
}
