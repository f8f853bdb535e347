//! The server's memory over ten million changes to tables that keep their size.

use anyhow::Result;
use rdkafka::producer::Producer;

use super::site::{Site, TIMEOUT};
use crate::fleet::Fleet;
use crate::harness::{Bench, ENTRIES, matches_in};
use crate::plot::Plot;
use crate::process::Memory;
use crate::report::Bound::AtMost;
use crate::report::{Table, count, target};

const SWITCHES: usize = 10;
/// Each round removes every entry and adds as many, under keys and with sources that never come again.
const ROUNDS_A_MILLION: usize = 1_000_000 / (2 * SWITCHES * ENTRIES);
const MILLIONS: usize = 10;

pub(crate) fn soak(bench: &Bench) -> Result<()> {
    let fleet = Fleet::of(SWITCHES, bench)?;
    let site = Site::start(&fleet)?;
    let server = site.serve(&[])?;
    let tables: Vec<String> =
        (0..SWITCHES).map(|switch| std::fs::read_to_string(fleet.table(switch))).collect::<Result<_, _>>()?;

    let mut memory = Vec::new();
    for round in 0..=MILLIONS * ROUNDS_A_MILLION {
        let mut now = vec![String::new(); SWITCHES];
        for (switch, table) in tables.iter().enumerate() {
            for (number, flow) in (round * ENTRIES..).zip(matches_in(table)) {
                if round > 0 {
                    site.send_flow(switch, number - ENTRIES, None)?;
                }
                let flow = with_source(flow, (number * SWITCHES + switch) as u32);
                site.send_flow(switch, number, Some(&flow))?;
                now[switch] += &format!("{flow}\n");
            }
        }
        if round % ROUNDS_A_MILLION == 0 {
            site.producer.flush(TIMEOUT)?;
            site.await_counters(SWITCHES, |switch| {
                bench.grounds(&bench.write("soak.flows", &now[switch])?, &fleet.queries)
            })?;
            memory.push(Memory::of(server.id())?);
        }
    }

    let mebibytes = |bytes: f64| bytes / f64::from(1 << 20);
    let line = |figure: fn(&Memory) -> f64| {
        (0..).zip(&memory).map(|(x, memory)| (f64::from(x), mebibytes(figure(memory)))).collect()
    };
    let lines =
        vec![("Peak so far".to_owned(), line(|memory| memory.peak)), ("At rest".to_owned(), line(|memory| memory.now))];
    Plot { axes: ["Millions of changes", "The server's memory in MiB"], lines, marks: Vec::new() }.publish("soak")?;
    let mut figures = Table::new(&[">Changes", ">At rest", ">Peak so far"]);
    for millions in [1, MILLIONS / 2, MILLIONS] {
        let cells = [memory[millions].now, memory[millions].peak].map(|bytes| format!("{:.0} MiB", mebibytes(bytes)));
        figures.row([count(millions * 1_000_000)].into_iter().chain(cells));
    }
    figures.publish("soak")?;
    let bound = AtMost(1.1, "× that after one million");
    target("Peak memory after ten million changes", &bound, &[memory[MILLIONS].peak / memory[1].peak])?;
    target("The memory at rest then", &bound, &[memory[MILLIONS].now / memory[1].now])
}

fn with_source(flow: &str, number: u32) -> String {
    let source = format!("nw_src={}", std::net::Ipv4Addr::from_bits(11 << 24 | number));
    Vec::from_iter(flow.split(',').map(|term| if term.starts_with("nw_src=") { &source } else { term })).join(",")
}
