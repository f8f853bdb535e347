//! One switch's plan, and how an entry comes or goes. `step` decides what else a change calls for.

use std::collections::BTreeMap;

use flowme_model::record::{CounterId, PlanVersion, QueryEpoch, QueryId};
use flowme_model::{Bitset, Entry, Profile, Query, Signature, SwitchName, Word};

use super::banks::Churn;
use super::caveats::Stages;
use super::draft::Draft;
use super::grounds::{Grounds, Place, Places};
use super::probing::Probing;
use super::provisional::Provisional;
use super::refinement::Refinement;
use super::rows::Rows;
use super::sizes::Reported;
use super::straddling::Straddling;
use crate::catalog::Catalog;
use crate::probe::ProbePlanner;

pub(super) struct Planner {
    pub(super) profile: Profile,
    pub(super) has_profile: bool,
    pub(super) is_known: bool,
    pub(super) rows: Rows,
    pub(super) grounds: Grounds,
    pub(super) epochs: BTreeMap<usize, QueryEpoch>,
    /// The slots of `epochs`, bank by bank.
    pub(super) banks: Vec<Bitset>,
    pub(super) refinement: Refinement,
    /// The queries with a breakdown, as the plan lists them.
    pub(super) breakdowns: Vec<(QueryId, Query)>,
    pub(super) churn: Churn,
    pub(super) suspended: Vec<QueryId>,
    pub(super) straddling: Straddling,
    pub(super) provisional: Provisional,
    pub(super) stages: Stages,
    pub(super) probing: Probing,
    pub(super) reported: Reported,
    /// The generation of the catalog that the plan reflects.
    pub(super) generation: Option<u64>,
    pub(super) published: Option<PlanVersion>,
    pub(super) next_version: PlanVersion,
    pub(super) next_counter: CounterId,
    pub(super) weight_since_snapshot: usize,
}

impl Planner {
    pub(super) fn new(switch: SwitchName, first_version: PlanVersion, probes: &ProbePlanner) -> Self {
        Self {
            profile: Profile::new(switch),
            has_profile: false,
            is_known: false,
            rows: Rows::new(),
            grounds: Grounds::default(),
            epochs: BTreeMap::new(),
            banks: Vec::new(),
            refinement: Refinement::default(),
            breakdowns: Vec::new(),
            churn: Churn::default(),
            suspended: Vec::new(),
            straddling: Straddling::default(),
            provisional: Provisional::new(),
            stages: Stages::default(),
            probing: Probing::new(probes),
            reported: Reported::default(),
            generation: None,
            published: None,
            next_version: first_version,
            next_counter: CounterId::default(),
            weight_since_snapshot: 0,
        }
    }

    /// The counters that the entries may use, if there is a limit.
    pub(super) fn budget(&self) -> Option<usize> {
        self.profile.counter_budget.map(|budget| budget.saturating_sub(self.probing.counters()))
    }

    /// The counters that the probe may use. Each side keeps what it has, so a new query never evicts an older one.
    pub(super) fn probe_budget(&self) -> usize {
        self.profile.counter_budget.map_or(usize::MAX, |budget| budget.saturating_sub(self.grounds.len()))
    }

    /// In order of arrival.
    pub(super) fn all_suspended(&self) -> Vec<QueryId> {
        let mut suspended = [&self.suspended, self.probing.suspended()].concat();
        suspended.sort_unstable();
        suspended
    }

    pub(super) fn replace_profile(&mut self, new: Option<Profile>) -> Profile {
        self.has_profile = new.is_some();
        let new = new.unwrap_or_else(|| Profile::new(self.profile.name.clone()));
        std::mem::replace(&mut self.profile, new)
    }

    /// Returns the number of entries that come, and the places of those that go.
    pub(super) fn update_rows(
        &mut self,
        updates: Vec<(Entry, isize)>,
        catalog: &mut Catalog,
        draft: &mut Draft,
    ) -> (usize, Vec<Place>) {
        let (added, gone) = self.rows.update(updates);
        let come = &self.rows.entries()[self.rows.len() - added..];
        draft.words.extend(come.iter().flat_map(Word::of_entry).map(|word| (word, 1)));
        let mut vacated = Vec::new();
        for (entry, places) in gone {
            self.straddling.count_gone(&catalog.judge(&self.profile, &entry).straddled);
            self.stages.remove(&entry, &places);
            draft.removed.push(entry.id());
            draft.words.extend(Word::of_entry(&entry).map(|word| (word, -1)));
            places.iter().for_each(|&place| self.grounds[place].entries -= 1);
            vacated.extend(places);
        }
        (added, vacated)
    }

    /// Puts a new entry in the ground of its signature in each bank.
    pub(super) fn place(&mut self, row: usize, catalog: &mut Catalog, draft: &mut Draft) {
        let judgement = catalog.judge(&self.profile, &self.rows.entries()[row]);
        self.straddling.count_new(&judgement.straddled);
        let mut places = Places::new();
        for bank in 0..self.banks.len() {
            let mut signature = judgement.satisfied.clone();
            self.refinement.add_keys(&mut signature, &self.profile, &self.rows.entries()[row]);
            signature.intersect(&self.banks[bank]);
            if signature.is_empty() {
                continue;
            }
            let place = self.grounds.find(&signature).unwrap_or_else(|| {
                let counter = self.open_counter(&signature, draft);
                self.grounds.open(counter, &signature)
            });
            self.grounds[place].entries += 1;
            places.push(place);
        }
        draft.placed.push((self.rows.entries()[row].id(), self.grounds.counters(&places)));
        self.rows.set_places(row, &places);
    }

    pub(super) fn open_counter(&mut self, signature: &Signature, draft: &mut Draft) -> CounterId {
        let counter = self.next_counter;
        self.next_counter = counter.next();
        if !draft.is_whole {
            draft.layout.opened.push((counter, self.refinement.without_keys(signature.clone())));
        }
        counter
    }
}
