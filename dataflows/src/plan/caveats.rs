//! Finds the queries for which the sum of one switch's entries is not a count of packets.

use std::collections::BTreeMap;

use flowme_model::record::QueryId;
use flowme_model::{Bitset, Caveats, Entry, Stage, Traversal, Unmatched};
use foldhash::HashMap;

use super::grounds::{Grounds, Place};
use super::output::Output;
use super::planner::Planner;
use crate::catalog::Catalog;

/// Which stages a switch's entries are in.
#[derive(Default)]
pub(super) struct Stages {
    sizes: HashMap<Stage, usize>,
    /// How many entries each ground has in each stage. A switch with one plain table does without.
    spread: Option<HashMap<(Place, Stage), usize>>,
    /// Whether a count in `spread` has passed one or two, which alone can change a caveat.
    has_shifted: bool,
    has_lost_rows: bool,
    reported: BTreeMap<QueryId, Caveats>,
}

impl Stages {
    /// Each query's caveats, as last reported.
    pub(super) fn caveats(&self) -> impl Iterator<Item = (QueryId, Caveats)> {
        self.reported.iter().map(|(&query, &caveats)| (query, caveats))
    }

    pub(super) fn remove(&mut self, entry: &Entry, places: &[Place]) {
        let stage = Stage::of(entry);
        self.has_lost_rows = true;
        self.has_shifted |= decrement(&mut self.sizes, stage) == 0;
        if let Some(spread) = &mut self.spread {
            places.iter().for_each(|&place| self.has_shifted |= decrement(spread, (place, stage)) < 2);
        }
    }

    fn spread_over(&mut self, stage: Stage, places: &[Place]) {
        let Some(spread) = &mut self.spread else { return };
        for &place in places {
            let count = spread.entry((place, stage)).or_default();
            *count += 1;
            self.has_shifted |= *count <= 2;
        }
    }

    /// The slots that each caveat applies to.
    fn judge(&self, grounds: &Grounds, traversal: &Traversal) -> [(Caveats, Bitset); 3] {
        let [mut repeats, mut first_packets, mut offloaded] = <[Bitset; 3]>::default();
        let mut by_stage: HashMap<Stage, Bitset> = HashMap::default();
        for (&(place, stage), &count) in self.spread.iter().flatten() {
            let (signature, selecting) = (&grounds[place].signature.to_set(), by_stage.entry(stage).or_default());
            if traversal.falling_through.contains(&stage) {
                repeats.unite(&if count > 1 { signature.clone() } else { common(signature, selecting) });
            }
            selecting.unite(signature);
        }
        let mut in_any_stage = Bitset::default();
        for (stage, selecting) in &by_stage {
            repeats.unite(&if traversal.reentered.contains(stage) {
                selecting.clone()
            } else {
                common(selecting, &in_any_stage)
            });
            in_any_stage.unite(selecting);
            if traversal.first_packets_only.contains(stage) {
                first_packets.unite(selecting);
            }
            if traversal.offloaded.contains(stage) {
                offloaded.unite(selecting);
            }
        }
        [(Caveats::REPEATS, repeats), (Caveats::FIRST_PACKETS_ONLY, first_packets), (Caveats::OFFLOADED, offloaded)]
    }
}

fn common(a: &Bitset, b: &Bitset) -> Bitset {
    let mut both = a.clone();
    both.intersect(b);
    both
}

/// Returns what is left.
fn decrement<K: std::hash::Hash + Eq>(counts: &mut HashMap<K, usize>, key: K) -> usize {
    let left = counts.get_mut(&key).map_or(0, |count| {
        *count -= 1;
        *count
    });
    if left == 0 {
        counts.remove(&key);
    }
    left
}

impl Planner {
    /// Ends a step in which the last `added` rows came. With `has_regrouped`, any row may be in other grounds.
    pub(super) fn review_caveats(
        &mut self,
        added: usize,
        has_regrouped: bool,
        catalog: &Catalog,
        outputs: &mut Vec<Output>,
    ) {
        let (stages, rows, first_new) = (&mut self.stages, &self.rows, self.rows.len() - added);
        for entry in &rows.entries()[first_new..] {
            let size = stages.sizes.entry(Stage::of(entry)).or_default();
            stages.has_shifted |= *size == 0;
            *size += 1;
        }
        let is_plain = stages.sizes.len() <= 1 && self.profile.traversal == Traversal::default();
        let is_afresh = has_regrouped || is_plain != stages.spread.is_none();
        if is_afresh {
            (stages.spread, stages.has_shifted) = ((!is_plain).then(HashMap::default), true);
        }
        for row in (if is_afresh { 0 } else { first_new }..rows.len()).take_while(|_| !is_plain) {
            if let Some(places @ [_, ..]) = rows.places(row) {
                stages.spread_over(Stage::of(&rows.entries()[row]), places);
            }
        }
        // Any entry may be the one that covers a query's packets.
        let has_changed = std::mem::take(&mut stages.has_lost_rows) || added > 0;
        let may_cover = has_changed && !self.profile.traversal.uncounted_policies.is_empty();
        if !std::mem::take(&mut stages.has_shifted) && !may_cover {
            return;
        }

        let mut caveats: BTreeMap<QueryId, Caveats> = BTreeMap::new();
        let judged = stages.judge(&self.grounds, &self.profile.traversal);
        let uncounted = [self.unanswerable(catalog), self.reaching_policies(catalog)];
        for (caveat, slots) in judged.into_iter().chain(uncounted.map(|slots| (Caveats::UNCOUNTED, slots))) {
            for epoch in slots.iter().filter_map(|slot| self.epochs.get(&slot)) {
                *caveats.entry(epoch.query).or_default() |= caveat;
            }
        }
        let before = std::mem::replace(&mut self.stages.reported, caveats);
        for (these, others, change) in [(&before, &self.stages.reported, -1), (&self.stages.reported, &before, 1)] {
            let changed = these.iter().filter(|(query, caveats)| others.get(query) != Some(caveats));
            outputs.extend(
                changed.map(|(&query, &caveats)| Output::Caveats((self.profile.name.clone(), query, caveats), change)),
            );
        }
    }

    /// The queries whose packets can pass a chain on a hook without matching any of its rules.
    fn reaching_policies(&self, catalog: &Catalog) -> Bitset {
        let mut slots = Bitset::default();
        for policy in &self.profile.traversal.uncounted_policies {
            let unmatched = |&slot: &usize| Some((slot, catalog.at(slot)?.spec.query.unmatched(&self.profile, policy)));
            let mut rests: HashMap<usize, Unmatched> = self.epochs.keys().filter_map(unmatched).collect();
            let stage = Stage::of(policy);
            for (row, rule) in self.rows.entries().iter().enumerate().filter(|(_, rule)| Stage::of(rule) == stage) {
                // A rule that covers a part of a query without satisfying it straddles it, which is a caveat already.
                let places = self.rows.places(row).unwrap_or_default();
                for &place in places {
                    let take_out = |slot| rests.get_mut(&slot).into_iter().for_each(|rest| rest.take_out(rule));
                    self.grounds[place].signature.for_each(take_out);
                }
            }
            rests.into_iter().filter(|(_, rest)| !rest.is_empty()).for_each(|(slot, _)| slots.insert(slot));
        }
        slots
    }

    /// The queries that a switch which is only a probe would need entries for.
    fn unanswerable(&self, catalog: &Catalog) -> Bitset {
        let is_only_a_probe = self.profile.probe.is_some() && self.rows.len() == 0;
        let Some(anything) = Entry::from_terms([]).ok().filter(|_| is_only_a_probe) else { return Bitset::default() };
        let may_have_traffic = |&slot: &usize| {
            let standing = catalog.at(slot).map(|live| live.spec.query.judge(&self.profile, &anything));
            standing.is_some_and(|standing| standing.satisfies || standing.straddles)
        };
        self.epochs.keys().copied().filter(may_have_traffic).collect()
    }
}
