//! `flowme lattice` and the lattice dataflow, against one batch run of pyfim. That has one thread, so both get one core.

use anyhow::{Context, Result, ensure};
use differential_dataflow::input::Input;
use flowme_dataflows::lattice::{Options, lattice};
use flowme_model::SwitchName;
use timely::dataflow::ProbeHandle;

use crate::harness::{Bench, ENTRIES, FLOWME, QUERIES, ROOT, corpus, entries_in, json, median, queries_in, timed};
use crate::process::{on_one_core, output, peak_memory, times};
use crate::report::Bound::AtMost;
use crate::report::{Table, count, section, target, time};

/// The paper adds entries so many at a time.
pub(crate) const BATCH: usize = 100;

pub(crate) fn against_pyfim(bench: &Bench) -> Result<()> {
    let (table, queries) = bench.workload(ENTRIES, QUERIES, "90%")?;
    let unpacked = output(&["gzip", "--decompress", "--stdout", &corpus("mushroom/mushroom.dat.gz")?])?;
    let mushroom = bench.write("mushroom.dat", &unpacked)?;

    let (on_table, on_mushroom) = (Peer::on(&table)?, Peer::on(&mushroom)?);
    let [listed, batched, mushroom_listed, mushroom_ordered] = on_one_core(|| {
        times(
            5,
            [
                &[FLOWME, "lattice", &table, "--no-edges"],
                &[FLOWME, "lattice", &table, "--queries", &queries, "--batch", &BATCH.to_string()],
                &[FLOWME, "lattice", &mushroom, "--no-edges"],
                &[FLOWME, "lattice", &mushroom],
            ],
        )
    })?;
    let rounds: Vec<_> = (0..5).map(|_| add_and_remove(&table, &queries)).collect::<Result<_>>()?;
    let [added, removed] = [0, 1].map(|phase| median(rounds.iter().map(|round| round[phase].iter().sum())));

    let mut figures = Table::new(&["Work", ">Concepts", ">pyfim", ">FlowME"]);
    for (work, peer, took) in [
        ("Benchmark table, `--no-edges`", &on_table, listed),
        ("Benchmark table, `--batch 100`, with edges and the roles of 1,000 queries", &on_table, batched),
        ("The same additions, in the dataflow alone", &on_table, added),
        ("Removing them again in batches of 100, in the dataflow alone", &on_table, removed),
        ("Mushroom, `--no-edges`", &on_mushroom, mushroom_listed),
        ("Mushroom, with edges", &on_mushroom, mushroom_ordered),
    ] {
        figures.row([work.to_owned(), count(peer.concepts), time(peer.time), time(took)]);
    }
    figures.publish("lattice")?;

    // It is refused, so the status is turned round.
    let refusal = ["sh", "-c", "! \"$@\"", "sh", FLOWME, "lattice", &corpus("mushroom/chess.dat.gz")?];
    let complaint = std::process::Command::new(FLOWME).args(&refusal[5..]).output()?.stderr;
    ensure!(String::from_utf8_lossy(&complaint).contains("budget"), "chess fails for another cause than the budget");
    let (took, memory) = (time(times(5, [&refusal])?[0]), peak_memory(&refusal)?);
    section(
        "chess",
        &format!("Chess has far more concepts than the budget, and is refused after {took} in {memory:.0} MiB.\n"),
    )?;

    let without_edges = [listed / on_table.time, mushroom_listed / on_mushroom.time];
    target("A lattice without edges: benchmark table, mushroom", &AtMost(1.0, "× pyfim"), &without_edges)?;
    target("A lattice in batches of 100, with edges and roles", &AtMost(10.0, "× pyfim"), &[batched / on_table.time])?;
    target("Removing its entries again", &AtMost(2.0, "× adding them"), &[removed / added])
}

/// pyfim on one file.
struct Peer {
    /// FlowME finds as many.
    concepts: usize,
    time: f64,
}

impl Peer {
    fn on(file: &str) -> Result<Self> {
        let script = format!("{ROOT}/benches/speed/pyfim.py");
        let printed = output(&["python3", &script, file]).context("this part needs `pip install pyfim==6.28`")?;
        let (sets, time) = printed.trim().split_once(' ').context("pyfim printed no figures")?;
        let summary = json(&["lattice", file, "--no-edges"])?;
        // pyfim leaves out the top and the bottom.
        let concepts = sets.parse::<usize>()? + 2;
        ensure!(summary["concepts"] == concepts, "pyfim has {concepts} concepts, and FlowME {summary}");
        Ok(Self { concepts, time: time.parse()? })
    }
}

/// The milliseconds of each step that adds a batch of a table's entries, and of each that removes one again.
pub(crate) fn add_and_remove(table: &str, queries: &str) -> Result<[Vec<f64>; 2]> {
    let (entries, queries, switch) = (entries_in(table)?, queries_in(queries)?, "s".parse::<SwitchName>()?);
    Ok(timely::execute_directly(move |worker| {
        let probe = ProbeHandle::new();
        let mut input = worker.dataflow(|scope| {
            let (input, entries) = scope.new_collection();
            // Each step runs every operator, and the grounds come last.
            lattice(entries, scope.new_collection_from(queries).1, scope.new_collection().1, Options::default())
                .grounds
                .probe_with(&probe);
            input
        });
        [1, -1].map(|change| {
            let mut step = |batch: &[_]| {
                batch.iter().cloned().for_each(|entry| input.update((switch.clone(), entry), change));
                input.advance_to(input.time() + 1);
                input.flush();
                worker.step_while(|| probe.less_than(input.time()));
            };
            entries.chunks(BATCH).map(|batch| timed(|| step(batch)).1).collect()
        })
    }))
}
