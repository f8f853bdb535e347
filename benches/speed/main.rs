//! Measures FlowME, and writes the tables and plots of `docs/performance.md`.
//!
//! `cargo bench` runs every part, and `cargo bench -- plan fleet` some. Each figure is set against a peer that is
//! measured in the same run, on the same input, after a check that their outputs agree.

mod banks;
mod cluster;
mod declarative;
mod fleet;
mod harness;
mod history;
mod isolation;
mod lattice;
mod openflow;
mod paper;
mod plan;
mod plot;
mod probe;
mod process;
mod questions;
mod report;

use anyhow::{Result, ensure};

use self::harness::Bench;

// As in the product, since some parts run its dataflows in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Part = fn(&Bench) -> Result<()>;

const PARTS: [(&str, Part); 25] = [
    ("questions", questions::against_tcpdump),
    ("interface", probe::against_a_rule_for_each_query),
    ("capture", probe::against_tcpdump),
    ("groups", probe::breakdowns),
    ("datapath", probe::datapath_flows_and_upcalls),
    ("counters", paper::counters_against_queries),
    ("tables", paper::counters_on_other_tables),
    ("growth", paper::time_against_entries),
    ("packets", paper::cost_per_packet),
    ("plan", plan::against_the_floor),
    ("scale", plan::at_scale),
    ("fleet", fleet::in_the_dataflow),
    ("declarative", declarative::against_the_specification),
    ("history", history::reports_and_recording),
    ("server", cluster::loading),
    ("many", cluster::ten_thousand_switches),
    ("checkpoints", cluster::checkpoints),
    ("footprint", cluster::footprint),
    ("latency", cluster::latency),
    ("soak", cluster::soak),
    ("idle", cluster::idle),
    ("lattice", lattice::against_pyfim),
    ("isolation", isolation::answers_beside_lattices),
    ("openflow", openflow::one_round_of_readings),
    ("banks", banks::against_one_bank),
];

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [command, job] = &args[..]
        && command == fleet::LOAD_ALONE
    {
        return fleet::load_alone(job);
    }
    let names = PARTS.map(|part| part.0);
    ensure!(args.iter().all(|arg| names.contains(&arg.as_str())), "the parts are {}", names.join(", "));

    let bench = Bench::new()?;
    report::section("machine", &report::machine()?)?;
    let mut failed = Vec::new();
    for (name, part) in PARTS.iter().filter(|(name, _)| args.is_empty() || args.iter().any(|arg| arg == name)) {
        println!("\n== {name}");
        // One missing peer should not cost the figures of the other parts.
        if let Err(error) = part(&bench) {
            eprintln!("error: {error:#}");
            failed.push(*name);
        }
    }
    ensure!(failed.is_empty(), "these parts failed, and their figures are not up to date: {}", failed.join(", "));
    Ok(())
}
