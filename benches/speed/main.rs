//! The figures of `docs/performance.md`: `cargo bench`, or `cargo bench -- plan` for one part.
//!
//! Each is a ratio to a peer that is measured in this run, on the same input.

mod banks;
mod floor;
mod harness;
mod isolation;
mod lattice;
mod openflow;
mod plan;

use anyhow::Result;

use self::harness::Bench;

type Part = fn(&Bench) -> Result<()>;

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [command, table, queries] = &args[..]
        && command == "floor"
    {
        return floor::run(table, queries);
    }
    let parts: [(&str, Part); _] = [
        ("plan", plan::against_the_floor),
        ("scale", plan::at_scale),
        ("banks", banks::against_one_bank),
        ("lattice", lattice::against_pyfim),
        ("openflow", openflow::one_round_of_readings),
        ("isolation", isolation::answers_beside_lattices),
    ];
    let bench = Bench::new()?;
    parts
        .iter()
        .filter(|(name, _)| args.is_empty() || args.iter().any(|arg| arg == name))
        .try_for_each(|(_, part)| part(&bench))
}
