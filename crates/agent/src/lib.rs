//! The agent: one for each switch. It publishes the table, applies plans, and publishes readings.
//!
//! [`Agent`] is a state machine with no I/O and no clock, [`drive`] connects it to a switch, and [`run`] to the bus.
//!
//! This crate is internal to FlowME, and may change in any release.

#![allow(missing_docs)]

mod claim;
mod dispatch;
mod handover;
mod keys;
mod link;
mod meter;
mod runner;
mod start;

use std::collections::{BTreeMap, VecDeque};

use anyhow::Result;
pub use flowme_common::agent::Status;
use flowme_model::record::{Baselines, Counters, Handover, Loss, Plan, PlanChange, Reading, Registration};
use flowme_model::{Entry, EntryId, Moment, Profile, Traversal};
use flowme_switch::probe::ProbePlan;
use flowme_switch::{Growth, Move, Switch, TableChange};
use foldhash::{HashMap, HashSet};
use tracing::debug;

pub use self::handover::Inheritance;
use self::handover::{EarlierNames, HandoverWriter};
use self::keys::Keys;
use self::meter::Meter;
pub use self::runner::{Served, run};

pub enum Event {
    Table(Vec<TableChange>),
    Ports(BTreeMap<u32, String>),
    TableNames(BTreeMap<u8, String>),
    Traversal(Traversal),
    Plans(Vec<PlanChange>),
    /// It is time for a reading.
    Tick,
    /// The agent is about to end, and the switch with it if `is_last`.
    Stop {
        is_last: bool,
    },
    /// The switch's answer to [`Action::Read`].
    Counted(Growth),
}

#[derive(Debug)]
pub enum Action {
    Assign(Vec<Move>),
    PlanProbe(ProbePlan),
    Read,
    Publish(Outgoing),
}

#[derive(Debug)]
pub enum Outgoing {
    Registration(Box<Registration>),
    Table(TableChange),
    /// It must be stored before anything after it is published.
    Handover(Box<Handover>),
    Reading(Box<Reading>),
}

pub struct Agent {
    registration: Registration,
    /// Each entry, with the counters that the switch has for it.
    table: HashMap<EntryId, (Entry, Option<Counters>)>,
    plan: Plan,
    phase: Phase,
    meter: Meter,
    keys: Keys,
    handover_writer: HandoverWriter,
    last_reading: Option<Moment>,
    /// The labels and ports for which the counters are planned, if those are not the switch's, and since when.
    outdated: Option<(Profile, Moment)>,
    /// Until the first reading: the labels of an earlier agent that never got the plan for them.
    inherited: Option<Profile>,
    /// Also until the first reading.
    earlier_names: Option<EarlierNames>,
    is_last: bool,
}

enum Phase {
    AwaitingTable,
    /// No plan is applied until one has these entries. A table can be far larger than the counter budget, so a plan
    /// made from part of it would leave the rest with nowhere to count.
    AwaitingPlan(HashSet<EntryId>),
    /// With the moment since which it has been, once the first queries have settled.
    Counting(Option<Moment>),
}

impl Agent {
    pub fn new(registration: Registration) -> Self {
        let meter = Meter::new(registration.profile.name.clone(), registration.incarnation);
        Self {
            registration,
            table: HashMap::default(),
            plan: Plan::default(),
            phase: Phase::AwaitingTable,
            meter,
            keys: Keys::default(),
            handover_writer: HandoverWriter::default(),
            last_reading: None,
            outdated: None,
            inherited: None,
            earlier_names: None,
            is_last: false,
        }
    }

    /// Goes on where an earlier agent of the switch left off, if it can. Returns the reading to publish again.
    pub fn take_over(&mut self, inheritance: Inheritance, switch: &mut dyn Switch) -> Option<Outgoing> {
        let (last, baselines) = inheritance.into_last()?;
        if let Some(baselines) = baselines
            && let Some(meter) = self.meter.resumed(&last, &baselines).filter(|_| switch.resume(&baselines))
        {
            self.meter = meter;
            (self.outdated, self.inherited) = (last.outdated.clone(), last.outdated.as_ref().and(last.profile.clone()));
            self.earlier_names = EarlierNames::read(&baselines);
        }
        Some(Outgoing::Reading(Box::new(last)))
    }

    pub fn status(&self) -> Status {
        let counting_since = if let Phase::Counting(since) = self.phase { since } else { None };
        Status {
            entries: self.table.len(),
            counters: counting_since.map(|_| self.plan.layout.counters.len()),
            counting_since,
            last_reading: self.last_reading,
        }
    }

    pub fn handle(&mut self, event: Event, now: Moment) -> Vec<Action> {
        let actions = self.react(event, now);
        if self.outdated.is_none() {
            self.outdated = self.outdated_profile().map(|planned| (planned.clone(), now));
        }
        actions
    }

    fn outdated_profile(&self) -> Option<&Profile> {
        let own = &self.registration.profile;
        self.plan.profile.as_ref().filter(|planned| (&planned.labels, &planned.ports) != (&own.labels, &own.ports))
    }

    /// Says what the switch's labels and ports were, as the server may read this when they are others.
    fn add_profiles(&mut self, reading: &mut Reading) {
        let is_up_to_date = matches!(self.phase, Phase::Counting(_)) && self.outdated_profile().is_none();
        let outdated = if is_up_to_date { self.outdated.take() } else { self.outdated.clone() };
        let losses = reading.lost.iter().chain(reading.doubts.iter().map(|doubt| &doubt.0));
        let named = losses.flat_map(|loss| match loss {
            Loss::Entry(entry) => vec![entry],
            Loss::Between(one, other) => vec![one, other],
            _ => Vec::new(),
        });
        let entries = Vec::from_iter(reading.held.iter().map(|held| &held.entry).chain(named));
        // What passed between two agents passed under the labels of the earlier one.
        let earlier =
            self.inherited.take().or_else(|| Some(outdated.as_ref().filter(|_| reading.sequence == 0)?.0.clone()));
        let present = &self.registration.profile;
        let earlier = match self.earlier_names.take() {
            Some(names) => Some(names.restore(earlier.unwrap_or_else(|| present.clone()), present)),
            None => earlier,
        };
        let own = earlier.as_ref().unwrap_or(present);
        if !entries.is_empty() || outdated.is_some() {
            reading.profile = Some(own.excerpt(entries.iter().copied(), outdated.as_ref().map(|it| &it.0)));
        }
        reading.outdated = outdated.as_ref().map(|(planned, since)| (planned.excerpt(entries, Some(own)), *since));
    }

    fn react(&mut self, event: Event, now: Moment) -> Vec<Action> {
        match event {
            Event::Table(changes) => self.follow_table(changes, now),
            Event::Ports(ports) if ports == self.registration.profile.ports => Vec::new(),
            Event::Ports(ports) => {
                self.registration.profile.ports = ports;
                // A probe attends to a new port when it is read.
                let read = self.plan.probe.is_some().then_some(Action::Read);
                read.into_iter().chain([self.register()]).collect()
            }
            Event::TableNames(names) if names == self.registration.profile.tables => Vec::new(),
            Event::TableNames(names) => {
                self.registration.profile.tables = names;
                vec![self.register()]
            }
            Event::Traversal(traversal) if traversal == self.registration.profile.traversal => Vec::new(),
            Event::Traversal(traversal) => {
                self.registration.profile.traversal = traversal;
                vec![self.register()]
            }
            Event::Plans(changes) => self.follow_plan(&changes, now),
            Event::Tick => vec![Action::Read],
            Event::Stop { is_last } => {
                self.is_last = is_last;
                vec![Action::Read]
            }
            Event::Counted(growth) => {
                let layout = matches!(self.phase, Phase::Counting(_)).then_some(&self.plan.layout);
                let is_held = |entry: &Entry| matches!(self.table.get(&entry.id()), Some((_, None)));
                self.handover_writer.note(&growth);
                if let Phase::Counting(since @ None) = &mut self.phase {
                    *since = growth.settling.is_empty().then_some(now);
                }
                self.last_reading = Some(now);
                let mut reading = self.meter.take_reading(growth, layout, is_held, now);
                reading.is_last = self.is_last;
                reading.groups.keys = self.keys.take(&self.plan, reading.is_full);
                self.add_profiles(&mut reading);
                vec![Action::Publish(Outgoing::Reading(Box::new(reading)))]
            }
        }
    }

    fn register(&self) -> Action {
        Action::Publish(Outgoing::Registration(self.registration.clone().into()))
    }

    fn follow_table(&mut self, changes: Vec<TableChange>, now: Moment) -> Vec<Action> {
        let mut added = Vec::new();
        for change in &changes {
            match change {
                TableChange::Added(entry) => {
                    added.push(entry.id());
                    self.table.insert(entry.id(), (entry.clone(), None));
                }
                TableChange::Removed(entry) => drop(self.table.remove(&entry.id())),
            }
        }
        if let Phase::AwaitingTable = self.phase {
            self.phase = Phase::AwaitingPlan(added.iter().copied().collect());
        }
        let mut actions: Vec<_> = changes.into_iter().map(|change| Action::Publish(Outgoing::Table(change))).collect();
        // An entry that went and came back may still be in the plan.
        actions.extend(self.apply(added, false, false, now));
        actions
    }

    fn follow_plan(&mut self, changes: &[PlanChange], now: Moment) -> Vec<Action> {
        let (mut touched, mut is_whole, mut has_new_queries) = (Vec::new(), false, false);
        let mut touches_probe = false;
        for change in changes {
            if !self.plan.apply(change) {
                continue;
            }
            touched.extend(change.placed.iter().map(|placed| placed.0).chain(change.removed.iter().copied()));
            is_whole |= change.is_snapshot();
            touches_probe |= change.probe.is_some() || !change.layout.dropped.is_empty();
            has_new_queries |= !change.layout.admitted.is_empty();
            if let Phase::Counting(_) = self.phase {
                self.meter.note(change.layout.clone());
            }
        }
        self.apply(
            if is_whole { self.table.keys().copied().collect() } else { touched },
            has_new_queries,
            touches_probe,
            now,
        )
    }

    /// Brings some entries in line with the plan. The reading that follows is the starting point of new queries.
    fn apply(
        &mut self,
        mut entries: Vec<EntryId>,
        mut read: bool,
        mut touches_probe: bool,
        now: Moment,
    ) -> Vec<Action> {
        match &mut self.phase {
            Phase::AwaitingTable => return Vec::new(),
            Phase::AwaitingPlan(awaited) => {
                awaited.retain(|entry| self.table.contains_key(entry) && !self.plan.placements.contains_key(entry));
                if !awaited.is_empty() || self.plan.profile.as_ref() != Some(&self.registration.profile) {
                    return Vec::new();
                }
                self.phase = Phase::Counting(self.registration.profile.probe.is_none().then_some(now));
                self.plan.layout.snapshot().into_iter().for_each(|snapshot| self.meter.note(snapshot.into()));
                (entries, read) = (self.table.keys().copied().collect(), true);
            }
            Phase::Counting(_) => {}
        }
        match read {
            true => self.keys.follow(&self.plan, self.table.values().map(|(entry, _)| entry), true),
            false => self.keys.follow(&self.plan, entries.iter().filter_map(|id| Some(&self.table.get(id)?.0)), false),
        }
        let moves: Vec<Move> = (entries.into_iter())
            .filter_map(|entry| {
                let (applied, planned) = (&mut self.table.get_mut(&entry)?.1, self.plan.placements.get(&entry));
                (applied.as_ref() != planned).then(|| {
                    *applied = planned.cloned();
                    Move { entry, counters: planned.cloned() }
                })
            })
            .collect();
        touches_probe |= read;
        let probe = touches_probe.then(|| ProbePlan::of(&self.plan)).flatten().map(Action::PlanProbe);
        let read = (read || probe.is_some()).then_some(Action::Read);
        [(!moves.is_empty()).then_some(Action::Assign(moves)), probe, read].into_iter().flatten().collect()
    }
}

/// Gives an agent the news of its switch and then some events, carries out its actions, and returns what it publishes.
pub fn drive(
    agent: &mut Agent,
    switch: &mut dyn Switch,
    events: impl IntoIterator<Item = Event>,
    now: Moment,
) -> Result<Vec<Outgoing>> {
    let table = Event::Table(switch.table_changes()?);
    let mut events: VecDeque<Event> =
        [switch.traversal().map(Event::Traversal), Some(table), switch.renamed_ports().map(Event::Ports)]
            .into_iter()
            .flatten()
            .chain(switch.renamed_tables().map(Event::TableNames))
            .chain(events)
            .collect();
    let mut outgoing = Vec::new();
    while let Some(event) = events.pop_front() {
        for action in agent.handle(event, now) {
            match action {
                Action::Assign(moves) => {
                    switch.assign(&moves)?;
                    moves.iter().for_each(|step| debug!(entry = %step.entry, "assigned"));
                }
                Action::PlanProbe(plan) => switch.plan_probe(plan),
                // The counts are handled before anything else can change the plan that they were read under.
                Action::Read => switch.read()?.into_iter().for_each(|growth| events.push_front(Event::Counted(growth))),
                Action::Publish(Outgoing::Reading(reading)) if !switch.stops_with_agent() => {
                    let write_baselines = |baselines: &mut Baselines| {
                        agent.meter.write_baselines(baselines);
                        EarlierNames::write(&agent.registration.profile, baselines);
                        switch.write_baselines(baselines);
                    };
                    outgoing.extend(
                        agent.handover_writer.handover(&reading, write_baselines).map(Box::new).map(Outgoing::Handover),
                    );
                    outgoing.push(Outgoing::Reading(reading));
                }
                Action::Publish(message) => outgoing.push(message),
            }
        }
    }
    Ok(outgoing)
}
