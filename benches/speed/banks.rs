//! What banks save, and what choosing them costs.

use anyhow::{Result, ensure};

use crate::harness::{Bench, ENTRIES, FLOWME, QUERIES, WILDCARDS, corpus, json};
use crate::process::times;
use crate::report::Bound::AtMost;
use crate::report::{Table, count, ratio, share, target};

pub(crate) fn against_one_bank(bench: &Bench) -> Result<()> {
    let tables = [
        ("Benchmark", bench.table(ENTRIES, 1)?),
        ("ClassBench `acl1_10k`", corpus("classbench/acl1_10k.gz")?),
        ("Stanford `s1`", corpus("stanford-ovs-dumps/s1.rule")?),
    ];
    let mut figures = Table::new(&["Table", "Wildcards", ">1 bank", ">2", ">4", ">8", ">Increments", ">Time"]);
    let (mut shares, mut slowdowns) = (Vec::new(), Vec::new());
    for (name, table) in &tables {
        for wildcards in WILDCARDS {
            let queries = bench.queries(table, QUERIES, wildcards)?;
            let plan = |banks| [FLOWME, "plan", table, "--queries", &queries, "--banks", banks];
            let one = json(&[&plan("1")[1..], &["--trade-off"]].concat())?;
            ensure!(
                one["queries"] == json(&plan("4")[1..])?["queries"],
                "the answers differ between one bank and four"
            );

            let counters = [0, 1, 2, 3].map(|row| one["trade_off"][row]["counters"].as_u64().unwrap_or(0) as usize);
            let increments = one["trade_off"][2]["increments"].as_f64().unwrap_or(f64::NAN);
            let [with_one, with_four] = times(15, [&plan("1"), &plan("4")])?;
            let mut row = vec![(*name).to_owned(), wildcards.to_owned(), count(counters[0])];
            row.extend(counters[1..].iter().map(|&with_more| share(with_more, counters[0])));
            figures.row(row.into_iter().chain([format!("{increments:.1}"), ratio(with_four, with_one)]));
            shares.push(100.0 * counters[2] as f64 / counters[0] as f64);
            slowdowns.push(with_four / with_one);
        }
    }
    figures.publish("banks")?;
    target("Four banks, at 90% wildcards", &AtMost(30.0, "% of one bank's counters"), &shares[..1])?;
    target("Four banks, at 50% wildcards", &AtMost(48.0, "% of one bank's counters"), &shares[1..2])?;
    target("Planning four banks, at each rate", &AtMost(10.0, "× one bank"), &slowdowns[..WILDCARDS.len()])
}
