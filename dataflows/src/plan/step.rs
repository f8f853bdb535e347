//! Takes one switch's plan through a step, by the cheapest strategy that its changes allow.

use std::sync::Arc;

use differential_dataflow::consolidation::consolidate;
use flowme_model::Profile;

use super::banks::Churn;
use super::draft::Draft;
use super::grounds::Place;
use super::output::Output;
use super::planner::Planner;
use crate::catalog::Catalog;
use crate::fleet::Changes;
use crate::probe::ProbePlanner;

/// What has changed besides the entries, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Scope {
    Nothing,
    /// The query in this slot has come or gone.
    OneQuery(usize),
    /// Several queries, or the budget or the banks.
    Settings,
    /// No entry's signature can be trusted: the labels or ports are new, or the plan is from before a restart.
    Everything,
}

/// The rows that a step has added at the end, and the grounds that it has taken rows from.
struct RowChanges {
    added: usize,
    vacated: Vec<Place>,
}

impl Planner {
    pub(super) fn step(
        &mut self,
        Changes { entries, profile, resumed }: Changes,
        catalog: &mut Catalog,
        probes: &mut ProbePlanner,
        outputs: &mut Vec<Output>,
    ) {
        if !self.is_known && entries.is_empty() && profile.is_none() && resumed.is_none() {
            return;
        }
        let mut draft = Draft { is_whole: self.published.is_none() || profile.is_some(), ..Draft::default() };
        draft.layout.version = self.next_version;
        self.churn.entries += entries.len();
        let (suspended, probe_counters) = (self.all_suspended(), self.probing.counters());
        let of_profile = profile.map_or(Scope::Nothing, |profile| self.follow_profile(profile));
        let mut scope = self.follow_queries(catalog).max(of_profile);
        if let Scope::OneQuery(_) = scope
            && !(entries.is_empty() && self.suspended.is_empty())
        {
            scope = Scope::Settings;
        }
        draft.is_whole |= self.follow_breakdowns(catalog);
        let was_probed = resumed.is_none() && self.is_probed(scope);
        if let Some(plan) = &resumed {
            self.probing.resume(plan, catalog, probes);
            scope = Scope::Everything;
        }

        let mut probe_change = None;
        if scope > Scope::Nothing {
            probe_change = self.probing.follow(&self.profile, catalog, self.probe_budget(), probes);
            let is_relabelled = of_profile == Scope::Everything;
            self.straddling.follow(&self.profile.name, catalog, self.probing.slots(), is_relabelled, outputs);
        }
        let (added, vacated) = self.update_rows(entries, catalog, &mut draft);
        resumed.iter().for_each(|plan| self.resume(plan, catalog, &mut draft));
        let has_regrouped = !was_probed
            && !self.is_probed(scope)
            && self.update_grounds(scope, RowChanges { added, vacated }, probe_counters, catalog, &mut draft);
        probe_change.into_iter().for_each(|change| self.probing.enter(&change, catalog, &mut draft));
        self.grow_probe(catalog, probes, &mut draft);

        self.review_caveats(added, has_regrouped, catalog, outputs);
        self.straddling.report(&self.profile.name, outputs);
        self.report_provisional(outputs);
        self.report_sizes(outputs);
        consolidate(&mut draft.words);
        outputs.extend(draft.words.drain(..).map(|(word, change)| Output::Word(word, change)));
        if !draft.is_empty() || self.all_suspended() != suspended {
            outputs.push(Output::Change(Arc::new(self.publish(draft))));
        }
    }

    fn follow_profile(&mut self, new: Option<Profile>) -> Scope {
        let old = self.replace_profile(new);
        if old.banks() != self.profile.banks() {
            self.churn = Churn::unreviewed();
        }
        if old.judges_like(&self.profile) { Scope::Settings } else { Scope::Everything }
    }

    fn follow_queries(&mut self, catalog: &Catalog) -> Scope {
        let before = self.generation.replace(catalog.generation());
        self.churn.queries += (catalog.generation() - before.unwrap_or(0)) as usize;
        match before {
            Some(before) if before == catalog.generation() => Scope::Nothing,
            _ => before.and_then(|before| catalog.sole_change_since(before)).map_or(Scope::Settings, Scope::OneQuery),
        }
    }

    /// Says whether they have changed.
    fn follow_breakdowns(&mut self, catalog: &Catalog) -> bool {
        let has_changed = !self.breakdowns.iter().map(|(id, _)| id).eq(catalog.breakdowns().keys());
        if has_changed {
            self.breakdowns = catalog.breakdowns().clone().into_iter().collect();
        }
        has_changed
    }

    /// Whether the only change is to a query of the probe, which leaves the grounds of entries alone.
    fn is_probed(&self, scope: Scope) -> bool {
        matches!(scope, Scope::OneQuery(slot) if self.probing.slots().contains(slot))
    }

    /// Says whether any row may be in other grounds afterwards. The probe had `probe_counters` before the step.
    fn update_grounds(
        &mut self,
        scope: Scope,
        RowChanges { added, vacated }: RowChanges,
        probe_counters: usize,
        catalog: &mut Catalog,
        draft: &mut Draft,
    ) -> bool {
        let banks = usize::from(self.profile.banks());
        let may_overflow = self.budget().is_some_and(|budget| self.grounds.len() + banks * added > budget);
        let may_be_poor = banks > 1 && !self.epochs.is_empty() && self.churn.calls_for_review();
        let may_have_room =
            !self.suspended.is_empty() && (!vacated.is_empty() || self.probing.counters() < probe_counters);
        match scope {
            Scope::Nothing if !(may_overflow || may_be_poor || may_have_room) => {
                (self.rows.len() - added..self.rows.len()).for_each(|row| self.place(row, catalog, draft));
                draft
                    .layout
                    .retired
                    .extend(vacated.into_iter().filter_map(|place| self.grounds.retire_if_empty(place)));
                return false;
            }
            Scope::OneQuery(slot) if banks == 1 && self.breakdowns.is_empty() && !self.refinement.is_in_use() => {
                match catalog.at(slot) {
                    None => self.dismiss(slot, draft),
                    Some(query) if self.admit(slot, query, draft) => {}
                    Some(_) => self.regroup(catalog, false, draft),
                }
            }
            _ => self.regroup(catalog, scope == Scope::Everything, draft),
        }
        true
    }

    /// Gives the probe's suspended queries the counters that the entries have just left.
    fn grow_probe(&mut self, catalog: &Catalog, probes: &mut ProbePlanner, draft: &mut Draft) {
        if self.probing.may_grow(self.probe_budget()) {
            let change = self.probing.follow(&self.profile, catalog, self.probe_budget(), probes);
            for change in change.iter().filter(|change| !change.admitted.is_empty()) {
                // Only a snapshot can hold two changes of the probe.
                draft.is_whole = true;
                self.probing.enter(change, catalog, draft);
            }
        }
    }

    fn report_sizes(&mut self, outputs: &mut Vec<Output>) {
        let switch = &self.profile.name;
        let is_known = self.has_profile || self.rows.len() > 0;
        if std::mem::replace(&mut self.is_known, is_known) != is_known {
            outputs.push(Output::Known(switch.clone(), if is_known { 1 } else { -1 }));
        }
        let grounds = self.reported.follow_grounds(&self.grounds);
        outputs.extend((!grounds.is_empty()).then(|| Output::Grounds(switch.clone(), grounds.into())));
        let parts = is_known.then(|| (self.rows.len(), self.all_suspended().len(), self.probing.size()));
        outputs.extend(
            self.reported.follow_parts(parts).map(|(part, change)| Output::Part((switch.clone(), part), change)),
        );
    }
}
