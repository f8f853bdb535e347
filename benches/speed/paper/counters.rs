//! How many counters a table needs.

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::harness::{Bench, ENTRIES, QUERIES, WILDCARDS, corpus, planned};
use crate::plot::Plot;
use crate::report::{Table, count, share};

/// The size of the paper's fast counter memory.
const FAST_COUNTERS: usize = 8192;
/// Its figures for 1,000 queries at each of [`WILDCARDS`]. It only plots the second.
const IN_THE_PAPER: [Option<usize>; 3] = [Some(3555), None, Some(949)];

pub(crate) fn counters_against_queries(bench: &Bench) -> Result<()> {
    let table = bench.table(ENTRIES, 1)?;
    let mut plot = Plot { axes: ["Queries", "Counters"], lines: Vec::new(), marks: Vec::new() };
    let mut figures = Table::new(&[
        "Wildcards",
        ">100 queries",
        ">500",
        ">1,000",
        ">In the paper",
        ">Of one per entry",
        ">Of 8,192 fast counters",
    ]);
    for (wildcards, in_the_paper) in WILDCARDS.into_iter().zip(IN_THE_PAPER) {
        let mut points = vec![(0, 0)];
        for queries in (50..=QUERIES).step_by(50) {
            let file = bench.queries(&table, queries, wildcards)?;
            let counters = planned(&table, &file)?.1;
            ensure!(counters == bench.grounds(&table, &file)?, "the floor and the plan disagree");
            points.push((queries, counters));
        }
        let with = |queries| points.iter().find(|point| point.0 == queries).map_or(0, |point| point.1);
        let paper = in_the_paper.map_or("not given".to_owned(), count);
        let (some, all) = ([100, 500, QUERIES].map(with).map(count), with(QUERIES));
        figures.row([wildcards.to_owned()].into_iter().chain(some).chain([
            paper,
            share(all, ENTRIES),
            share(all, FAST_COUNTERS),
        ]));
        plot.lines
            .push((format!("{wildcards} wildcards"), points.iter().map(|&(x, y)| (x as f64, y as f64)).collect()));
        let mark = |counters: usize| (format!("The paper, at {wildcards}"), (QUERIES as f64, counters as f64));
        plot.marks.extend(in_the_paper.map(mark));
    }
    plot.lines
        .push(("One counter per entry".to_owned(), vec![(0.0, ENTRIES as f64), (QUERIES as f64, ENTRIES as f64)]));
    plot.publish("counters")?;
    figures.publish("counters")
}

pub(crate) fn counters_on_other_tables(bench: &Bench) -> Result<()> {
    let independent = bench.write("independent.flows", &independent_fields())?;
    let tables = [
        ("Stanford backbone, `s1`", corpus("stanford-ovs-dumps/s1.rule")?),
        ("Stanford backbone, `s2`", corpus("stanford-ovs-dumps/s2.rule")?),
        ("ClassBench `acl1_10k`", corpus("classbench/acl1_10k.gz")?),
        ("ClassBench `fw1_10k`", corpus("classbench/fw1_10k.gz")?),
        ("ClassBench `ipc1_10k`", corpus("classbench/ipc1_10k.gz")?),
        ("OpenStack Neutron, `br-int`", corpus("ovs-neutron-hotsos/openstack/ovs-ofctl_dump-flows_br-int")?),
        ("OpenStack with OpenDaylight", corpus("ovs-odl-netvirt/flow_dumps.2.txt")?),
        ("Independent fields", independent.clone()),
    ];
    let mut figures = Table::new(&["Table", ">Entries", ">Queries", ">90% wildcards", ">50%", ">10%"]);
    for (name, table) in tables {
        let entries = planned(&table, &bench.queries(&table, 1, "0%")?)?.0;
        // The paper has a query for every ten entries. A small table is also shown with as many queries as it has.
        let mut counts = vec![(entries / 10).min(QUERIES)];
        counts.extend((entries < QUERIES).then_some(QUERIES));
        for queries in counts {
            let mut row = vec![name.to_owned(), count(entries), count(queries)];
            for wildcards in WILDCARDS {
                let file = bench.queries(&table, queries, wildcards)?;
                let counters = planned(&table, &file)?.1;
                // The floor knows no masks, so it cannot check the real tables.
                ensure!(table != independent || counters == bench.grounds(&table, &file)?, "the floor disagrees");
                row.push(format!("{}, {}", count(counters), share(counters, entries)));
            }
            figures.row(row);
        }
    }
    figures.publish("tables")
}

/// Entries of twelve fields, each with one of four values that are equally likely.
fn independent_fields() -> String {
    let mut rng = Rng::with_seed(1);
    let mut entry =
        || String::from_iter((0..12).map(|field| format!("reg{field}={:#x},", rng.u8(1..=4)))) + "actions=drop\n";
    let mut entries = std::collections::BTreeSet::new();
    while entries.len() < ENTRIES {
        entries.insert(entry());
    }
    entries.into_iter().collect()
}
