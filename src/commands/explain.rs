//! What a query would cost. The prediction comes from adding it to a private copy of the plan dataflow.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use flowme_model::record::{LiveQuery, Plan, PlanVersion, QueryId, QuerySpec};
use flowme_model::{Moment, Profile, Query, QueryName, SwitchName, Vocabulary};
use serde::Serialize;

use super::plan::STRADDLING;
use crate::engine::{Batch, Engine};
use crate::output::units::{count, counted, share};
use crate::output::{self, Severity, Table};
use crate::server::StoredFleet;

#[derive(Serialize)]
pub(super) struct Explanation {
    /// The query in normal form.
    query: String,
    switches: Vec<Cost>,
}

#[derive(Serialize)]
struct Cost {
    switch: SwitchName,
    /// The entries that satisfy the query.
    entries: usize,
    straddling: isize,
    /// The counters that the switch needs with the query.
    counters: usize,
    /// Below zero if the query replaces a dearer one.
    extra_counters: isize,
    /// The entries that get a counter, or another one.
    moved: usize,
    budget: Option<usize>,
    /// The extra counters as a fraction of the budget.
    share: Option<f64>,
    /// If not, the query would be suspended on the switch.
    fits: bool,
}

impl Explanation {
    /// Works out the cost of adding `query` to a fleet, in place of the query that has the name `replaced`.
    pub(super) fn of(query: &Query, replaced: Option<&QueryName>, fleet: StoredFleet) -> Result<Self> {
        let _progress = output::progress("planning", None);
        let mut vocabulary = Vocabulary::default();
        fleet.entries.iter().for_each(|(_, entry)| vocabulary.add_entry(entry));
        fleet
            .entries
            .iter()
            .map(|entry| &entry.0)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .for_each(|switch| vocabulary.add_switch(&Profile::new(switch.clone())));
        fleet.profiles.iter().for_each(|profile| vocabulary.add_switch(profile));
        for warning in query.warnings(&vocabulary).iter().filter(|_| !fleet.entries.is_empty()) {
            output::point_into(Severity::Warning, query.text(), warning);
        }

        let id = fleet.queries.iter().map(|live| live.id.next()).max().unwrap_or_default();
        let new = LiveQuery::new(id, "new".parse()?, Moment::default(), QuerySpec::new(query.clone()));
        let old = fleet.queries.iter().find(|live| Some(&live.name) == replaced);
        let change = Batch {
            queries: old.map(|old| (old.clone(), -1)).into_iter().chain([(new, 1)]).collect(),
            ..Batch::default()
        };
        let budgets: BTreeMap<_, _> =
            fleet.profiles.iter().map(|profile| (profile.name.clone(), profile.counter_budget)).collect();
        // Without budgets the plan shows what the query needs, also where it would be turned away.
        let present = Batch {
            entries: fleet.entries.into_iter().map(|entry| (entry, 1)).collect(),
            queries: fleet.queries.into_iter().map(|query| (query, 1)).collect(),
            profiles: fleet.profiles.into_iter().map(|profile| (profile.with_budget(None), 1)).collect(),
            ..Batch::default()
        };

        let mut engine =
            Engine::start(std::thread::available_parallelism().map_or(1, usize::from), PlanVersion::default(), None)?;
        let mut plans: BTreeMap<SwitchName, Plan> = BTreeMap::new();
        for change in engine.step(present)?.plans {
            plans.entry(change.switch.clone()).or_default().apply(&change);
        }
        let outcome = engine.step(change)?;
        let mut straddling: BTreeMap<&SwitchName, isize> = BTreeMap::new();
        for ((switch, _), _, change) in outcome.straddling.iter().filter(|update| update.0.1 == id) {
            *straddling.entry(switch).or_default() += change;
        }

        let mut switches = Vec::new();
        for change in &outcome.plans {
            let mut plan = plans.remove(&change.switch).unwrap_or_default();
            let before = plan.layout.counters.len();
            let moved =
                change.placed.iter().filter(|(entry, counters)| plan.placements.get(entry) != Some(counters)).count();
            plan.apply(change);
            let (counters, budget) = (plan.layout.counters.len(), budgets.get(&change.switch).copied().flatten());
            let extra_counters = counters as isize - before as isize;
            switches.push(Cost {
                switch: change.switch.clone(),
                entries: entries_counted_for(id, &plan),
                straddling: straddling.get(&change.switch).copied().unwrap_or(0),
                counters,
                extra_counters,
                moved,
                budget,
                share: budget.map(|budget| extra_counters.max(0) as f64 / budget.max(1) as f64),
                fits: budget.is_none_or(|budget| counters <= budget),
            });
        }
        switches.sort_by(|a, b| a.switch.cmp(&b.switch));
        Ok(Self { query: query.to_string(), switches })
    }

    /// Why the query should not be added, if there is a reason.
    pub(super) fn objection(&self, max_share: f64) -> Option<String> {
        let overflow = self.switches.iter().find(|cost| !cost.fits).map(|cost| {
            format!(
                "{} would need {} counters, and has a budget of {}",
                cost.switch,
                count(cost.counters),
                count(cost.budget.unwrap_or(0))
            )
        });
        overflow.or_else(|| {
            let cost = self.switches.iter().find(|cost| cost.share.is_some_and(|share| share > max_share))?;
            Some(format!(
                "it would take {} of the budget of {}, and --max-share is {:.1}%",
                cost.share_text(),
                cost.switch,
                max_share * 100.0
            ))
        })
    }

    pub(super) fn table(&self) -> Table {
        let mut table = Table::new(&[
            "SWITCH",
            ">ENTRIES",
            ">STRADDLING",
            ">EXTRA COUNTERS",
            ">ENTRIES TO MOVE",
            ">OF BUDGET",
            ">COUNTERS THEN",
            "",
        ]);
        for cost in &self.switches {
            table.row([
                cost.switch.to_string(),
                count(cost.entries),
                count(cost.straddling),
                format!(
                    "{}{}",
                    if cost.extra_counters < 0 { "-" } else { "" },
                    count(cost.extra_counters.unsigned_abs())
                ),
                count(cost.moved),
                cost.share_text(),
                count(cost.counters) + &cost.budget.map(|budget| format!(" of {}", count(budget))).unwrap_or_default(),
                if cost.fits { "" } else { "does not fit: would be suspended" }.to_owned(),
            ]);
        }
        table
    }

    pub(super) fn print(&self) -> Result<()> {
        if self.switches.is_empty() {
            output::note("the fleet has no switches yet");
            return Ok(());
        }
        output::line(self.table())
    }

    pub(super) fn warn_of_straddling(&self) {
        if let entries @ 1.. = self.switches.iter().map(|cost| cost.straddling).sum() {
            output::warning(format_args!(
                "{} the query. {STRADDLING}",
                counted(entries, "entry straddles", "entries straddle")
            ));
        }
    }
}

impl Cost {
    fn share_text(&self) -> String {
        share(self.extra_counters.max(0).unsigned_abs(), self.budget.unwrap_or(0))
    }
}

fn entries_counted_for(query: QueryId, plan: &Plan) -> usize {
    let Some((&slot, _)) = plan.layout.slots.iter().find(|(_, tenure)| tenure.query == query) else { return 0 };
    let counts_it = |counter| plan.layout.counters.get(counter).is_some_and(|signature| signature.contains(slot));
    plan.placements.values().filter(|counters| counters.iter().any(counts_it)).count()
}
