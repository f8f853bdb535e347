//! A set of entries that are found by their ids.

use std::hash::BuildHasher;

use flowme_model::{Entry, EntryId};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// There is a row for every entry of the fleet. So ids are worked out and not kept, and only the small index has empty
/// places. Rows also stay in the order in which their entries were allocated, which makes the planner's passes quicker.
#[derive(Default)]
pub(super) struct EntrySet {
    rows: Vec<Entry>,
    index: HashTable<u32>,
    hasher: RandomState,
}

impl EntrySet {
    pub(super) fn entries(&self) -> &[Entry] {
        &self.rows
    }

    /// Adds an entry that is not in the set.
    pub(super) fn add(&mut self, entry: Entry) {
        if self.rows.len() == self.rows.capacity() {
            self.rows.reserve_exact(self.rows.len() / 4 + 16);
        }
        let hash = |entry: &Entry| self.hasher.hash_one(entry.id());
        self.index.insert_unique(hash(&entry), self.rows.len() as u32, |&row| hash(&self.rows[row as usize]));
        self.rows.push(entry);
    }

    pub(super) fn remove(&mut self, id: EntryId) -> Option<Entry> {
        let found = self.index.find_entry(self.hasher.hash_one(id), |&row| self.rows[row as usize].id() == id);
        let (row, _) = found.ok()?.remove();
        let entry = self.rows.swap_remove(row as usize);
        if let Some(moved) = self.rows.get(row as usize) {
            *self.index.find_mut(self.hasher.hash_one(moved.id()), |&was| was as usize == self.rows.len())? = row;
        }
        Some(entry)
    }
}
