//! A switch's entries, and the grounds that each is in.

use std::hash::BuildHasher;

use flowme_model::Entry;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::grounds::{Place, Places};

/// Fills up a row's places.
const NOWHERE: Place = Place::MAX;
/// Stands for the places of an entry that came in this step.
const UNPLACED: Place = Place::MAX - 1;

/// Kept as columns, so that a row has no padding and a pass over one column touches little memory.
pub(super) struct Rows {
    entries: Vec<Entry>,
    /// How many keys of the flows topic hold each entry.
    copies: Vec<i32>,
    /// `width` for each row.
    places: Vec<Place>,
    width: usize,
    by_entry: HashTable<u32>,
    hasher: RandomState,
}

impl Rows {
    pub(super) fn new() -> Self {
        let (entries, copies, places, by_entry, hasher) = Default::default();
        Self { entries, copies, places, width: 1, by_entry, hasher }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// A row's places, unless it is new.
    pub(super) fn places(&self, row: usize) -> Option<&[Place]> {
        let places = &self.places[row * self.width..][..self.width];
        (places[0] != UNPLACED).then(|| &places[..places.iter().take_while(|&&place| place != NOWHERE).count()])
    }

    /// Each row's ground, on a switch with one bank.
    pub(super) fn sole_places(&self) -> impl Iterator<Item = Option<Place>> {
        self.places.iter().step_by(self.width).map(|&place| (place < UNPLACED).then_some(place))
    }

    pub(super) fn set_places(&mut self, row: usize, places: &[Place]) {
        if places.len() > self.width {
            let padding = || std::iter::repeat_n(&NOWHERE, places.len() - self.width);
            self.places = self.places.chunks(self.width).flat_map(|row| row.iter().chain(padding())).copied().collect();
            self.width = places.len();
        }
        for (column, place) in self.places[row * self.width..][..self.width].iter_mut().enumerate() {
            *place = places.get(column).copied().unwrap_or(NOWHERE);
        }
    }

    /// Applies a step's updates. The entries that come are the last rows. Returns their number, and those that go.
    pub(super) fn update(&mut self, updates: Vec<(Entry, isize)>) -> (usize, Vec<(Entry, Places)>) {
        let mut old = self.len();
        self.reserve(updates.iter().filter(|update| update.1 > 0).count());
        let mut shrunk = Vec::new();
        for (entry, change) in updates {
            let row = self.find_or_add(entry);
            self.copies[row] = self.copies[row].saturating_add(change as i32);
            shrunk.extend((self.copies[row] <= 0).then_some(row));
        }
        shrunk.retain(|&row| self.copies[row] <= 0);
        shrunk.sort_unstable();
        shrunk.dedup();

        let mut gone = Vec::new();
        for mut row in shrunk.into_iter().rev() {
            if row < old {
                // By way of the last old row, so that the new ones stay at the end.
                old -= 1;
                self.swap(row, old);
                row = old;
            }
            self.swap(row, self.len() - 1);
            gone.extend(self.pop());
        }
        (self.len() - old, gone)
    }

    /// Leaves an eighth to spare. Doubling would waste up to half of a fleet's memory.
    fn reserve(&mut self, more: usize) {
        if self.len() + more > self.entries.capacity() {
            let room = more + (self.len() + more) / 8;
            self.entries.reserve_exact(room);
            self.copies.reserve_exact(room);
            self.places.reserve_exact(room * self.width);
            self.by_entry.reserve(room, |&row| self.hasher.hash_one(&self.entries[row as usize]));
        }
    }

    fn find_or_add(&mut self, entry: Entry) -> usize {
        let rehash = |&row: &u32| self.hasher.hash_one(&self.entries[row as usize]);
        let found =
            self.by_entry.entry(self.hasher.hash_one(&entry), |&row| self.entries[row as usize] == entry, rehash);
        let row = *found.or_insert(self.entries.len() as u32).get() as usize;
        if row == self.len() {
            self.entries.push(entry);
            self.copies.push(0);
            self.places.resize(self.len() * self.width, UNPLACED);
        }
        row
    }

    fn swap(&mut self, a: usize, b: usize) {
        if a == b {
            return;
        }
        let rows = [a, b].map(|row| row as u32);
        let hashes = [a, b].map(|row| self.hasher.hash_one(&self.entries[row]));
        if let [Some(a), Some(b)] = self.by_entry.get_disjoint_mut(hashes, |which, &row| row == rows[which]) {
            std::mem::swap(a, b);
        }
        self.entries.swap(a, b);
        self.copies.swap(a, b);
        (0..self.width).for_each(|column| self.places.swap(a * self.width + column, b * self.width + column));
    }

    /// Removes the last row, and returns it unless it was new.
    fn pop(&mut self) -> Option<(Entry, Places)> {
        let entry = self.entries.pop()?;
        let row = self.len();
        let places = self.places(row).map(Places::from_slice);
        self.copies.truncate(row);
        self.places.truncate(row * self.width);
        self.by_entry.find_entry(self.hasher.hash_one(&entry), |&found| found as usize == row).ok()?.remove();
        Some((entry, places?))
    }
}
