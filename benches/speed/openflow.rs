//! What one round of readings costs a real Open vSwitch, as seen on its socket.

#[allow(dead_code, clippy::unwrap_used)]
#[path = "../../tests/blackbox/support/ovs.rs"]
mod ovs;
#[allow(dead_code, clippy::unwrap_used)]
#[path = "../../tests/blackbox/support/tap.rs"]
mod tap;

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use self::ovs::OpenVswitch;
use self::tap::{AGGREGATE, FLOW_STATS, GROUP_STATS, Passed, Tap};
use crate::harness::{Bench, FLOWME, Running, median, output};

const ROUNDS: usize = 7;
const PACKETS: usize = 200;

/// Milliseconds and bytes.
#[derive(Clone, Copy)]
struct Cost(f64, f64);

pub(crate) fn one_round_of_readings(bench: &Bench) -> Result<()> {
    println!(
        "\n| Entries | Wildcards | Full dump | An aggregate a query | FlowME, only reading | FlowME, shared counters |"
    );
    println!("| ---: | --- | ---: | ---: | ---: | ---: |");
    for entries in [10_000, 100_000] {
        for wildcards in ["90%", "50%", "10%"] {
            let (table, queries) = bench.workload(entries, 1000, wildcards)?;
            let ovs = OpenVswitch::start();
            ovs.ofctl(&["--bundle", "add-flows", "br0", &table]);
            let tap = Tap::before(ovs.path("br0.mgmt"));
            let ask = |command, query: &[&str]| {
                ovs.ofctl(&[&["-O", "OpenFlow14", "--no-names", command, &tap.target], query].concat())
            };

            (0..ROUNDS).for_each(|_| drop(ask("dump-flows", &[])));
            let dump = typical(&rounds(&tap.take_log(), FLOW_STATS))?;
            for line in std::fs::read_to_string(&queries)?.lines() {
                let query = line.split_once(": ").map_or(line, |named| named.1);
                ask("dump-aggregate", &[if query == "any" { "" } else { query }]);
            }
            let asked = rounds(&tap.take_log(), AGGREGATE);
            let aggregates = asked.iter().fold(Cost(0.0, 0.0), |sum, cost| Cost(sum.0 + cost.0, sum.1 + cost.1));
            let reading = flowme_round(bench, &ovs, &tap, [&table, &queries], false)?;
            let shared = flowme_round(bench, &ovs, &tap, [&table, &queries], true)?;

            let share = |cost: Cost| format!("{:.3}× the time, {:.3}× the bytes", cost.0 / dump.0, cost.1 / dump.1);
            let [aggregates, reading, shared] = [aggregates, reading, shared].map(share);
            println!(
                "| {entries} | {wildcards} | {:.0} ms, {:.1} MB | {aggregates} | {reading} | {shared} |",
                dump.0,
                dump.1 / 1e6
            );
        }
    }
    Ok(())
}

/// Lets FlowME come to rest on the bridge, checks its answers against the entries' own counts, and measures a round.
fn flowme_round(
    bench: &Bench,
    ovs: &OpenVswitch,
    tap: &Tap,
    [table, queries]: [&str; 2],
    shares: bool,
) -> Result<Cost> {
    let sums = || -> Result<Vec<u64>> {
        std::fs::write(bench.path("dump"), ovs.ofctl(&["dump-flows", "br0"]))?;
        let plan: Value =
            serde_json::from_str(&output(&[FLOWME, "plan", "--json", &bench.path("dump"), "--queries", queries])?)?;
        Ok(plan["queries"].as_array().into_iter().flatten().filter_map(|query| query["packets"].as_u64()).collect())
    };
    let run =
        [FLOWME, "run", "--json", "--lattice", "none", "--ovs", &tap.target, "--queries", queries, "--share-counters"];
    let mut flowme = Running::start(&run[..run.len() - usize::from(!shares)])?;
    let before = sums()?;
    let mut window = || flowme.complete_window(before.len());
    window()?;

    let capture = bench.path("traffic.pcap");
    output(&[FLOWME, "generate", "traffic", "--flows", table, "--count", &PACKETS.to_string(), "--output", &capture])?;
    let mut reader = pcap_file::pcap::PcapReader::new(std::fs::File::open(capture)?)?;
    ovs.receive(&Vec::from_iter(std::iter::from_fn(|| Some(reader.next_raw_packet()?.ok()?.data.into_owned()))));
    let expected: Vec<u64> = sums()?.iter().zip(&before).map(|(after, before)| after - before).collect();
    let is_exact = |answers: Vec<Value>| {
        answers.iter().map(|answer| answer["total_packets"].as_u64()).eq(expected.iter().copied().map(Some))
    };
    ensure!((0..60).any(|_| window().is_ok_and(is_exact)), "FlowME's totals differ from the entries' own counts");

    for _ in 0..10 {
        tap.take_log();
        sleep(ROUNDS as u32 * Duration::from_secs(1));
        let log = tap.take_log();
        if !shares || log.iter().all(|passed| passed.part == Some(GROUP_STATS)) {
            return typical(&rounds(&log, if shares { GROUP_STATS } else { FLOW_STATS }));
        }
    }
    anyhow::bail!("FlowME did not come to rest")
}

/// The cost of each run of requests of one type, with their replies.
fn rounds(log: &[Passed], part: u16) -> Vec<Cost> {
    let log: Vec<&Passed> =
        log.iter().filter(|passed| passed.part == Some(part)).skip_while(|passed| !passed.is_request).collect();
    let cost = |round: &[&Passed]| {
        let time = round[round.len() - 1].at - round[0].at;
        Cost(time.as_secs_f64() * 1000.0, round.iter().map(|passed| passed.bytes as f64).sum())
    };
    log.chunk_by(|earlier, later| earlier.is_request || !later.is_request).map(cost).collect()
}

fn typical(rounds: &[Cost]) -> Result<Cost> {
    rounds.first().context("no request was seen")?;
    Ok(Cost(median(rounds.iter().map(|cost| cost.0).collect()), median(rounds.iter().map(|cost| cost.1).collect())))
}
