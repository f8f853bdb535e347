//! One query comes or goes on a switch with one bank, and nothing else changes.
//!
//! It follows the rules of `regroup`, but works only on the grounds that the query touches.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use flowme_model::record::{LiveQuery, QueryEpoch};
use flowme_model::{Bitset, Signature};
use foldhash::HashMap;

use super::draft::Draft;
use super::grounds::Place;
use super::planner::Planner;

impl Planner {
    /// Splits each ground that the query cuts. Says no, and changes nothing, if the budget has no room for that.
    pub(super) fn admit(&mut self, slot: usize, live: &LiveQuery, draft: &mut Draft) -> bool {
        // The rows that satisfy the query, by their ground if they have one.
        let mut parts: BTreeMap<Option<Place>, Vec<usize>> = BTreeMap::new();
        let mut straddling = 0;
        for (row, (entry, place)) in self.rows.entries().iter().zip(self.rows.sole_places()).enumerate() {
            let standing = live.spec.query.judge(&self.profile, entry);
            straddling += usize::from(standing.straddles);
            if standing.satisfies {
                parts.entry(place).or_default().push(row);
            }
        }
        let size_of = |place: Option<Place>| place.map_or(usize::MAX, |place| self.grounds[place].entries as usize);
        let splits = parts.iter().filter(|(place, rows)| rows.len() < size_of(**place)).count();
        if self.budget().is_some_and(|budget| self.grounds.len() + splits > budget) {
            return false;
        }

        self.straddling.count_old(slot, straddling);
        let epoch = QueryEpoch::new(live.id, draft.layout.version);
        self.epochs.insert(slot, epoch);
        self.banks[0].insert(slot);
        draft.layout.admitted.push((slot, epoch));

        let (mut joined, mut on_new_counters) = (Vec::new(), Bitset::default());
        for (old, rows) in parts {
            let mut signature = old.map_or_else(Signature::default, |old| self.grounds[old].signature.to_set());
            signature.insert(slot);
            let size = rows.len() as u32;
            let place = match old {
                Some(old) if self.grounds[old].entries == size => {
                    joined.push(self.grounds[old].counter);
                    self.grounds.rename(old, &signature);
                    continue;
                }
                // The larger part keeps the counter.
                Some(old) if self.grounds[old].entries < 2 * size => {
                    let for_the_rest = self.open_counter(&self.grounds[old].signature.to_set(), draft);
                    let kept = std::mem::replace(&mut self.grounds[old].counter, for_the_rest);
                    joined.push(kept);
                    on_new_counters.insert(old as usize);
                    self.grounds.open(kept, &signature)
                }
                _ => {
                    let counter = self.open_counter(&signature, draft);
                    let place = self.grounds.open(counter, &signature);
                    on_new_counters.insert(place as usize);
                    place
                }
            };
            old.into_iter().for_each(|old| self.grounds[old].entries -= size);
            self.grounds[place].entries = size;
            rows.into_iter().for_each(|row| self.rows.set_places(row, &[place]));
        }
        draft.layout.joined.push((slot, joined));
        for (row, place) in self.rows_in(&on_new_counters) {
            draft.placed.push((self.rows.entries()[row].id(), self.grounds.counters(&[place])));
        }
        true
    }

    /// Merges each of the query's grounds with the one that differs from it by the query alone.
    pub(super) fn dismiss(&mut self, slot: usize, draft: &mut Draft) {
        self.epochs.remove(&slot);
        self.banks[0].remove(slot);
        draft.layout.dropped.insert(slot);

        // The grounds that go, each with the one that takes its entries if any does.
        let mut heirs: HashMap<Place, Option<Place>> = HashMap::default();
        for place in self.grounds.with_slot(slot) {
            let mut signature = self.grounds[place].signature.to_set();
            signature.remove(slot);
            let claim = |place: Place| (self.grounds[place].entries, Reverse(self.grounds[place].counter));
            let (loser, heir) = match self.grounds.find(&signature) {
                _ if signature.is_empty() => (Some(place), None),
                Some(twin) if claim(twin) > claim(place) => (Some(place), Some(twin)),
                twin => (twin, Some(place)),
            };
            if let Some(loser) = loser {
                let entries = std::mem::take(&mut self.grounds[loser].entries);
                heir.into_iter().for_each(|heir| self.grounds[heir].entries += entries);
                draft.layout.retired.extend(self.grounds.retire_if_empty(loser));
                heirs.insert(loser, heir);
            }
            if heir == Some(place) {
                self.grounds.rename(place, &signature);
            }
        }
        for (row, place) in self.rows_in(&heirs.keys().map(|&place| place as usize).collect()) {
            let places = heirs[&place].as_slice();
            self.rows.set_places(row, places);
            draft.placed.push((self.rows.entries()[row].id(), self.grounds.counters(places)));
        }
    }

    fn rows_in(&self, places: &Bitset) -> Vec<(usize, Place)> {
        let rows = self.rows.sole_places().enumerate();
        rows.filter_map(|(row, place)| Some((row, place.filter(|&place| places.contains(place as usize))?))).collect()
    }
}
