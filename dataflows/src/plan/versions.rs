//! Turns drafts into the versions of a plan, and takes up the last version after a restart.

use flowme_model::record::{CounterId, Plan, PlanChange, PlanVersion};
use flowme_model::{Entry, limits};
use foldhash::HashMap;

use super::banks::Churn;
use super::draft::Draft;
use super::grounds::{Grounds, Place, Places};
use super::planner::Planner;
use crate::catalog::Catalog;
use crate::probe::is_probe_counter;

/// A small plan is not sent whole more often than this much change calls for.
const MIN_SNAPSHOT_WEIGHT: usize = 1024;

/// The last server may have given out so many more counter ids than the plan that is resumed shows.
const IDS_IN_FLIGHT: u64 = 100_000;

impl Planner {
    /// Takes over the query epochs, counters and placements of a published plan, in today's slots.
    pub(super) fn resume(&mut self, plan: &Plan, catalog: &Catalog, draft: &mut Draft) {
        let layout = &plan.layout;
        let new_slot = |old: usize| catalog.slot_of(layout.slots.get(&old)?.query);
        let on_entries = layout.slots.iter().filter(|(_, epoch)| epoch.probe_bank().is_none());
        self.epochs = on_entries.filter_map(|(&old, &epoch)| Some((new_slot(old)?, epoch))).collect();
        self.grounds = Grounds::default();
        let places: HashMap<CounterId, Place> =
            (layout.counters.iter().filter(|(counter, _)| !is_probe_counter(**counter)))
                .map(|(&counter, signature)| {
                    (counter, self.grounds.open(counter, &signature.iter().filter_map(new_slot).collect()))
                })
                .collect();
        for row in 0..self.rows.len() {
            let counters = plan.placements.get(&self.rows.entries()[row].id()).into_iter().flatten();
            let known = counters.filter_map(|counter| places.get(counter).copied());
            self.rows.set_places(row, &known.take(limits::BANKS.into()).collect::<Places>());
        }
        if plan.profile.as_ref().is_some_and(|profile| profile.banks() == self.profile.banks()) {
            self.churn = Churn::after_review(plan.placements.len(), layout.slots.len());
        }
        self.next_counter = CounterId::new(layout.next_counter.get().saturating_add(IDS_IN_FLIGHT));
        draft.layout.version = self.next_version.max(layout.version.unwrap_or_default().next());
        draft.is_whole = true;
    }

    /// Turns a draft into the next version. Once the changes since the last snapshot outweigh the plan, it is a
    /// snapshot, so that a reader's work depends on the size of the plan and not on its age.
    pub(super) fn publish(&mut self, mut draft: Draft) -> PlanChange {
        self.weight_since_snapshot += draft.weight();
        let size = self.rows.len() + self.grounds.len() + self.probing.size().map_or(0, |size| size.rules);
        if draft.is_whole || self.weight_since_snapshot > MIN_SNAPSHOT_WEIGHT.max(size) {
            self.weight_since_snapshot = 0;
            draft = self.snapshot(draft.layout.version);
        } else {
            draft.layout.base = self.published;
        }
        draft.layout.suspended = self.all_suspended();
        draft.layout.next_counter = self.next_counter;
        self.published = Some(draft.layout.version);
        self.next_version = draft.layout.version.next();
        let mut change = PlanChange::new(&self.profile, draft.layout, draft.placed, draft.removed);
        change.probe = draft.probe;
        if change.is_snapshot() {
            change.breakdowns.clone_from(&self.breakdowns);
        }
        change
    }

    fn snapshot(&self, version: PlanVersion) -> Draft {
        let mut draft = self.probing.snapshot(version);
        draft.layout.admitted.extend(self.epochs.iter().map(|(&slot, &epoch)| (slot, epoch)));
        draft.layout.opened.extend(
            self.grounds.iter().map(|ground| (ground.counter, self.refinement.without_keys(ground.signature.to_set()))),
        );
        draft.layout.opened.sort_unstable_by_key(|opened| opened.0);
        let counters = (0..self.rows.len()).map(|row| self.grounds.counters(self.rows.places(row).unwrap_or_default()));
        draft.placed = self.rows.entries().iter().map(Entry::id).zip(counters).collect();
        draft
    }
}
