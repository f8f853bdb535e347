//! The operator that keeps an account for each switch.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use differential_dataflow::consolidation::consolidate;
use differential_dataflow::difference::Semigroup;
use flowme_model::record::{LiveQuery, SwitchCheckpoint};
use flowme_model::{Moment, Profile, SwitchName, limits};
use foldhash::HashMap;
use timely::dataflow::operators::vec::{Broadcast, Filter, Map};
use timely::dataflow::operators::{Concat, Concatenate, OkErr};

use super::account::Account;
use super::groups::GroupChange;
use super::withheld::Withheld;
use super::{CHECKPOINT_PARTS, Credit, Event, Growth, Report, Windowing};
use crate::catalog::Catalog;
use crate::operator::{by_switch, collection, events, everywhere, home, stepwise, updates};
use crate::{Collection, Events};

pub(super) struct Accounted<'scope> {
    pub(super) growth: Collection<'scope, Credit, Growth>,
    pub(super) groups: Events<'scope, GroupChange>,
    pub(super) reports: Events<'scope, Report>,
    pub(super) checkpoints: Events<'scope, Vec<Arc<SwitchCheckpoint>>>,
    pub(super) checkpointed: Events<'scope, Range<u8>>,
}

/// Parts the events that concern accounts from those that concern windows. The time concerns both.
pub(super) fn split(events: Events<'_, Event>) -> (Events<'_, Event>, Events<'_, Event>) {
    let (for_accounts, for_windows): (Events<'_, _>, Events<'_, _>) = events.ok_err(|event| {
        if matches!(event, Event::Tick(_) | Event::ResumeTotals(_) | Event::ReadingsExpired(_)) {
            Err(event)
        } else {
            Ok(event)
        }
    });
    let ticks = for_windows.clone().filter(|event| matches!(event, Event::Tick(_)));
    (for_accounts.concat(ticks), for_windows)
}

pub(super) fn keep<'scope>(
    incoming: Events<'scope, Event>,
    queries: Collection<'scope, LiveQuery>,
    profiles: Collection<'scope, Profile>,
    windowing: Windowing,
) -> Accounted<'scope> {
    let (addressed, general): (Events<'_, _>, Events<'_, _>) = incoming.ok_err(|event| match &event {
        Event::Reading(reading, _) => Ok((reading.switch.clone(), event)),
        Event::ResumeLedger(checkpoint) => Ok((checkpoint.switch.clone(), event)),
        _ => Err(event),
    });
    let inputs = queries.scope().concatenate([
        by_switch(addressed, |(switch, _)| switch).map(|(_, event)| Input::Event(event)),
        general.broadcast().map(Input::Event),
        by_switch(updates(profiles), |(profile, _)| &profile.name).map(|(profile, n)| Input::Profile(profile, n)),
        everywhere(queries).map(|(query, n)| Input::Query(query, n)),
    ]);
    let (catalog, by_switch, unregistered, withheld) = Default::default();
    let mut accounts = Accounts { windowing, catalog, by_switch, unregistered, withheld };
    let outputs = stepwise(inputs, "Accounts", move |inputs, outputs| accounts.step(inputs, outputs));
    Accounted {
        growth: collection(
            &outputs,
            |output| if let Output::Growth(credit, by) = output { Some((credit, by)) } else { None },
        ),
        groups: events(&outputs, |output| if let Output::Groups(changes) = output { Some(changes) } else { None })
            .flat_map(Arc::unwrap_or_clone),
        reports: events(&outputs, |output| if let Output::Report(report) = output { Some(report) } else { None }),
        checkpoints: events(&outputs, |output| {
            if let Output::SwitchCheckpoints(checkpoints) = output { Some(checkpoints) } else { None }
        }),
        checkpointed: events(
            &outputs,
            |output| if let Output::Checkpointed(parts) = output { Some(parts) } else { None },
        ),
    }
}

#[derive(Clone)]
enum Input {
    Event(Event),
    Profile(Profile, isize),
    Query(LiveQuery, isize),
}

#[derive(Clone)]
enum Output {
    Growth(Credit, Growth),
    Groups(Arc<Vec<GroupChange>>),
    Report(Report),
    SwitchCheckpoints(Vec<Arc<SwitchCheckpoint>>),
    Checkpointed(Range<u8>),
}

/// One step's growth, summed over a worker's switches before it travels.
#[derive(Default)]
pub(super) struct Credits {
    growth: HashMap<Credit, Growth>,
    pub(super) groups: Vec<GroupChange>,
}

impl Credits {
    pub(super) fn add(&mut self, credit: Credit, growth: Growth) {
        self.growth.entry(credit).or_default().plus_equals(&growth);
    }
}

struct Accounts {
    windowing: Windowing,
    catalog: Catalog,
    by_switch: BTreeMap<SwitchName, Account>,
    /// The switches with an account and no registration, which may yet come: it travels on another topic. Each
    /// has the leader's first time after its last reading, as the process that read that may have another clock.
    unregistered: BTreeMap<SwitchName, Option<Moment>>,
    withheld: Withheld,
}

impl Accounts {
    fn step(&mut self, inputs: Vec<Input>, outputs: &mut Vec<Output>) {
        if self.unregistered.is_empty() && matches!(inputs[..], [Input::Event(Event::Tick(_))]) {
            return;
        }
        let (mut queries, mut profiles, mut checkpoints, mut readings) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let (mut parts, mut is_loaded, mut now) = (0..0, false, None);
        for input in inputs {
            match input {
                Input::Query(query, n) => queries.push((query, n)),
                Input::Profile(profile, n) => profiles.push((profile, n)),
                Input::Event(Event::ResumeLedger(checkpoint)) => checkpoints.push(*checkpoint),
                Input::Event(Event::Reading(reading, arrived)) => readings.push((*reading, arrived)),
                Input::Event(Event::Checkpoint) => parts = 0..CHECKPOINT_PARTS,
                Input::Event(Event::CheckpointParts(some)) if parts.is_empty() => parts = some,
                Input::Event(Event::Tick(moment)) => now = Some(moment),
                Input::Event(Event::FleetLoaded) => is_loaded = true,
                Input::Event(Event::QueriesKnown(next, as_of)) => {
                    // A standby has no other time.
                    (self.withheld.horizon, now) = (Some((next, as_of)), now.or(Some(as_of)));
                }
                Input::Event(Event::AllQueriesKnown) => self.withheld.horizon = None,
                Input::Event(_) => {}
            }
        }
        self.withheld.sift(&mut checkpoints, &mut readings);
        let has_removals = queries.iter().any(|(_, change)| *change < 0);
        let by_switch = queries.iter().filter(|(query, change)| query.spec.by_switch && *change > 0);
        let by_switch = Vec::from_iter(by_switch.map(|update| update.0.id));
        let had_breakdowns = !self.catalog.breakdowns().is_empty();
        self.catalog.apply(queries);
        if has_removals && self.withheld.horizon.is_some() {
            // A standby takes no checkpoints, which would do this.
            self.by_switch.values_mut().for_each(|account| account.forget_removed(&self.catalog));
        }
        consolidate(&mut profiles);
        profiles.sort_by_key(|update| update.1);
        for (profile, change) in &profiles {
            let account = account(&mut self.by_switch, &profile.name);
            (account.profile, account.is_registered) = (profile.clone(), *change > 0);
        }

        let mut credits = Credits::default();
        for &query in &by_switch {
            self.by_switch.values_mut().for_each(|account| account.itemise(query, &mut credits));
        }
        for checkpoint in checkpoints {
            let account = account(&mut self.by_switch, &checkpoint.switch);
            self.unregistered.extend((!account.is_registered).then(|| (checkpoint.switch.clone(), None)));
            account.resume(checkpoint, &self.catalog, &mut credits);
        }
        readings.sort_by_key(|(reading, _)| (reading.incarnation, reading.sequence));
        let reporting = BTreeSet::from_iter(readings.iter().map(|(reading, _)| reading.switch.clone()));
        for (reading, arrived) in readings {
            let account = account(&mut self.by_switch, &reading.switch);
            self.unregistered.extend((!account.is_registered).then(|| (reading.switch.clone(), None)));
            account.receive(reading, arrived, self.windowing, &mut self.catalog, &mut credits);
        }
        let changed = profiles.into_iter().map(|(profile, _)| profile.name);
        for switch in changed.chain(self.take_overdue(is_loaded, now)) {
            account(&mut self.by_switch, &switch).close_if_removed(self.windowing, &self.catalog, &mut credits);
        }
        if had_breakdowns || !credits.groups.is_empty() {
            let lists = self.by_switch.len() * self.catalog.breakdowns().len();
            let room = (limits::WORKER_GROUPS / lists.max(1)).clamp(1, limits::SWITCH_GROUPS);
            self.by_switch.values_mut().for_each(|account| account.limit_groups(room, &self.catalog, &mut credits));
            outputs.extend((!credits.groups.is_empty()).then(|| Output::Groups(Arc::new(credits.groups))));
        }
        outputs
            .extend(reporting.iter().map(|switch| Output::Report(account(&mut self.by_switch, switch).take_report())));
        outputs.extend(credits.growth.into_iter().map(|(credit, growth)| Output::Growth(credit, growth)));
        if !parts.is_empty() {
            // The low bits choose the worker.
            let part_of = |switch| (home(switch) >> 40) as u8 % CHECKPOINT_PARTS;
            let due = self.by_switch.iter_mut().filter(|(switch, _)| parts.contains(&part_of(switch)));
            let changed = due.filter_map(|(_, account)| account.checkpoint(&self.catalog));
            outputs.extend([
                Output::SwitchCheckpoints(changed.map(Arc::new).collect()),
                Output::Checkpointed(parts.clone()),
            ]);
        }
    }

    /// The switches whose registration is no longer waited for: all once the fleet is loaded, and later the silent ones.
    fn take_overdue(&mut self, is_loaded: bool, now: Option<Moment>) -> Vec<SwitchName> {
        let is_over = |switch: &SwitchName, since: &mut Option<Moment>| {
            // The clock may have been set back.
            *since = [*since, now].into_iter().flatten().min();
            let is_silent = now.zip(*since).is_some_and(|(now, since)| now.since(since) > self.windowing.tolerance());
            is_loaded || is_silent || self.by_switch.get(switch).is_some_and(|account| account.is_registered)
        };
        self.unregistered.extract_if(.., is_over).map(|(switch, _)| switch).collect()
    }
}

fn account<'a>(accounts: &'a mut BTreeMap<SwitchName, Account>, switch: &SwitchName) -> &'a mut Account {
    accounts.entry(switch.clone()).or_insert_with(|| Account::new(switch.clone()))
}
