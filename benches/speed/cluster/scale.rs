//! Fleets with agents and traffic: ten thousand small switches, and the delay that checkpoints add.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use flowme_common::clock;
use flowme_model::record::Answer;
use flowme_model::{Counts, Moment, SwitchName};

use super::site::Site;
use crate::harness::{Bench, ENTRIES, FLOWME, QUERIES, median};
use crate::process::{Memory, Running, output};
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Table, count, target, time};

const SWITCHES: usize = 10_000;
const AGENTS: usize = 10;
const SECONDS: usize = 300;

/// Agents whose switches all have this table. It returns once all count.
pub(super) fn agents(
    site: &Site,
    bench: &Bench,
    table: &str,
    (agents, each): (usize, usize),
    flags: &[&str],
) -> Result<Vec<Running>> {
    let folder = tempfile::tempdir_in(bench.path(""))?.keep();
    let tables = Vec::from_iter((0..each).map(|switch| folder.join(switch.to_string()).display().to_string()));
    tables.iter().try_for_each(|link| std::fs::hard_link(table, link))?;
    let start = |agent| {
        let name = format!("--switch=host{agent}");
        let agent = site.spawn(&Vec::from_iter(
            ["agent", &name, "--flows"]
                .into_iter()
                .chain(tables.iter().map(String::as_str))
                .chain(flags.iter().copied()),
        ))?;
        (0..each).try_for_each(|_| agent.await_log("counting").map(drop)).map(|()| agent)
    };
    (0..agents).map(start).collect()
}

/// The seconds that the server has used, and those of all agents.
pub(super) fn processor_times(server: &Running, agents: &[Running]) -> Result<[f64; 2]> {
    Ok([server.processor_time()?, agents.iter().map(Running::processor_time).sum::<Result<_>>()?])
}

pub(crate) fn ten_thousand_switches(bench: &Bench) -> Result<()> {
    let (table, queries) = bench.workload(100, QUERIES, "50%")?;
    // Each switch gets a packet a second, for long enough that the first is still at it five minutes after the last starts.
    let capture = bench.traffic(&table, SECONDS + 120)?;
    let alone = output(&[
        FLOWME,
        "run",
        "--json",
        "--listen=none",
        "--flows",
        &table,
        "--pcap",
        &capture,
        "--queries",
        &queries,
        "--query=all: any",
    ])?;
    let alone = alone.lines().map(|line| Answer::decode(line.as_bytes())).collect::<Result<Vec<_>, _>>()?;
    let times = |Counts { packets, bytes, .. }| Counts::new(packets * SWITCHES as u64, bytes * SWITCHES as u64);
    let expected = BTreeMap::from_iter(alone.iter().map(|answer| (&answer.query, times(answer.total()))));

    let site = Site::with_queries(&queries)?;
    output(&[FLOWME, "query", "add", "all", "any", "--by-switch", "--brokers", &site.brokers])?;
    let server = site.serve(&[])?;
    let agents = agents(&site, bench, &table, (AGENTS, SWITCHES / AGENTS), &["--pcap", &capture, "--rate=1"])?;
    let watch = site.spawn(&["watch", "--json", "q1"])?;
    watch.answers_for(Duration::from_secs(10))?;
    let busy = || processor_times(&server, &agents);
    let (before, windows, after) = (busy()?, watch.answers_for(Duration::from_secs(SECONDS as u64))?, busy()?);
    let last = agents.last().context("there is no agent")?;
    (0..SWITCHES / AGENTS).try_for_each(|_| last.await_log("played the capture").map(drop))?;
    std::thread::sleep(Duration::from_secs(5));
    let totals = site.spawn(&["watch", "--json"])?.answers_for(Duration::from_secs(10))?;
    let totals = BTreeMap::from_iter(totals.iter().map(|(_, answer)| (&answer.query, (answer.total(), answer.gaps))));

    let exact = expected.iter().filter(|(query, counts)| totals.get(*query) == Some(&(**counts, 0))).count();
    let share = alone.iter().rfind(|answer| answer.query.as_str() == "all").context("no answer")?.total();
    let exact_shares = summed_shares(&site, "all")?.into_values().filter(|&sum| sum == share).count();
    let complete = windows.iter().filter(|(_, answer)| answer.complete).count();
    let delays = Vec::from_iter(windows.iter().map(delay));
    let mut figures = Table::new(&["Figure", ">Measured"]);
    let cores = |which: usize| format!("{:.2} cores", (after[which] - before[which]) / SECONDS as f64);
    let memory =
        |process: &Running| anyhow::Ok(format!("{:.0} MiB", Memory::of(process.id())?.peak / f64::from(1 << 20)));
    for (figure, measured) in [
        ("Complete windows", format!("{complete} of {}", windows.len())),
        ("Exact totals", format!("{} of {}", count(exact), count(expected.len()))),
        ("Exact shares of a query `--by-switch`", format!("{} of {}", count(exact_shares), count(SWITCHES))),
        ("From a window's end to its answer", time(median(delays.clone()))),
        ("The longest of those", time(delays.into_iter().fold(0.0, f64::max))),
        ("The server", format!("{}, {}", cores(0), memory(&server)?)),
        ("All ten agents, and the memory of one", format!("{}, {}", cores(1), memory(last)?)),
    ] {
        figures.row([figure.to_owned(), measured]);
    }
    figures.publish("many")?;
    let percents = [(complete, windows.len()), (exact, expected.len()), (exact_shares, SWITCHES)]
        .map(|(some, all)| 100.0 * some as f64 / all as f64);
    target("10,000 switches: complete windows, exact totals, exact shares", &AtLeast(100.0, "%"), &percents)
}

/// Each switch's shares of a query, over all of its windows.
fn summed_shares(site: &Site, query: &str) -> Result<BTreeMap<SwitchName, Counts>> {
    let (watch, now) = (site.spawn(&["watch", "--json", "--from-beginning", query])?, clock::now());
    let mut sums = BTreeMap::<_, Counts>::new();
    loop {
        let answer = watch.next_answer()?;
        answer.switches.into_iter().flatten().for_each(|(switch, share)| *sums.entry(switch).or_default() += share);
        if answer.end >= now {
            return Ok(sums);
        }
    }
}

fn delay((printed, answer): &(Moment, Answer)) -> f64 {
    printed.since(answer.end).as_secs_f64() * 1000.0
}

/// With windows of half a second, every other one follows a part of a checkpoint.
pub(crate) fn checkpoints(bench: &Bench) -> Result<()> {
    let (table, queries) = bench.workload(ENTRIES, QUERIES, "50%")?;
    let (site, capture) = (Site::with_queries(&queries)?, bench.traffic(&table, ENTRIES)?);
    let server = site.serve(&["--interval=500ms", "--log=debug"])?;
    let _agents =
        agents(&site, bench, &table, (1, 100), &["--interval=500ms", "--pcap", &capture, "--rate=100", "--repeat=0"])?;
    let watch = site.spawn(&["watch", "--json", "q1"])?;
    watch.answers_for(Duration::from_secs(5))?;
    let windows = watch.answers_for(Duration::from_secs(60))?;
    let time_of = |line: String| serde_json::from_value::<Moment>(line.split(' ').next()?.into()).ok();
    let parts =
        Vec::from_iter(server.logged.try_iter().filter(|line| line.contains("checkpointing")).filter_map(time_of));
    let follows_one =
        |window: &&(Moment, Answer)| parts.iter().any(|part| (window.1.start..window.1.end).contains(part));
    let (during, otherwise): (Vec<_>, Vec<_>) = windows.iter().partition(follows_one);
    let [during, otherwise] = [during, otherwise].map(|windows| windows.into_iter().map(delay).reduce(f64::max));
    let (during, otherwise) = during.zip(otherwise).context("all windows are of one kind")?;
    println!("the latest answers: {} and {}", time(during), time(otherwise));
    target("The latest answer during a checkpoint", &AtMost(1.5, "× as late as otherwise"), &[during / otherwise])
}
