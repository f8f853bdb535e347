//! A switch's entries by their whole signatures, and the grounds that these make in each bank.

use flowme_model::{Bitset, Query, Signature};
use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexSet;

use super::grounds::Places;
use super::planner::Planner;
use crate::catalog::Catalog;

/// Up to this many new queries are tried on each entry one by one, and published as a change. More go through the
/// index, and are published in a snapshot.
pub(super) const FEW_QUERIES: usize = 8;

/// A *class* is the entries that satisfy the same queries. With one bank, it is a ground.
#[derive(Default)]
pub(super) struct Classes {
    pub(super) signatures: IndexSet<Signature, RandomState>,
    pub(super) cohorts: Vec<Cohort>,
    /// The position in `cohorts` of each row's.
    pub(super) cohort_of_row: Vec<u32>,
}

/// Entries of one class that have been in the same grounds, and so all fare alike.
pub(super) struct Cohort {
    pub(super) class: u32,
    /// Nothing if they are new.
    pub(super) places: Option<Places>,
    pub(super) size: u32,
}

/// The grounds of all banks. Banks share no query, so no two have the same signature.
pub(super) struct Partition {
    pub(super) signatures: IndexSet<Signature, RandomState>,
    /// The positions in `signatures` of each class's.
    pub(super) of_class: Vec<Places>,
}

impl Classes {
    /// The grounds if the banks have the queries in these slots.
    pub(super) fn partition(&self, banks: &[Bitset]) -> Partition {
        let (mut signatures, mut scratch) = (IndexSet::default(), Signature::default());
        let mut ground = |signature: &Signature, bank: &Bitset| {
            scratch.clone_from(signature);
            scratch.intersect(bank);
            (!scratch.is_empty()).then(|| intern(&mut signatures, &scratch))
        };
        let of_class = self
            .signatures
            .iter()
            .map(|signature| banks.iter().filter_map(|bank| ground(signature, bank)).collect())
            .collect();
        Partition { signatures, of_class }
    }
}

fn intern(signatures: &mut IndexSet<Signature, RandomState>, signature: &Signature) -> u32 {
    signatures.get_index_of(signature).unwrap_or_else(|| signatures.insert_full(signature.clone()).0) as u32
}

impl Planner {
    /// Works out every entry's signature over all queries. What is known of the `steady` ones is not worked out again.
    pub(super) fn classify(&mut self, catalog: &mut Catalog, steady: &Bitset, judge_all: bool) -> Classes {
        let unknown =
            catalog.in_order().filter(|query| !steady.contains(query.0) && !self.probing.slots().contains(query.0));
        let unknown: Vec<(usize, Query)> = unknown
            .take(FEW_QUERIES + 1)
            .filter_map(|(slot, _)| Some((slot, catalog.at(slot)?.spec.query.clone())))
            .collect();
        let judge_all = judge_all || unknown.len() > FEW_QUERIES || self.refinement.is_in_use();

        let Classes { mut signatures, mut cohorts, mut cohort_of_row } = Classes::default();
        // Beside the places is the class of an entry that was judged, or else the unknown queries that it satisfies.
        let mut found: HashMap<(Option<&[u32]>, u32), u32> = HashMap::default();
        let mut satisfied = Signature::default();
        for (row, entry) in self.rows.entries().iter().enumerate() {
            let places = self.rows.places(row);
            let is_judged = judge_all || places.is_none();
            let mut finding = 0;
            if is_judged {
                let judgement = catalog.judge(&self.profile, entry);
                match places {
                    None => self.straddling.count_new(&judgement.straddled),
                    Some(_) => judgement.straddled.iter().for_each(|slot| self.straddling.count_old(slot, 1)),
                }
                satisfied.clone_from(&judgement.satisfied);
                satisfied.subtract(self.probing.slots());
                self.refinement.add_keys(&mut satisfied, &self.profile, entry);
                finding = intern(&mut signatures, &satisfied);
            } else {
                for (bit, (slot, query)) in unknown.iter().enumerate() {
                    let standing = query.judge(&self.profile, entry);
                    finding |= u32::from(standing.satisfies) << bit;
                    if standing.straddles {
                        self.straddling.count_old(*slot, 1);
                    }
                }
            }
            let cohort = *found.entry((places, finding)).or_insert_with(|| {
                let mut class = finding;
                if !is_judged {
                    let mut signature = Signature::default();
                    places
                        .into_iter()
                        .flatten()
                        .for_each(|&place| signature.unite(&self.grounds[place].signature.to_set()));
                    signature.intersect(steady);
                    let gained = unknown.iter().enumerate().filter(|(bit, _)| finding >> bit & 1 == 1);
                    gained.for_each(|(_, query)| signature.insert(query.0));
                    class = signatures.insert_full(signature).0 as u32;
                }
                cohorts.push(Cohort { class, places: places.map(Places::from_slice), size: 0 });
                cohorts.len() as u32 - 1
            });
            cohorts[cohort as usize].size += 1;
            cohort_of_row.push(cohort);
        }
        Classes { signatures, cohorts, cohort_of_row }
    }
}
