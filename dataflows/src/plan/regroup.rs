//! Groups a switch's entries anew, when its queries, labels or budget change.
//!
//! A new query splits grounds, and a removed one merges them. Either way the largest part keeps the counter, and a
//! counter is only ever kept by entries that agree with it on every query that stays.

use std::cmp::Reverse;

use flowme_model::record::{CounterId, Tenure};
use flowme_model::{Bitset, Query, Signature};
use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use indexmap::IndexSet;

use super::grounds::{Grounds, Place};
use super::planner::{Draft, Planner};
use crate::catalog::Catalog;

/// Up to this many new queries are tried on each entry one by one, and published as a change. More go through the
/// index, and are published in a snapshot.
const FEW_QUERIES: usize = 8;

/// The entries by signature.
#[derive(Default)]
struct Classes {
    signatures: IndexSet<Signature, RandomState>,
    /// The position in `signatures` of each row's.
    of_row: Vec<u32>,
}

impl Classes {
    fn intern(&mut self, signature: &Signature) -> u32 {
        let known = self.signatures.get_index_of(signature);
        known.unwrap_or_else(|| self.signatures.insert_full(signature.clone()).0) as u32
    }

    /// The classes if only the queries in `slots` count.
    fn restricted(&self, slots: &Bitset) -> Self {
        let mut restricted = Self::default();
        let mut scratch = Signature::default();
        let mut restrict = |signature| {
            scratch.clone_from(signature);
            scratch.intersect(slots);
            restricted.intern(&scratch)
        };
        let merged: Vec<u32> = self.signatures.iter().map(&mut restrict).collect();
        restricted.of_row = self.of_row.iter().map(|&class| merged[class as usize]).collect();
        restricted
    }

    fn counters(&self) -> usize {
        self.signatures.len() - usize::from(self.signatures.contains(&Signature::default()))
    }
}

impl Planner {
    pub(super) fn regroup(&mut self, catalog: &mut Catalog, judge_all: bool, draft: &mut Draft) {
        let order: Vec<_> = catalog.in_order().collect();
        let is_kept = |&&(slot, id): &&_| self.tenures.get(&slot).is_some_and(|tenure: &Tenure| tenure.query == id);
        let mut steady: Bitset = order.iter().filter(is_kept).map(|query| query.0).collect();
        let mut classes = self.classify(catalog, &steady, judge_all);

        // A switch takes queries in order of arrival while they fit. More queries never need fewer counters.
        let first = |count: usize| order[..count].iter().map(|query| query.0).collect::<Bitset>();
        let mut fitting = order.len();
        if let Some(budget) = self.profile.counter_budget.filter(|&budget| classes.counters() > budget) {
            let counts: Vec<usize> = (1..=order.len()).collect();
            fitting = counts.partition_point(|&count| classes.restricted(&first(count)).counters() <= budget);
            classes = classes.restricted(&first(fitting));
        }
        self.live = first(fitting);
        self.suspended = order[fitting..].iter().map(|query| query.1).collect();
        steady.intersect(&self.live);

        let layout = &mut draft.layout;
        layout.dropped = self.tenures.keys().copied().filter(|&slot| !steady.contains(slot)).collect();
        let admitted = order[..fitting].iter().filter(|query| !steady.contains(query.0));
        layout.admitted = admitted.map(|&(slot, id)| (slot, Tenure::new(id, layout.version))).collect();
        self.tenures.retain(|&slot, _| steady.contains(slot));
        self.tenures.extend(layout.admitted.iter().copied());
        draft.is_whole |= layout.admitted.len() > FEW_QUERIES;

        let heirs = self.choose_heirs(&classes, &steady);
        self.rebuild_grounds(classes, &heirs, draft);
    }

    /// Works out every entry's signature over all queries. What is known of the `steady` ones is not worked out again.
    fn classify(&mut self, catalog: &mut Catalog, steady: &Bitset, judge_all: bool) -> Classes {
        let unknown = catalog.in_order().filter(|query| !steady.contains(query.0));
        let unknown: Vec<(usize, Query)> = unknown
            .take(FEW_QUERIES + 1)
            .filter_map(|(slot, _)| Some((slot, catalog.at(slot)?.spec.query.clone())))
            .collect();
        let judge_all = judge_all || unknown.len() > FEW_QUERIES;

        let mut classes = Classes::default();
        let mut known: HashMap<(Place, u8), u32> = HashMap::default();
        for (entry, row) in &self.rows {
            let class = if judge_all || row.place == Place::New {
                let judgement = catalog.judge(&self.profile, entry);
                match row.place {
                    Place::New => self.straddling.count_new(&judgement.straddled),
                    _ => judgement.straddled.iter().for_each(|slot| self.straddling.count_old(slot)),
                }
                classes.intern(&judgement.satisfied)
            } else {
                let mut satisfied = 0_u8;
                for (bit, (slot, query)) in unknown.iter().enumerate() {
                    let standing = query.judge(&self.profile, entry);
                    satisfied |= u8::from(standing.satisfies) << bit;
                    if standing.straddles {
                        self.straddling.count_old(*slot);
                    }
                }
                *known.entry((row.place, satisfied)).or_insert_with(|| {
                    let mut signature =
                        self.grounds.at(row.place).map(|ground| ground.signature.clone()).unwrap_or_default();
                    signature.intersect(steady);
                    let gained = unknown.iter().enumerate().filter(|(bit, _)| satisfied >> bit & 1 == 1);
                    gained.for_each(|(_, query)| signature.insert(query.0));
                    classes.signatures.insert_full(signature).0 as u32
                })
            };
            classes.of_row.push(class);
        }
        classes
    }

    /// For each class, the old counter that it keeps. The largest overlaps of an old ground and a class choose first.
    fn choose_heirs(&self, classes: &Classes, steady: &Bitset) -> Vec<Option<CounterId>> {
        let mut overlaps: HashMap<(Place, u32), u32> = HashMap::default();
        for (row, &class) in self.rows.values().zip(&classes.of_row) {
            if let Place::Ground(_) = row.place {
                *overlaps.entry((row.place, class)).or_default() += 1;
            }
        }
        let mut claims: Vec<_> = (overlaps.into_iter())
            .filter_map(|((place, class), size)| {
                let (ground, signature) = (self.grounds.at(place)?, &classes.signatures[class as usize]);
                (!signature.is_empty() && ground.signature.agrees(signature, steady)).then_some((
                    Reverse(size),
                    ground.counter,
                    class,
                ))
            })
            .collect();
        claims.sort_unstable();

        let mut heirs = vec![None; classes.signatures.len()];
        let mut taken = HashSet::default();
        for (_, counter, class) in claims {
            if heirs[class as usize].is_none() && taken.insert(counter) {
                heirs[class as usize] = Some(counter);
            }
        }
        heirs
    }

    fn rebuild_grounds(&mut self, classes: Classes, heirs: &[Option<CounterId>], draft: &mut Draft) {
        let old = std::mem::take(&mut self.grounds);
        let kept: HashSet<CounterId> = heirs.iter().flatten().copied().collect();
        draft.layout.retired.extend(old.iter().map(|ground| ground.counter).filter(|counter| !kept.contains(counter)));
        draft.layout.retired.sort_unstable();
        if !draft.is_whole {
            let heirs_in = |slot| classes.signatures.iter().zip(heirs).filter(move |class| class.0.contains(slot));
            let joined = |&(slot, _): &(usize, Tenure)| (slot, heirs_in(slot).filter_map(|class| *class.1).collect());
            draft.layout.joined = draft.layout.admitted.iter().map(joined).collect();
        }

        let mut grounds = Grounds::default();
        let places: Vec<Place> = (classes.signatures.into_iter().zip(heirs))
            .map(|(signature, heir)| match signature.is_empty() {
                true => Place::Uncounted,
                false => grounds.open(heir.unwrap_or_else(|| self.open_counter(&signature, draft)), signature),
            })
            .collect();
        let counter_at = |grounds: &Grounds, place| grounds.at(place).map(|ground| ground.counter);
        for ((entry, row), class) in self.rows.iter_mut().zip(classes.of_row) {
            let (from, to) = (row.place, places[class as usize]);
            row.place = to;
            if let Some(ground) = grounds.at_mut(to) {
                ground.entries += 1;
            }
            if !draft.is_whole && (from == Place::New || counter_at(&old, from) != counter_at(&grounds, to)) {
                draft.placed.push((entry.id(), grounds.counters(to)));
            }
        }
        self.grounds = grounds;
    }
}
