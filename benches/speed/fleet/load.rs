//! A fleet of the benchmark's tables, and loading it into the dataflows.

use std::sync::Arc;

use anyhow::{Result, ensure};
use flowme_dataflows::answer::Event;
use flowme_dataflows::plan::home;
use flowme_model::record::{Incarnation, PlanChange, Reading};
use flowme_model::{Moment, Profile, SwitchName};
use serde::{Deserialize, Serialize};
use timely::worker::Worker;

use super::fixture::{Fixture, INTERVAL};
use crate::harness::{Bench, ENTRIES, QUERIES, entries_in, queries_in};

/// The switches take these in turn. Each parses its own copy, and nothing in FlowME shares work between switches.
const TABLES: usize = 20;
/// How many switches a worker loads in a step.
const SWITCHES_A_STEP: usize = 8;

#[derive(Serialize, Deserialize)]
pub(crate) struct Fleet {
    pub(crate) switches: usize,
    pub(crate) queries: String,
    /// Each with its counters by the floor.
    tables: Vec<(String, usize)>,
}

impl Fleet {
    pub(crate) fn of(switches: usize, bench: &Bench) -> Result<Self> {
        let queries = bench.workload(ENTRIES, QUERIES, "50%")?.1;
        let table =
            |seed| bench.table(ENTRIES, seed).and_then(|table| Ok((table.clone(), bench.grounds(&table, &queries)?)));
        Ok(Self { switches, tables: (1..=TABLES.min(switches)).map(table).collect::<Result<_>>()?, queries })
    }

    pub(crate) fn entries(&self) -> usize {
        self.switches * ENTRIES
    }

    pub(crate) fn name(switch: usize) -> SwitchName {
        format!("s{switch}").parse().expect("a letter and digits make a name")
    }

    pub(crate) fn number(switch: &str) -> Result<usize> {
        Ok(switch.trim_start_matches('s').parse()?)
    }

    pub(crate) fn table(&self, switch: usize) -> &str {
        &self.tables[switch % TABLES].0
    }

    pub(crate) fn counters(&self, switch: usize) -> usize {
        self.tables[switch % TABLES].1
    }

    /// Reads and plans this worker's switches, and opens their accounts with a first reading. `see` is shown each plan.
    pub(super) fn load(&self, worker: &mut Worker, mut see: impl FnMut(&PlanChange)) -> Result<Fixture> {
        let mut fixture = Fixture::new(worker);
        if worker.index() == 0 {
            queries_in(&self.queries)?.into_iter().for_each(|query| fixture.queries.insert(query));
        }
        let mut shares = vec![Vec::new(); worker.peers()];
        (0..self.switches)
            .for_each(|switch| shares[(home(&Self::name(switch)) % worker.peers() as u64) as usize].push(switch));
        // Every worker takes as many steps, and the last is for the readings of the one before.
        let steps = self.switches.div_ceil(SWITCHES_A_STEP * worker.peers());
        let ours = &shares[worker.index()];
        let (mut planned, start) = (0, |step: usize| (step * ours.len() / steps).min(ours.len()));
        for step in 0..=steps {
            for &switch in &ours[start(step)..start(step + 1)] {
                let name = Self::name(switch);
                entries_in(self.table(switch))?
                    .into_iter()
                    .for_each(|entry| fixture.entries.insert((name.clone(), entry)));
                fixture.profiles.insert(Profile::new(name));
            }
            for change in fixture.step(worker).plans.into_iter().map(Arc::unwrap_or_clone) {
                let switch = Self::number(change.switch.as_str())?;
                ensure!(change.layout.opened.len() == self.counters(switch), "the floor and the plan disagree");
                see(&change);
                let mut first = reading(change.switch, 0);
                (first.is_full, first.snapshot) = (true, Some(Arc::unwrap_or_clone(change.layout)));
                fixture.events.send(Event::Reading(Box::new(first), end_of_round(0)));
                planned += 1;
            }
        }
        ensure!(planned == ours.len(), "a switch got no plan");
        Ok(fixture)
    }
}

/// A switch's reading for a round, as yet without counters.
pub(super) fn reading(switch: SwitchName, round: u32) -> Reading {
    Reading::new(switch, Incarnation::new(1), round.into(), end_of_round(round))
}

pub(super) fn end_of_round(round: u32) -> Moment {
    Moment::default() + INTERVAL * (round + 1)
}
