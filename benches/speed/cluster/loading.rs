//! `flowme serve` with a large fleet in Kafka: its start, a standby's takeover, and an agent's start beside it.

use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;

use super::site::Site;
use crate::fleet::{Fleet, SWITCHES};
use crate::harness::{Bench, ENTRIES, FLOWME, timed};
use crate::process::{Memory, Running, output, times};
use crate::report::Bound::AtMost;
use crate::report::{Table, count, target, time};

const WINDOW_MILLIS: f64 = 1000.0;

pub(crate) fn loading(bench: &Bench) -> Result<()> {
    let mut figures = Table::new(&[
        ">Switches",
        ">First start",
        ">Restart",
        ">Peak memory an entry",
        ">Pause after `kill -9`",
        ">After a clean stop",
        ">An agent's start reads",
    ]);
    let (mut after_kill, mut of_restart, mut after_stop) = (Vec::new(), Vec::new(), Vec::new());
    for switches in [SWITCHES / 10, SWITCHES] {
        let fleet = Fleet::of(switches, bench)?;
        let site = Site::start(&fleet)?;
        let alone = site.serve(&[]).and_then(|_server| bytes_of_a_start(&site, &fleet, "alone", bench))?;
        site.send_tables(&fleet)?;
        let [floor] = times(21, [&[&bench.floor, fleet.table(0), &fleet.queries]])?;
        let [[first, busy, memory], [restart, _, restarted]] = [start(&site, &fleet)?, start(&site, &fleet)?];
        let memory = memory.max(restarted);

        let mut leader = site.serve(&["--standby"])?;
        let beside = bytes_of_a_start(&site, &fleet, "beside", bench)?;
        let killed = take_over(&site, &mut leader, Signal::KILL)?;
        let stopped = take_over(&site, &mut leader, Signal::TERM)?;
        let bytes = format!("{:.0} kB, and {:.0} kB alone", beside / 1e3, alone / 1e3);
        figures.row([
            count(switches),
            time(first),
            time(restart),
            format!("{memory:.0} bytes"),
            time(killed),
            time(stopped),
            bytes,
        ]);
        after_kill.push(killed / WINDOW_MILLIS);
        of_restart.push(killed / restart);
        after_stop.push(stopped / WINDOW_MILLIS);
        if switches == SWITCHES {
            let per_entry = busy / fleet.entries() as f64 / (floor / ENTRIES as f64);
            target(
                "Loading 1,000 switches from Kafka, in processor time",
                &AtMost(3.0, "× the floor's time per entry"),
                &[per_entry],
            )?;
            target("The server's peak memory, with 1,000 switches", &AtMost(200.0, " bytes an entry"), &[memory])?;
            target("An agent's start beside 1,000 switches", &AtMost(1.5, "× its bytes alone"), &[beside / alone])?;
        }
    }
    figures.publish("server")?;
    target("The pause after `kill -9`, at 100 and 1,000 switches", &AtMost(4.0, " windows"), &after_kill)?;
    target("The same pause, against a restart", &AtMost(0.1, "× its time"), &of_restart)?;
    target("The pause after a clean stop", &AtMost(2.0, " windows"), &after_stop)
}

/// The time until it serves, the processor time of that, and its peak memory for each entry.
fn start(site: &Site, fleet: &Fleet) -> Result<[f64; 3]> {
    let (server, took) = timed(|| site.serve(&[]));
    let (server, entries) = (server?, fleet.entries() as f64);
    let (busy, memory) = (1000.0 * server.processor_time()?, Memory::of(server.id())?.peak / entries);
    site.await_counters(fleet.switches, |switch| Ok(fleet.counters(switch)))?;
    Ok([took, busy, memory])
}

/// The longest time between two windows' answers, from before the leader ends until its standby has all plans.
fn take_over(site: &Site, leader: &mut Running, signal: Signal) -> Result<f64> {
    let standby = site.spawn(&["serve", "--listen=127.0.0.1:0", "--standby"])?;
    standby.await_log("standing by")?;
    let watch = site.spawn(&["watch", "--json", "q1"])?;
    watch.answers_for(Duration::from_secs(3))?;
    let mut answers = watch.answers_for(Duration::from_millis(2500))?;
    leader.signal(signal)?;
    while !standby.logged.try_iter().any(|line| line.contains("serving")) {
        answers.extend(watch.answers_for(Duration::from_secs(2))?);
    }
    answers.extend(watch.answers_for(Duration::from_secs(2))?);
    *leader = standby;
    let longest = answers.windows(2).map(|pair| pair[1].0.since(pair[0].0)).max();
    Ok(longest.context("there were no answers")?.as_secs_f64() * 1000.0)
}

/// What a restarted agent receives until it counts, by strace.
fn bytes_of_a_start(site: &Site, fleet: &Fleet, name: &str, bench: &Bench) -> Result<f64> {
    let (agent, trace) = (["agent", "--switch", name, "--flows", fleet.table(0)], bench.path("trace"));
    site.spawn(&agent)?.await_log("counting")?;
    let strace = ["strace", "-f", "-qq", "-z", "-s0", "--trace=recvmsg", "-o", &trace, FLOWME];
    let traced = Running::start(&[&strace[..], &agent, &["--brokers", &site.brokers]].concat())?;
    traced.await_log("counting")?;
    let calls = std::fs::read_to_string(&trace)?;
    // This ends the agent, too.
    output(&[FLOWME, "switch", "remove", name, "--brokers", &site.brokers])?;
    Ok(calls.lines().filter_map(|call| call.rsplit_once(" = ")?.1.parse::<f64>().ok()).sum())
}
