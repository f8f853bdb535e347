//! Counts the entries of one switch that straddle each query.

use flowme_model::record::QueryId;
use flowme_model::{Bitset, SwitchName};

use super::output::Output;
use crate::catalog::Catalog;

#[derive(Default)]
pub(super) struct Straddling {
    /// By slot: the query that was counted for, and the count as last reported.
    reported: Vec<Option<(QueryId, isize)>>,
    /// By slot: the changes in this step.
    changes: Vec<isize>,
    /// The slots of queries that are new in this step, for which every entry must be counted.
    fresh: Bitset,
}

impl Straddling {
    /// Takes back the counts of queries that are gone, or all of them, and starts counting for those that are new.
    /// Nothing straddles the queries in the `probed` slots.
    pub(super) fn follow(
        &mut self,
        switch: &SwitchName,
        catalog: &Catalog,
        probed: &Bitset,
        afresh: bool,
        outputs: &mut Vec<Output>,
    ) {
        for (slot, reported) in self.reported.iter_mut().enumerate() {
            let gone = reported.take_if(|(id, _)| afresh || catalog.at(slot).is_none_or(|query| query.id != *id));
            if let Some((id, count @ 1..)) = gone {
                outputs.push(Output::Straddling((switch.clone(), id), -count));
            }
        }
        for (slot, id) in catalog.in_order().filter(|query| !probed.contains(query.0)) {
            if self.reported.len() <= slot {
                self.reported.resize(slot + 1, None);
            }
            if self.reported[slot].is_none() {
                self.reported[slot] = Some((id, 0));
                self.fresh.insert(slot);
            }
        }
    }

    /// An entry that came in this step straddles these slots.
    pub(super) fn count_new(&mut self, slots: &Bitset) {
        slots.iter().for_each(|slot| self.change(slot, 1));
    }

    /// So many entries that were here before straddle this slot.
    pub(super) fn count_old(&mut self, slot: usize, entries: usize) {
        if self.fresh.contains(slot) {
            self.change(slot, entries as isize);
        }
    }

    /// An entry that goes in this step straddles these slots.
    pub(super) fn count_gone(&mut self, slots: &Bitset) {
        for slot in slots.iter() {
            if !self.fresh.contains(slot) {
                self.change(slot, -1);
            }
        }
    }

    fn change(&mut self, slot: usize, by: isize) {
        if self.changes.len() <= slot {
            self.changes.resize(slot + 1, 0);
        }
        self.changes[slot] += by;
    }

    /// The queries that some entries straddle, with their number as last reported.
    pub(super) fn counts(&self) -> impl Iterator<Item = (QueryId, isize)> {
        self.reported.iter().flatten().copied().filter(|counted| counted.1 != 0)
    }

    /// Ends the step.
    pub(super) fn report(&mut self, switch: &SwitchName, outputs: &mut Vec<Output>) {
        self.fresh.clear();
        for (change, reported) in self.changes.drain(..).zip(&mut self.reported) {
            if let Some((id, count)) = reported.as_mut().filter(|_| change != 0) {
                *count += change;
                outputs.push(Output::Straddling((switch.clone(), *id), change));
            }
        }
    }
}
