//! What one round of readings costs a real Open vSwitch, as seen on its socket.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flowme_common::clock;
use flowme_testkit::{ovs, tap};
use serde_json::Value;

use self::ovs::OpenVswitch;
use self::tap::{AGGREGATE, FLOW_STATS, GROUP_STATS, Passed, Tap};
use crate::harness::{Bench, ENTRIES, FLOWME, QUERIES, WILDCARDS, json, median};
use crate::process::Running;
use crate::report::Bound::AtMost;
use crate::report::{Table, count, ratio, target, time};

const ROUNDS: u32 = 15;
const INTERVAL: Duration = Duration::from_secs(1);
/// One query in so many gets its aggregate request, and the cost is scaled up.
const SAMPLED: usize = 20;
const PACKETS: usize = 200;

/// Milliseconds and bytes.
#[derive(Clone, Copy)]
struct Cost(f64, f64);

pub(crate) fn one_round_of_readings(bench: &Bench) -> Result<()> {
    let mut figures = Table::new(&[
        ">Entries",
        "Wildcards",
        ">Full dump",
        ">Only reading, the default",
        ">`--share-counters`",
        ">An aggregate a query",
    ]);
    let (mut only_reading, mut narrow) = (Vec::new(), Vec::new());
    for entries in [ENTRIES, 10 * ENTRIES] {
        for wildcards in WILDCARDS {
            let (table, queries) = bench.workload(entries, QUERIES, wildcards)?;
            let ovs = OpenVswitch::start();
            ovs.ofctl(&["--bundle", "add-flows", "br0", &table]);
            let tap = Tap::before(ovs.path("br0.mgmt"));
            for line in std::fs::read_to_string(&queries)?.lines().step_by(SAMPLED) {
                let query = line.split_once(": ").map_or(line, |named| named.1);
                ovs.ofctl(&[
                    "-O",
                    "OpenFlow14",
                    "--no-names",
                    "dump-aggregate",
                    &tap.target,
                    if query == "any" { "" } else { query },
                ]);
            }
            let asked = rounds(&tap.take_log(), AGGREGATE);
            let aggregates = asked.iter().fold(Cost(0.0, 0.0), |sum, cost| Cost(sum.0 + cost.0, sum.1 + cost.1));
            let aggregates = Cost(aggregates.0 * SAMPLED as f64, aggregates.1 * SAMPLED as f64);
            let flowme = start_flowme(bench, &ovs, &tap, [&table, &queries], &[])?;
            let [reading, dump] = readings_and_dumps(&ovs, &tap)?;
            drop(flowme);
            let _flowme = start_flowme(bench, &ovs, &tap, [&table, &queries], &["--share-counters"])?;
            let shared = round_at_rest(&tap)?;
            only_reading.push(reading.0 / dump.0);

            let share = |cost: Cost| format!("{}, {}", ratio(cost.0, dump.0), ratio(cost.1, dump.1));
            let row = [count(entries), wildcards.to_owned(), format!("{}, {:.1} MB", time(dump.0), dump.1 / 1e6)];
            figures.row(row.into_iter().chain([reading, shared, aggregates].map(share)));
            narrow.extend((wildcards == "10%").then_some(Cost(shared.0 / dump.0, shared.1 / dump.1)));
        }
    }
    figures.publish("openflow")?;
    let (times, bytes): (Vec<_>, Vec<_>) = narrow.iter().map(|cost| (cost.0, cost.1)).unzip();
    target("Only reading Open vSwitch, at each size and rate", &AtMost(1.05, "× a dump's time"), &only_reading)?;
    target(
        "With `--share-counters` at 10% wildcards: 10,000 and 100,000 entries",
        &AtMost(0.1, "× a dump's time"),
        &times,
    )?;
    target("The bytes of that", &AtMost(0.1, "× a dump's"), &bytes)
}

/// Asks for every entry's statistics and throws them away. `ovs-ofctl` reads more slowly than the switch writes.
fn dump_unread(tap: &Tap) -> Result<()> {
    const REPLY: u8 = 19;
    let hello = [5, 0, 0, 8, 0, 0, 0, 0];
    let header = [5, 18, 0, 56, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0];
    let everything = [&[255, 0, 0, 0][..], &[255; 8], &[0; 20], &[0, 1, 0, 4, 0, 0, 0, 0]].concat();
    let mut socket = UnixStream::connect(tap.target.trim_start_matches("unix:"))?;
    socket.write_all(&[&hello[..], &header, &everything].concat())?;
    let mut message = vec![0; 1 << 16];
    loop {
        socket.read_exact(&mut message[..8])?;
        let length = usize::from(u16::from_be_bytes([message[2], message[3]]));
        socket.read_exact(&mut message[8..length])?;
        if message[1] == REPLY && message[11] & 1 == 0 {
            return Ok(());
        }
    }
}

/// Starts FlowME on the bridge, and checks its answers against the entries' own counts.
fn start_flowme(
    bench: &Bench,
    ovs: &OpenVswitch,
    tap: &Tap,
    [table, queries]: [&str; 2],
    flags: &[&str],
) -> Result<Running> {
    let sums = || -> Result<Vec<u64>> {
        let plan = json(&["plan", &bench.write("dump", &ovs.ofctl(&["dump-flows", "br0"]))?, "--queries", queries])?;
        Ok(plan["queries"].as_array().into_iter().flatten().filter_map(|query| query["packets"].as_u64()).collect())
    };
    let run = [FLOWME, "run", "--json", "--ovs", &tap.target, "--queries", queries];
    let flowme = Running::start(&[&run, flags].concat())?;
    let before = sums()?;
    let window = || flowme.complete_window(before.len());
    window()?;

    let capture = bench.traffic(table, PACKETS)?;
    let mut reader = pcap_file::pcap::PcapReader::new(std::fs::File::open(capture)?)?;
    ovs.receive(&Vec::from_iter(std::iter::from_fn(|| Some(reader.next_raw_packet()?.ok()?.data.into_owned()))));
    let expected: Vec<u64> = sums()?.iter().zip(&before).map(|(after, before)| after - before).collect();
    let is_exact = |answers: Vec<Value>| {
        answers.iter().map(|answer| answer["total_packets"].as_u64()).eq(expected.iter().copied().map(Some))
    };
    ensure!((0..60).any(|_| window().is_ok_and(is_exact)), "FlowME's totals differ from the entries' own counts");
    Ok(flowme)
}

/// FlowME reads at the end of each window, and a dump is taken in the middle of each. So both find the caches as cold.
fn readings_and_dumps(ovs: &OpenVswitch, tap: &Tap) -> Result<[Cost; 2]> {
    std::os::unix::fs::symlink(ovs.path("br0.mgmt"), ovs.path("peer"))?;
    let peer = Tap::before(ovs.path("peer"));
    for round in 0..=ROUNDS {
        let now = clock::now();
        sleep((now - INTERVAL / 2).next_boundary(INTERVAL).since(now - INTERVAL / 2));
        if round == 0 {
            tap.take_log();
        }
        dump_unread(&peer)?;
    }
    Ok([typical(&rounds(&tap.take_log(), FLOW_STATS))?, typical(&rounds(&peer.take_log(), FLOW_STATS))?])
}

/// A round on shared counters, once no entry is read any more.
fn round_at_rest(tap: &Tap) -> Result<Cost> {
    for _ in 0..10 {
        tap.take_log();
        sleep(5 * INTERVAL);
        let log = tap.take_log();
        if log.iter().all(|passed| passed.part == Some(GROUP_STATS)) {
            return typical(&rounds(&log, GROUP_STATS));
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
    Ok(Cost(median(rounds.iter().map(|cost| cost.0)), median(rounds.iter().map(|cost| cost.1))))
}
