//! Keeps entries of different groups in different grounds.
//!
//! For each breakdown that an entry satisfies, a hash of its key fills further slots of its signature. Those never
//! leave the planner: the agent finds a counter's group from the entries that are on it.

use std::hash::BuildHasher;
use std::ops::Range;

use flowme_model::{Breakdown, Entry, Profile, Signature};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use crate::catalog::Catalog;

const SLOTS_FOR_A_KEY: usize = u64::BITS as usize;

#[derive(Default)]
pub(super) struct Refinement {
    /// The breakdowns that are answered from the entries, with the slots of their queries.
    breakdowns: Vec<(usize, Breakdown)>,
    /// The first slot behind those of all such queries.
    first: usize,
}

impl Refinement {
    /// For the queries in these slots.
    pub(super) fn of(slots: impl Iterator<Item = usize> + Clone, catalog: &Catalog) -> Self {
        let breakdown = |slot| Some((slot, catalog.at(slot)?.spec.query.breakdown()?.clone()));
        Self {
            breakdowns: slots.clone().filter_map(breakdown).collect(),
            first: slots.max().map_or(0, |last| last + 1),
        }
    }

    pub(super) fn is_in_use(&self) -> bool {
        !self.breakdowns.is_empty()
    }

    /// The further slots of the query in a slot.
    pub(super) fn slots_of(&self, slot: usize) -> Range<usize> {
        let start = |index| self.first + index * SLOTS_FOR_A_KEY;
        let index = self.breakdowns.iter().position(|breakdown| breakdown.0 == slot);
        index.map_or(0..0, |index| start(index)..start(index + 1))
    }

    pub(super) fn add_keys(&self, signature: &mut Signature, switch: &Profile, entry: &Entry) {
        // A query of the probe may have one of the further slots for its own.
        self.remove_keys(signature);
        for (slot, breakdown) in &self.breakdowns {
            if let Some(key) = signature.contains(*slot).then(|| breakdown.key_of(switch, entry)).flatten() {
                let hash = Xxh3DefaultBuilder::new().hash_one(key);
                let set = self.slots_of(*slot).enumerate().filter(|(bit, _)| hash >> bit & 1 == 1);
                set.for_each(|(_, slot)| signature.insert(slot));
            }
        }
    }

    /// A signature as a plan has it.
    pub(super) fn without_keys(&self, mut signature: Signature) -> Signature {
        self.remove_keys(&mut signature);
        signature
    }

    fn remove_keys(&self, signature: &mut Signature) {
        if self.is_in_use() {
            *signature = signature.iter().take_while(|&slot| slot < self.first).collect();
        }
    }
}
