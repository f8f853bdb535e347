//! A switch's grounds, found by number or by signature.

use std::hash::BuildHasher;

use flowme_model::Signature;
use flowme_model::record::{CounterId, Counters};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// Where an entry stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    /// It came in this step.
    New,
    /// No live query wants it.
    Uncounted,
    Ground(u32),
}

pub(super) struct Ground {
    pub(super) counter: CounterId,
    pub(super) signature: Signature,
    pub(super) entries: u32,
}

#[derive(Default)]
pub(super) struct Grounds {
    /// A ground keeps its number while it lives. Those in `free` are spare.
    by_number: Vec<Ground>,
    free: Vec<u32>,
    by_signature: HashTable<u32>,
    hasher: RandomState,
}

impl Grounds {
    pub(super) fn len(&self) -> usize {
        self.by_signature.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Ground> {
        self.by_signature.iter().map(|&number| &self.by_number[number as usize])
    }

    pub(super) fn at(&self, place: Place) -> Option<&Ground> {
        if let Place::Ground(number) = place { self.by_number.get(number as usize) } else { None }
    }

    pub(super) fn at_mut(&mut self, place: Place) -> Option<&mut Ground> {
        if let Place::Ground(number) = place { self.by_number.get_mut(number as usize) } else { None }
    }

    pub(super) fn counters(&self, place: Place) -> Counters {
        self.at(place).map(|ground| ground.counter).into_iter().collect()
    }

    pub(super) fn find(&self, signature: &Signature) -> Option<Place> {
        let is_it = |&number: &u32| self.by_number[number as usize].signature == *signature;
        self.by_signature.find(self.hasher.hash_one(signature), is_it).copied().map(Place::Ground)
    }

    /// Adds a ground that has no entries yet.
    pub(super) fn open(&mut self, counter: CounterId, signature: Signature) -> Place {
        let hash = self.hasher.hash_one(&signature);
        let ground = Ground { counter, signature, entries: 0 };
        let number = self.free.pop().unwrap_or(self.by_number.len() as u32);
        match self.by_number.get_mut(number as usize) {
            Some(spare) => *spare = ground,
            None => self.by_number.push(ground),
        }
        let rehash = |&number: &u32| self.hasher.hash_one(&self.by_number[number as usize].signature);
        self.by_signature.insert_unique(hash, number, rehash);
        Place::Ground(number)
    }

    /// Removes a ground if it has no entries, and returns its counter.
    pub(super) fn retire_if_empty(&mut self, place: Place) -> Option<CounterId> {
        let Place::Ground(number) = place else { return None };
        let ground = self.by_number.get(number as usize).filter(|ground| ground.entries == 0)?;
        self.by_signature.find_entry(self.hasher.hash_one(&ground.signature), |&found| found == number).ok()?.remove();
        self.free.push(number);
        Some(ground.counter)
    }
}
