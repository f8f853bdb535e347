//! What a cluster costs while no table, query or count changes.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::AGENTS;
use super::site::{Site, free_ports};
use crate::fleet::Fleet;
use crate::harness::{Bench, QUERIES, timed};
use crate::process::Running;
use crate::report::Bound::AtMost;
use crate::report::{Table, count, target};

/// As long as it takes for two checkpoints and a round of full readings to fall into it.
const DURATION: Duration = Duration::from_secs(60);
/// Every query is answered every second, also without traffic.
const STANDING: [usize; 2] = [10, QUERIES];

pub(crate) fn idle(bench: &Bench) -> Result<()> {
    let mut figures =
        Table::new(&[">Queries", ">The server's two processes", ">One agent", ">The server and all 20 agents"]);
    let (mut servers, mut clusters) = (Vec::new(), Vec::new());
    for queries in STANDING {
        let [server, agents] = shares_of_a_core(&Fleet::asked(queries, AGENTS, bench)?, queries)?;
        let shares = [server, agents / AGENTS as f64, server + agents].map(|share| format!("{share:.2}%"));
        figures.row([count(queries)].into_iter().chain(shares));
        servers.push(server);
        clusters.push(server + agents);
    }
    figures.publish("idle")?;
    target("An idle cluster with 20 agents: 10 and 1,000 queries", &AtMost(2.0, "% of a core"), &clusters)?;
    target("Its two server processes alone", &AtMost(2.0, "% of a core"), &servers)
}

/// In percent, for the server and for all agents.
fn shares_of_a_core(fleet: &Fleet, queries: usize) -> Result<[f64; 2]> {
    let (site, port) = (Site::start(fleet)?, free_ports()?);
    let peers = format!("--peers=127.0.0.1:{port},127.0.0.1:{}", port + 1);
    let serve = |index| site.spawn(&["serve", "--listen=127.0.0.1:0", "--lattice=none", &peers, index]);
    let servers = [serve("--index=0")?, serve("--index=1")?];
    let agents = site.agents(fleet, &[])?;
    site.await_counters(AGENTS, |switch| Ok(fleet.counters(switch)))?;
    let is_answering = || site.spawn(&["watch", "--json"])?.complete_window(queries);
    is_answering()?;

    let busy = |processes: &[Running]| processes.iter().map(Running::processor_time).sum::<Result<f64>>();
    let before = [busy(&servers)?, busy(&agents)?];
    let ((), waited) = timed(|| sleep(DURATION));
    let used = [busy(&servers)? - before[0], busy(&agents)? - before[1]];
    is_answering()?;
    Ok(used.map(|seconds| 100.0 * seconds / (waited / 1000.0)))
}
