//! One switch's account: turns its readings into growth for its queries.

mod clock;
mod groups;
mod punctuality;
mod registers;
mod unplanned;

use std::collections::BTreeMap;

use differential_dataflow::difference::IsZero;
use flowme_model::record::{
    CounterId, Incarnation, LastReport, Layout, LayoutChange, PlanVersion, QueryEpoch, QueryId, Reading,
    SwitchCheckpoint,
};
use flowme_model::{Caveats, Counts, GroupKey, Moment, Profile, Signature, SwitchName};
use foldhash::{HashMap, HashSet};

use self::clock::AgentClock;
use self::punctuality::Run;
use self::registers::Registers;
use super::accounts::Credits;
use super::{Credit, Growth, Report, Start, Windowing};
use crate::catalog::Catalog;

/// How many readings may wait for one that is late. Any more are dropped, and the next full reading makes up for them.
const EARLY_READINGS_KEPT: usize = 16;

pub(super) struct Account {
    pub(super) profile: Profile,
    pub(super) is_registered: bool,
    /// All but its counters, which are in `registers`.
    checkpoint: SwitchCheckpoint,
    registers: Registers,
    /// The latest of the layout's queries, which every report has.
    counts_up_to: Option<QueryId>,
    through: Moment,
    /// Whether the switch stopped with its latest reading.
    is_last: bool,
    /// The end of the window that its last growth went to.
    window: Moment,
    clock: AgentClock,
    /// The queries that it has begun to count since its last report was taken.
    starts: Vec<Start>,
    last_report: LastReport,
    /// The queries for which the last reading was only a starting point.
    settling: Vec<QueryId>,
    early: BTreeMap<(Incarnation, u64), (Reading, Moment)>,
    is_stored: bool,
}

/// What one reading adds to each query.
#[derive(Default)]
struct Gains {
    /// The plan version of the reading before. A query epoch that started later has only its starting point now.
    settled: Option<PlanVersion>,
    /// Each with the slot that its query probably has. A query may be listed more than once.
    counts: Vec<(usize, QueryId, Counts)>,
    /// What groups have counted.
    groups: Vec<(QueryId, GroupKey, Counts)>,
    gaps: HashSet<QueryId>,
    caveats: Vec<(QueryId, Caveats)>,
    settling: HashSet<QueryId>,
    /// The queries that the switch now counts for the first time, and should have counted from their start.
    started: Vec<QueryId>,
}

impl Gains {
    fn is_steady(&self, epoch: &QueryEpoch) -> bool {
        Some(epoch.since) <= self.settled && !self.settling.contains(&epoch.query)
    }

    fn steady_in(&self, layout: &Layout, signature: &Signature) -> Vec<QueryId> {
        let epochs = signature.iter().filter_map(|slot| layout.slots.get(&slot));
        epochs.filter(|epoch| self.is_steady(epoch)).map(|epoch| epoch.query).collect()
    }
}

impl Account {
    pub(super) fn new(switch: SwitchName) -> Self {
        let (profile, checkpoint) = (Profile::new(switch.clone()), SwitchCheckpoint::new(switch));
        Self {
            profile,
            is_registered: false,
            checkpoint,
            registers: Registers::default(),
            counts_up_to: None,
            through: Moment::default(),
            is_last: false,
            window: Moment::default(),
            clock: AgentClock::default(),
            starts: Vec::new(),
            last_report: LastReport::default(),
            settling: Vec::new(),
            early: BTreeMap::new(),
            is_stored: true,
        }
    }

    /// Goes on from a stored switch checkpoint, whose shares count towards the totals again.
    pub(super) fn resume(&mut self, mut checkpoint: SwitchCheckpoint, catalog: &Catalog, credits: &mut Credits) {
        let mut by_switch = Vec::new();
        for (live, share) in
            checkpoint.shares.iter_mut().filter_map(|(&query, share)| Some((catalog.get(query)?, share)))
        {
            let credit = Credit { window: Moment::default(), query: live.id, switch: None };
            credits.add(credit, Growth { counts: share.counts, gaps: share.gaps, caveats: share.caveats });
            share.itemised = Counts::ZERO;
            by_switch.extend(live.spec.by_switch.then_some(live.id));
        }
        self.registers = Registers::take_from(&mut checkpoint);
        // It may have been stored in a place that is about to be cleared.
        (self.checkpoint, self.is_stored) = (checkpoint, false);
        self.note_layout();
        self.resume_groups(credits);
        by_switch.into_iter().for_each(|query| self.itemise(query, credits));
    }

    /// Brings the switch's own figure for a query up to all that it has added to the total.
    pub(super) fn itemise(&mut self, query: QueryId, credits: &mut Credits) {
        if let Some(share) = self.checkpoint.shares.get_mut(&query).filter(|share| share.itemised != share.counts) {
            let counts = share.counts.since(std::mem::replace(&mut share.itemised, share.counts));
            let credit = Credit { window: self.window, query, switch: Some(self.profile.name.clone()) };
            credits.add(credit, Growth { counts, ..Growth::default() });
        }
    }

    pub(super) fn forget_removed(&mut self, catalog: &Catalog) {
        self.checkpoint.shares.retain(|&query, _| catalog.get(query).is_some());
    }

    /// The switch checkpoint, if it has changed since it was last taken.
    pub(super) fn checkpoint(&mut self, catalog: &Catalog) -> Option<SwitchCheckpoint> {
        self.forget_removed(catalog);
        (!std::mem::replace(&mut self.is_stored, true)).then(|| {
            let mut checkpoint = self.checkpoint.clone();
            self.registers.write_into(&mut checkpoint);
            checkpoint
        })
    }

    /// A removed switch no longer shows as missing. So unless it was known to have stopped, it leaves a gap.
    pub(super) fn close_if_removed(&mut self, windowing: Windowing, catalog: &Catalog, credits: &mut Credits) {
        if !self.is_registered && !self.checkpoint.has_stopped {
            let gaps = catalog.in_order().map(|query| query.1).filter(|_| self.was_running()).collect();
            self.checkpoint.has_stopped = true;
            self.window = self.through.next_boundary(windowing.interval);
            self.credit(&Gains { gaps, ..Gains::default() }, catalog, credits);
            self.is_stored = false;
        }
    }

    fn was_running(&self) -> bool {
        self.checkpoint.incarnation.is_some() && !self.checkpoint.has_stopped
    }

    pub(super) fn take_report(&mut self) -> Report {
        Report { starts: std::mem::take(&mut self.starts), ..self.report() }
    }

    fn report(&self) -> Report {
        let (layout, counts_up_to) = (&self.checkpoint.layout, self.counts_up_to);
        let suspended =
            layout.suspended.iter().filter(|&&query| Some(query) < counts_up_to).map(|&query| (query, true));
        let mut skipped = Vec::from_iter(suspended.chain(self.settling.iter().map(|&query| (query, false))));
        skipped.sort_unstable();
        Report {
            switch: self.profile.name.clone(),
            through: self.through,
            is_last: self.is_last,
            counts_up_to,
            skipped,
            is_full: layout.suspended.last().copied() > counts_up_to,
            starts: Vec::new(),
            last: self.last_report,
        }
    }

    /// Takes a reading that may be a duplicate, or may have overtaken others.
    pub(super) fn receive(
        &mut self,
        reading: Reading,
        arrived: Moment,
        windowing: Windowing,
        catalog: &mut Catalog,
        credits: &mut Credits,
    ) {
        self.early.insert((reading.incarnation, reading.sequence), (reading, arrived));
        loop {
            let expected = self.checkpoint.incarnation.map(|incarnation| (incarnation, self.checkpoint.readings));
            self.early.retain(|&position, _| Some(position) >= expected);
            let usable =
                self.early.iter().find(|(position, (reading, _))| reading.is_full || Some(**position) == expected);
            let Some((reading, arrived)) =
                usable.map(|usable| *usable.0).and_then(|position| self.early.remove(&position))
            else {
                break;
            };

            // This server's clock has been set back.
            if self.through > arrived + windowing.tolerance() {
                self.through = arrived;
            }
            // The growth came after the reading before, so this is the first window that may hold some of it.
            self.window = windowing.first_open_after(self.through, arrived);
            let mut gains = self.take_in(&reading, arrived, windowing, catalog);
            self.credit(&gains, catalog, credits);
            self.credit_groups(&mut gains, catalog, credits);
        }
        while self.early.len() > EARLY_READINGS_KEPT {
            self.early.pop_last();
        }
    }

    fn take_in(&mut self, reading: &Reading, arrived: Moment, timing: Windowing, catalog: &mut Catalog) -> Gains {
        let may_start = reading.is_full || !reading.changes.is_empty() || !self.settling.is_empty();
        let (before, is_new_run) = (may_start.then(|| self.report()), self.checkpoint.origin != Some(reading.origin));
        if self.checkpoint.incarnation != Some(reading.incarnation) {
            self.clock = AgentClock::default();
        }
        let was_cut_short = is_new_run && self.was_running();
        let mut gains = self.enter(reading, catalog);
        let run = match (is_new_run, was_cut_short) {
            (_, true) => Run::AfterCrash,
            (true, _) => Run::New,
            _ => Run::Same,
        };
        self.follow_wait(reading, run, timing, &mut gains);
        if was_cut_short {
            // The run before should have counted these, also those that never reached it.
            gains.started = catalog.in_order().map(|query| query.1).collect();
        }
        self.check_starts((reading.taken, arrived), timing, catalog, &mut gains);
        self.check_profile(reading, timing, catalog, &mut gains);

        // A slow clock is corrected. Otherwise the agent's own is better, as it takes readings at the windows' ends.
        let taken = self.clock.translate(reading.taken, timing.grace).max(reading.taken).min(arrived + timing.grace);
        if let Some(before) = before {
            self.starts.extend(self.report().newly_counted(&before).map(|queries| (queries, taken.min(arrived))));
        }
        (self.last_report.arrived, self.last_report.coverage) = (arrived, reading.coverage);
        (self.through, self.is_last) = (self.through.max(taken), reading.is_last);
        gains
    }

    /// Brings the switch checkpoint up to a reading, which is either the next one or a full one.
    fn enter(&mut self, reading: &Reading, catalog: &mut Catalog) -> Gains {
        // An agent of the first release goes on from the counts that a switch had when it was removed.
        let was_removed = self.checkpoint.has_stopped && self.checkpoint.incarnation != Some(reading.incarnation);
        let is_same_run = self.checkpoint.origin == Some(reading.origin) && !was_removed;
        let mut gains = Gains {
            settled: self.checkpoint.layout.version.filter(|_| is_same_run),
            settling: reading.settling.iter().copied().collect(),
            caveats: reading.caveats.clone(),
            ..Gains::default()
        };
        self.settling.clone_from(&reading.settling);
        let has_new_layout =
            !is_same_run || !reading.changes.is_empty() || reading.earlier_events != self.checkpoint.events;
        let before =
            has_new_layout.then(|| (self.checkpoint.layout.slots.clone(), self.checkpoint.layout.suspended.clone()));

        self.note_keys(reading);
        let is_unbroken = if is_same_run && reading.earlier_events == self.checkpoint.events {
            self.follow_changes(reading, &mut gains);
            true
        } else {
            self.start_over(reading, is_same_run)
        };
        self.fold(reading.counters.iter().copied(), &mut gains);
        self.credit_unplanned(reading, catalog, &mut gains);
        self.offer_probe_counters(reading, &mut gains);
        if has_new_layout {
            self.note_layout();
            self.forget_old_keys(reading, &gains);
        }

        let checkpoint = &mut self.checkpoint;
        if let Some((slots, suspended)) = before {
            self.registers.forget_retired();
            gains.gaps.extend(interrupted(&slots, &suspended, &checkpoint.layout));
            if gains.settled.is_some() {
                let new = checkpoint
                    .layout
                    .slots
                    .values()
                    .filter(|epoch| Some(epoch.since) > gains.settled)
                    .map(|epoch| epoch.query);
                gains.started = new.filter(|query| suspended.binary_search(query).is_err()).collect();
            }
            if !is_unbroken {
                let missed_start = checkpoint.layout.slots.values().filter(|_| !reading.is_first());
                gains.gaps.extend(slots.values().chain(missed_start).map(|epoch| epoch.query));
            }
        }
        // A removed switch's agent may get one more reading out, which does not bring the switch back.
        let stays_closed =
            checkpoint.has_stopped && !self.is_registered && checkpoint.incarnation == Some(reading.incarnation);
        checkpoint.has_stopped = reading.is_last || stays_closed;
        (checkpoint.incarnation, checkpoint.origin) = (Some(reading.incarnation), Some(reading.origin));
        checkpoint.readings = reading.sequence.saturating_add(1);
        checkpoint.events = reading.earlier_events.saturating_add(reading.events());
        self.is_stored = false;
        gains
    }

    fn note_layout(&mut self) {
        self.counts_up_to = self.checkpoint.layout.slots.values().map(|epoch| epoch.query).max();
    }

    /// Applies a reading's changes of layout. A counter that one retires is credited under the layout that it had.
    fn follow_changes(&mut self, reading: &Reading, gains: &mut Gains) {
        let mut counts = if reading.changes.is_empty() { Vec::new() } else { reading.counters.clone() };
        counts.sort_by_key(|counted| counted.0);
        for change in &reading.changes {
            if change.base.is_none() {
                let kept: HashSet<CounterId> = change.opened.iter().map(|opened| opened.0).collect();
                self.fold(counts.iter().copied().filter(|counted| !kept.contains(&counted.0)), gains);
            } else {
                let find = |counter| counts.binary_search_by_key(counter, |counted| counted.0).ok();
                self.fold(change.retired.iter().filter_map(find).map(|position| counts[position]), gains);
            }
            self.apply(change);
        }
    }

    fn apply(&mut self, change: &LayoutChange) {
        self.registers.alter(change);
        self.checkpoint.layout.apply(change);
        self.registers.open(std::mem::take(&mut self.checkpoint.layout.counters));
    }

    /// Adds each counter's growth to the queries of its signature.
    fn fold(&mut self, counters: impl Iterator<Item = (CounterId, Counts)> + Clone, gains: &mut Gains) {
        if !self.checkpoint.groups.keys.is_empty() {
            self.offer_plan_counters(counters.clone(), gains);
        }
        let layout = &self.checkpoint.layout;
        let sums = self.registers.fold(counters, layout.slots.last_key_value().map_or(0, |last| last.0 + 1));
        // An entry went or was zeroed while no agent was there, and the successor counts on from less.
        gains.gaps.extend(gains.steady_in(layout, &sums.fallen));
        let grown = Vec::from_iter((0..sums.by_slot.len()).filter(|&slot| !sums.by_slot[slot].is_zero()));
        let is_sparse = grown.len() < layout.slots.len() / 8;
        let gain = |(&slot, epoch): (&usize, &QueryEpoch)| {
            let counts = *sums.by_slot.get(slot)?;
            (!counts.is_zero() && gains.is_steady(epoch)).then_some((slot, epoch.query, counts))
        };
        // In a large fleet the slots are not in the cache, so a few lookups beat a pass over all.
        let gained: Vec<_> = match is_sparse {
            true => grown.iter().filter_map(|slot| layout.slots.get_key_value(slot)).filter_map(gain).collect(),
            false => layout.slots.iter().filter_map(gain).collect(),
        };
        gains.counts.extend(gained);
    }

    /// Takes the layout from a full reading that does not follow the last. Says whether nothing was lost between them.
    fn start_over(&mut self, reading: &Reading, is_same_run: bool) -> bool {
        self.checkpoint.layout = Layout::default();
        self.registers.retire_all();
        reading.snapshot.iter().for_each(|snapshot| self.apply(snapshot));
        let checkpoint = &mut self.checkpoint;
        // A holding counter may have been closed and opened again unseen, so its growth cannot be known.
        checkpoint.held = reading.held.iter().map(|held| (held.entry.clone(), held.counts)).collect();
        if checkpoint.incarnation != Some(reading.incarnation) {
            // Two agents may have put the same packets on different counters, so this is only a starting point.
            self.registers.start_from(reading.counters.iter().copied());
        }
        !is_same_run && reading.is_first() && checkpoint.has_stopped
    }

    fn credit(&mut self, gains: &Gains, catalog: &Catalog, credits: &mut Credits) {
        let grown =
            gains.counts.iter().map(|&(slot, query, counts)| (slot, query, Growth { counts, ..Growth::default() }));
        let broken = gains.gaps.iter().map(|&query| (0, query, Growth { gaps: 1, ..Growth::default() }));
        let doubted = gains.caveats.iter().map(|&(query, caveats)| (0, query, Growth { caveats, ..Growth::default() }));
        for (slot, query, growth) in grown.chain(broken).chain(doubted).filter(|gain| !gain.2.is_zero()) {
            let Some(live) = catalog.get_at(query, slot) else { continue };
            let share = self.checkpoint.shares.entry(query).or_default();
            share.counts += growth.counts;
            share.gaps += growth.gaps;
            share.caveats |= growth.caveats;
            credits.add(Credit { window: self.window, query, switch: None }, growth);
            if live.spec.by_switch {
                self.itemise(query, credits);
            }
        }
    }
}

/// The queries that a switch has stopped counting, or has just turned away.
fn interrupted(slots: &BTreeMap<usize, QueryEpoch>, suspended: &[QueryId], now: &Layout) -> Vec<QueryId> {
    let since: HashMap<QueryId, PlanVersion> = now.slots.values().map(|epoch| (epoch.query, epoch.since)).collect();
    let was_suspended: HashSet<&QueryId> = suspended.iter().collect();
    // Without a plan the switch is only missing: its new run has not heard from the planner yet.
    let ended = slots.values().filter(|epoch| now.version.is_some() && since.get(&epoch.query) != Some(&epoch.since));
    let turned_away = now.suspended.iter().filter(|query| !was_suspended.contains(query));
    ended.map(|epoch| epoch.query).chain(turned_away.copied()).collect()
}
