//! A switch's grounds, found by number or by signature.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use flowme_model::Signature;
use flowme_model::record::{CounterId, Counters};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::compact_signature::CompactSignature;

/// A ground's number, which it keeps while it lives.
pub(super) type Place = u32;
/// The grounds of an entry: one in each bank that has a query for it.
pub(super) type Places = SmallVec<[Place; 4]>;

pub(super) struct Ground {
    pub(super) counter: CounterId,
    pub(super) signature: CompactSignature,
    pub(super) entries: u32,
}

#[derive(Default)]
pub(super) struct Grounds {
    /// Those in `free` are spare, and have empty signatures.
    by_number: Vec<Ground>,
    free: Vec<u32>,
    by_signature: HashTable<u32>,
    hasher: RandomState,
}

impl Grounds {
    /// With some room to spare, so that the next few grounds do not make all the others move.
    pub(super) fn with_capacity(grounds: usize) -> Self {
        let grounds = grounds + grounds / 8;
        Self {
            by_number: Vec::with_capacity(grounds),
            by_signature: HashTable::with_capacity(grounds),
            ..Self::default()
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_signature.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Ground> {
        self.by_signature.iter().map(|&number| &self.by_number[number as usize])
    }

    /// With the spare ones, which have no entries.
    pub(super) fn by_number(&self) -> &[Ground] {
        &self.by_number
    }

    /// The grounds whose signatures have a slot.
    pub(super) fn with_slot(&self, slot: usize) -> Vec<Place> {
        let grounds = (0..).zip(&self.by_number);
        grounds.filter(|(_, ground)| ground.signature.contains(slot)).map(|(place, _)| place).collect()
    }

    /// In increasing order, so that equal sets are equal lists.
    pub(super) fn counters(&self, places: &[Place]) -> Counters {
        let mut counters: Counters = places.iter().map(|&place| self[place].counter).collect();
        counters.sort_unstable();
        counters
    }

    pub(super) fn find(&self, signature: &Signature) -> Option<Place> {
        let signature = CompactSignature::new(signature);
        let is_it = |&number: &u32| self.by_number[number as usize].signature == signature;
        self.by_signature.find(self.hasher.hash_one(&signature), is_it).copied()
    }

    /// Adds a ground that has no entries yet.
    pub(super) fn open(&mut self, counter: CounterId, signature: &Signature) -> Place {
        let ground = Ground { counter, signature: CompactSignature::new(signature), entries: 0 };
        let number = self.free.pop().unwrap_or(self.by_number.len() as u32);
        match self.by_number.get_mut(number as usize) {
            Some(spare) => *spare = ground,
            None => self.by_number.push(ground),
        }
        self.list(number);
        number
    }

    /// Gives a ground a signature that no other has.
    pub(super) fn rename(&mut self, number: Place, signature: &Signature) {
        self.unlist(number);
        self[number].signature = CompactSignature::new(signature);
        self.list(number);
    }

    /// Removes a ground if it has no entries, and returns its counter.
    pub(super) fn retire_if_empty(&mut self, number: Place) -> Option<CounterId> {
        (self[number].entries == 0 && self.unlist(number)).then(|| {
            self.free.push(number);
            self[number].signature = CompactSignature::default();
            self[number].counter
        })
    }

    fn list(&mut self, number: Place) {
        let hash = |&number: &u32| self.hasher.hash_one(&self.by_number[number as usize].signature);
        self.by_signature.insert_unique(hash(&number), number, hash);
    }

    /// Says whether the ground was listed.
    fn unlist(&mut self, number: Place) -> bool {
        let hash = self.hasher.hash_one(&self[number].signature);
        self.by_signature.find_entry(hash, |&found| found == number).map(|listed| listed.remove()).is_ok()
    }
}

impl Index<Place> for Grounds {
    type Output = Ground;

    fn index(&self, place: Place) -> &Ground {
        &self.by_number[place as usize]
    }
}

impl IndexMut<Place> for Grounds {
    fn index_mut(&mut self, place: Place) -> &mut Ground {
        &mut self.by_number[place as usize]
    }
}
