//! What a cluster costs while no table, query or count changes.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::AGENTS;
use super::scale::{agents, processor_times};
use super::site::Site;
use crate::harness::{Bench, ENTRIES, QUERIES};
use crate::report::Bound::AtMost;
use crate::report::{Table, count, target};

/// As long as it takes for two checkpoints and a round of full readings to fall into it.
const DURATION: Duration = Duration::from_secs(60);
/// The queries, and the agents that share the switches. Every query is answered every second, also without traffic.
const FLEETS: [(usize, usize); 3] = [(10, 1), (10, AGENTS), (QUERIES, 1)];

pub(crate) fn idle(bench: &Bench) -> Result<()> {
    let mut figures = Table::new(&[">Queries", ">Agents", ">The server", ">All agents", ">Together"]);
    let mut sums = Vec::new();
    for (queries, processes) in FLEETS {
        let [server, agents] = shares_of_a_core(bench, queries, processes)?;
        let shares = [server, agents, server + agents].map(|share| format!("{share:.2}%"));
        figures.row([queries, processes].map(count).into_iter().chain(shares));
        sums.push(server + agents);
    }
    figures.publish("idle")?;
    target("An idle server and 20 switches in one agent, with 10 queries", &AtMost(2.0, "% of a core"), &sums[..1])?;
    target("The same with an agent for each switch", &AtMost(2.0, "% of a core"), &sums[1..2])
}

/// In percent, for the server and for all agents.
fn shares_of_a_core(bench: &Bench, queries: usize, processes: usize) -> Result<[f64; 2]> {
    let (table, file) = bench.workload(ENTRIES, queries, "50%")?;
    let site = Site::with_queries(&file)?;
    let (server, agents) = (site.serve(&[])?, agents(&site, bench, &table, (processes, AGENTS / processes), &[])?);
    let is_answering = || site.spawn(&["watch", "--json"])?.complete_window(queries);
    is_answering()?;

    let before = processor_times(&server, &agents)?;
    sleep(DURATION);
    let after = processor_times(&server, &agents)?;
    is_answering()?;
    Ok([0, 1].map(|role| 100.0 * (after[role] - before[role]) / DURATION.as_secs_f64()))
}
