//! Agents, simulated switches and the dataflows on virtual time, checked against a naive oracle.

#![allow(clippy::unwrap_used)]

mod crashes;
mod membership;
mod probe_plans;
mod specification;
mod world;

use fastrand::Rng;
use flowme_engine::{Batch, Engine};
use flowme_model::record::{Assembler, Message};
use flowme_model::{read_queries, read_tables};

use self::world::{Conditions, World};

const CHANGES: usize = 40;

fn over_the_wire<M: Message>(message: &M) -> M {
    let mut assembler = Assembler::default();
    message.encode().iter().find_map(|record| assembler.push(b"", record).unwrap()).unwrap()
}

/// Makes random changes, with traffic between and during them, and checks everything after each burst. The seeds
/// take turns with one to four banks.
fn check_random_changes(seeds: std::ops::Range<u64>, conditions: Conditions) {
    for seed in seeds {
        eprintln!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let mut world = World::new(rng.fork(), Conditions { banks: (seed % 4) as u8 + 1, ..conditions });
        for _ in 0..CHANGES {
            let burst = if rng.bool() { 1 } else { rng.usize(2..14) };
            world.change_and_check(burst);
        }
        world.assert_not_trivial();
    }
}

#[test]
fn partition_and_totals_are_exact_on_one_worker() {
    check_random_changes(0..20, Conditions::default());
}

#[test]
fn partition_and_totals_are_exact_on_three_workers() {
    check_random_changes(100..106, Conditions { workers: 3, ..Conditions::default() });
}

#[test]
fn duplicated_and_reordered_records_change_nothing() {
    check_random_changes(200..210, Conditions { unruly_bus: true, ..Conditions::default() });
}

#[test]
fn a_restart_on_other_workers_moves_no_entry_and_changes_no_total() {
    check_random_changes(300..306, Conditions { restarts: true, ..Conditions::default() });
}

#[test]
fn under_a_tight_budget_the_oldest_queries_fit_and_every_loss_is_flagged() {
    check_random_changes(400..412, Conditions { budget: 7, ..Conditions::default() });
}

#[test]
fn lost_readings_cost_nothing_or_are_flagged() {
    check_random_changes(500..510, Conditions { loses_readings: true, ..Conditions::default() });
}

#[test]
fn the_papers_example_needs_seven_counters_and_eight_with_f8() {
    use flowme_model::record::{LiveQuery, Plan, PlanVersion, QueryId, QuerySpec};

    let entries = |text, change| {
        let rows = read_tables(text).tables.remove(0).rows;
        Batch {
            entries: rows.into_iter().map(|row| (("s".parse().unwrap(), row.entry), change)).collect(),
            ..Batch::default()
        }
    };
    let queries = (0..).zip(read_queries(include_str!("../../../../examples/paper.queries")).unwrap());
    let queries = queries.map(|(id, line)| {
        (LiveQuery::new(QueryId::new(id), line.name, Default::default(), QuerySpec::new(line.query)), 1)
    });
    let f8 = include_str!("../../../../examples/paper-f8.flows");

    let (mut engine, mut plan) = (Engine::start(1, PlanVersion::default(), None).unwrap(), Plan::default());
    let mut counters_after = |batch| {
        engine.step(batch).unwrap().plans.iter().for_each(|change| assert!(plan.apply(change)));
        (plan.layout.counters.clone(), plan.placements.clone())
    };
    let first = counters_after(Batch {
        queries: queries.collect(),
        ..entries(include_str!("../../../../examples/paper.flows"), 1)
    });
    assert_eq!(first.0.len(), 7);
    assert_eq!(counters_after(entries(f8, 1)).0.len(), 8);
    assert_eq!(counters_after(entries(f8, -1)), first);
}
