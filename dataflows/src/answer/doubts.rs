//! What the fleet's tables say against each query's total.

use std::collections::BTreeMap;

use flowme_model::Caveats;
use flowme_model::record::QueryId;

#[derive(Default)]
pub(super) struct Doubts {
    /// For each query and caveat, the switches that give rise to it; for `straddling`, the entries of those that count.
    ///
    /// One that has dropped to zero is kept to the end of the window, as it held for a part of that.
    counts: BTreeMap<(QueryId, Caveats), isize>,
    /// The straddling entries of the switches that do not count yet. They leave no mark on a total.
    provisional: BTreeMap<QueryId, isize>,
    /// This step's changes to the straddling entries of those that do.
    changes: BTreeMap<QueryId, isize>,
}

impl Doubts {
    /// Takes a change to the straddling entries of all switches.
    pub(super) fn straddle(&mut self, query: QueryId, entries: isize) {
        *self.changes.entry(query).or_default() += entries;
    }

    /// Takes a change to the part of those that is provisional.
    pub(super) fn straddle_provisionally(&mut self, query: QueryId, entries: isize) {
        *self.provisional.entry(query).or_default() += entries;
        self.straddle(query, -entries);
    }

    pub(super) fn raise(&mut self, query: QueryId, caveats: Caveats, change: isize) {
        caveats.iter().for_each(|caveat| *self.counts.entry((query, caveat)).or_default() += change);
    }

    pub(super) fn end_step(&mut self) {
        for (query, change) in std::mem::take(&mut self.changes).into_iter().filter(|(_, change)| *change != 0) {
            self.raise(query, Caveats::STRADDLING, change);
        }
    }

    pub(super) fn straddling(&self, query: QueryId) -> u64 {
        let parts = [self.counts.get(&(query, Caveats::STRADDLING)), self.provisional.get(&query)];
        parts.into_iter().flatten().sum::<isize>().unsigned_abs() as u64
    }

    /// The caveats that hold now.
    pub(super) fn present(&self, query: QueryId) -> Caveats {
        let counted: Caveats = self.of(query).filter(|&(_, count)| count != 0).map(|(caveat, _)| caveat).collect();
        counted | Caveats::STRADDLING.when(self.straddling(query) > 0)
    }

    /// The caveats that held in this window, and so stay with the total for good.
    pub(super) fn lasting(&self, query: QueryId) -> Caveats {
        // A switch whose table is still on its way looks like one that has none. What did not exist had no traffic.
        let passing = Caveats::UNCOUNTED | Caveats::UNKNOWN_FIELD | Caveats::UNKNOWN_NAME;
        self.of(query).map(|(caveat, _)| caveat).filter(|&caveat| !passing.contains(caveat)).collect()
    }

    pub(super) fn end_window(&mut self) {
        self.counts.retain(|_, count| *count != 0);
        self.provisional.retain(|_, count| *count != 0);
    }

    fn of(&self, query: QueryId) -> impl Iterator<Item = (Caveats, isize)> {
        self.counts.range((query, Caveats::NONE)..(query.next(), Caveats::NONE)).map(|(key, &count)| (key.1, count))
    }
}
