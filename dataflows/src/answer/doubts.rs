//! What the fleet's tables say against each query's total.

use std::collections::BTreeMap;

use flowme_model::Caveats;
use flowme_model::record::QueryId;

/// For each query and caveat, the switches that give rise to it; for `straddling`, their entries.
type Causes = BTreeMap<(QueryId, Caveats), isize>;

#[derive(Default)]
pub(super) struct Doubts {
    /// Of the switches that count. One that has dropped to zero is kept to the end of the window, as it held for a part
    /// of that.
    counts: Causes,
    /// Of the switches that do not count. They leave no mark on a total.
    provisional: Causes,
    /// This step's changes to the first.
    changes: Causes,
}

impl Doubts {
    /// Takes a change to the causes on all switches.
    pub(super) fn raise(&mut self, query: QueryId, caveats: Caveats, change: isize) {
        add(&mut self.changes, query, caveats, change);
    }

    /// Takes a change to the part of those that is provisional.
    pub(super) fn mark_provisional(&mut self, query: QueryId, caveats: Caveats, change: isize) {
        add(&mut self.provisional, query, caveats, change);
        add(&mut self.changes, query, caveats, -change);
    }

    pub(super) fn end_step(&mut self) {
        for (cause, change) in std::mem::take(&mut self.changes).into_iter().filter(|(_, change)| *change != 0) {
            *self.counts.entry(cause).or_default() += change;
        }
    }

    pub(super) fn straddling(&self, query: QueryId) -> u64 {
        let parts = [&self.counts, &self.provisional].map(|causes| causes.get(&(query, Caveats::STRADDLING)));
        parts.into_iter().flatten().sum::<isize>().unsigned_abs() as u64
    }

    /// The caveats that hold now.
    pub(super) fn present(&self, query: QueryId) -> Caveats {
        let causes = of(&self.counts, query).chain(of(&self.provisional, query));
        causes.filter(|&(_, count)| count != 0).map(|(caveat, _)| caveat).collect()
    }

    /// The caveats that held in this window, and so stay with the total for good.
    pub(super) fn lasting(&self, query: QueryId) -> Caveats {
        // A switch whose table is still on its way looks like one that has none. What did not exist had no traffic.
        let passing = Caveats::UNCOUNTED | Caveats::UNKNOWN_FIELD | Caveats::UNKNOWN_NAME;
        of(&self.counts, query).map(|(caveat, _)| caveat).filter(|&caveat| !passing.contains(caveat)).collect()
    }

    pub(super) fn end_window(&mut self) {
        self.counts.retain(|_, count| *count != 0);
        self.provisional.retain(|_, count| *count != 0);
    }
}

fn add(causes: &mut Causes, query: QueryId, caveats: Caveats, change: isize) {
    caveats.iter().for_each(|caveat| *causes.entry((query, caveat)).or_default() += change);
}

fn of(causes: &Causes, query: QueryId) -> impl Iterator<Item = (Caveats, isize)> {
    causes.range((query, Caveats::NONE)..(query.next(), Caveats::NONE)).map(|(key, &count)| (key.1, count))
}
