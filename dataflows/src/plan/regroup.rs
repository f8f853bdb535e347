//! Groups a switch's entries anew, when its queries, labels, budget or banks change.
//!
//! A new query splits grounds, and a removed one merges them. Either way the largest part keeps the counter, and a
//! counter is only ever kept by entries that agree with it on every query that stays. So when a query moves to another
//! bank, its entries get new counters in both, and at every moment each is on exactly one counter that has the query.

use std::cmp::Reverse;

use flowme_model::Bitset;
use flowme_model::record::{CounterId, Counters, QueryEpoch, QueryId};
use foldhash::{HashMap, HashSet};

use super::banks;
use super::classes::{Classes, FEW_QUERIES, Partition};
use super::draft::Draft;
use super::grounds::{Grounds, Place};
use super::planner::Planner;
use super::refinement::Refinement;
use crate::catalog::Catalog;

impl Planner {
    pub(super) fn regroup(&mut self, catalog: &mut Catalog, judge_all: bool, draft: &mut Draft) {
        let order: Vec<_> = catalog.in_order().filter(|query| !self.probing.slots().contains(query.0)).collect();
        let epoch_of = |&(slot, id): &(usize, QueryId)| self.epochs.get(&slot).filter(|epoch| epoch.query == id);
        let mut steady: Bitset = order.iter().filter(|query| epoch_of(query).is_some()).map(|query| query.0).collect();
        let bank_count = self.profile.banks();
        let bank_of = |query| epoch_of(query).map(|epoch| epoch.bank).filter(|&bank| bank < bank_count);
        let present: Vec<(usize, Option<u8>)> = order.iter().map(|query| (query.0, bank_of(query))).collect();

        self.refinement = Refinement::of(order.iter().map(|query| query.0), catalog);
        let classes = self.classify(catalog, &steady, judge_all);
        let chosen = banks::choose(&classes.signatures, &present, bank_count, self.rows.len(), &mut self.churn);
        let banks_of_first = |count: usize| {
            let mut banks = vec![Bitset::default(); bank_count.into()];
            for (&(slot, _), &bank) in order[..count].iter().zip(&chosen) {
                self.refinement.slots_of(slot).chain([slot]).for_each(|slot| banks[usize::from(bank)].insert(slot));
            }
            banks
        };

        // A switch takes queries in order of arrival while they fit. More queries never need fewer counters.
        let mut fitting = order.len();
        let mut partition = classes.partition(&banks_of_first(fitting));
        if let Some(budget) = self.budget().filter(|&budget| partition.signatures.len() > budget) {
            let counts: Vec<usize> = (1..=order.len()).collect();
            fitting =
                counts.partition_point(|&count| classes.partition(&banks_of_first(count)).signatures.len() <= budget);
            partition = classes.partition(&banks_of_first(fitting));
        }
        self.banks = banks_of_first(fitting);
        self.suspended = order[fitting..].iter().map(|query| query.1).collect();
        order[fitting..].iter().for_each(|query| steady.remove(query.0));

        self.update_epochs(order[..fitting].iter().copied().zip(chosen), &steady, draft);
        let heirs = self.choose_heirs(&classes, &partition, &steady);
        self.rebuild_grounds(&classes, partition, &heirs, draft);
    }

    fn update_epochs(
        &mut self,
        live: impl Iterator<Item = ((usize, QueryId), u8)>,
        steady: &Bitset,
        draft: &mut Draft,
    ) {
        let layout = &mut draft.layout;
        layout.dropped = self.epochs.extract_if(.., |&slot, _| !steady.contains(slot)).map(|gone| gone.0).collect();
        for ((slot, id), bank) in live {
            let epoch = self.epochs.entry(slot).or_insert_with(|| {
                let epoch = QueryEpoch::new(id, layout.version).in_bank(bank);
                layout.admitted.push((slot, epoch));
                epoch
            });
            // Only a snapshot can say that a query has moved.
            draft.is_whole |= std::mem::replace(&mut epoch.bank, bank) != bank;
        }
        draft.is_whole |= layout.admitted.len() > FEW_QUERIES;
    }

    /// For each new ground, the old counter that it keeps. The largest overlaps of an old and a new one choose first.
    fn choose_heirs(&self, classes: &Classes, partition: &Partition, steady: &Bitset) -> Vec<Option<CounterId>> {
        let mut overlaps: HashMap<(Place, Place), u32> = HashMap::default();
        for cohort in &classes.cohorts {
            for &old in cohort.places.iter().flatten() {
                let signature = self.grounds[old].signature.to_set();
                let agrees = |&&new: &&Place| signature.agrees(&partition.signatures[new as usize], steady);
                for &new in partition.of_class[cohort.class as usize].iter().filter(agrees) {
                    *overlaps.entry((old, new)).or_default() += cohort.size;
                }
            }
        }
        let claim =
            |((old, new), size): ((Place, Place), u32)| (Reverse(size), self.grounds[old].counter, new as usize);
        let mut claims: Vec<_> = overlaps.into_iter().map(claim).collect();
        claims.sort_unstable();

        let mut heirs = vec![None; partition.signatures.len()];
        let mut taken = HashSet::default();
        for (_, counter, new) in claims {
            if heirs[new].is_none() && taken.insert(counter) {
                heirs[new] = Some(counter);
            }
        }
        heirs
    }

    fn rebuild_grounds(
        &mut self,
        classes: &Classes,
        partition: Partition,
        heirs: &[Option<CounterId>],
        draft: &mut Draft,
    ) {
        let old = std::mem::take(&mut self.grounds);
        let kept: HashSet<CounterId> = heirs.iter().flatten().copied().collect();
        draft.layout.retired.extend(old.iter().map(|ground| ground.counter).filter(|counter| !kept.contains(counter)));
        draft.layout.retired.sort_unstable();
        if !draft.is_whole {
            let heirs_in = |slot| partition.signatures.iter().zip(heirs).filter(move |ground| ground.0.contains(slot));
            let joined =
                |&(slot, _): &(usize, QueryEpoch)| (slot, heirs_in(slot).filter_map(|ground| *ground.1).collect());
            draft.layout.joined = draft.layout.admitted.iter().map(joined).collect();
        }

        // Opened in order, each ground's place is its position in the partition.
        let mut grounds = Grounds::with_capacity(heirs.len());
        for (signature, heir) in partition.signatures.into_iter().zip(heirs) {
            grounds.open(heir.unwrap_or_else(|| self.open_counter(&signature, draft)), &signature);
        }
        let mut moves: Vec<Option<Counters>> = Vec::with_capacity(classes.cohorts.len());
        for cohort in &classes.cohorts {
            let places = &partition.of_class[cohort.class as usize];
            places.iter().for_each(|&place| grounds[place].entries += cohort.size);
            let is_moved =
                |counters: &Counters| cohort.places.as_ref().is_none_or(|before| old.counters(before) != *counters);
            moves.push((!draft.is_whole).then(|| grounds.counters(places)).filter(is_moved));
        }
        for (row, &cohort) in classes.cohort_of_row.iter().enumerate() {
            self.rows.set_places(row, &partition.of_class[classes.cohorts[cohort as usize].class as usize]);
            draft
                .placed
                .extend(moves[cohort as usize].clone().map(|counters| (self.rows.entries()[row].id(), counters)));
        }
        self.grounds = grounds;
    }
}
