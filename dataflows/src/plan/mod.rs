//! The plan dataflow: from entries and queries to each switch's counters.

mod banks;
mod caveats;
mod classes;
mod draft;
mod grounds;
mod one_query;
mod output;
mod planner;
mod probing;
mod provisional;
mod refinement;
mod regroup;
mod rows;
mod sizes;
mod step;
mod straddling;
mod unknown;
mod versions;

use std::collections::BTreeMap;
use std::sync::Arc;

use differential_dataflow::AsCollection;
use flowme_model::record::{LiveQuery, Plan, PlanChange, PlanSize, PlanVersion, QueryId};
use flowme_model::{Caveats, Entry, Profile, SwitchName};
use timely::dataflow::operators::Concat;
use timely::dataflow::operators::vec::Map;

use self::output::Output;
use self::planner::Planner;
pub use self::sizes::Ground;
use crate::catalog::Catalog;
use crate::fleet::{self, Input};
pub use crate::operator::home;
use crate::operator::{by_switch, collection, events, stepwise};
use crate::probe::ProbePlanner;
use crate::{Collection, Events};

/// What the plan dataflow yields.
#[non_exhaustive]
pub struct Planned<'scope> {
    /// The changes to each switch's plan: at most one for a switch in a step, and none if its plan stays.
    pub changes: Events<'scope, Arc<PlanChange>>,
    /// The switches that have a profile or an entry.
    pub switches: Collection<'scope, SwitchName>,
    /// Each switch's grounds of entries, with their sizes.
    pub grounds: Collection<'scope, (SwitchName, Ground)>,
    /// The size of each switch's plan.
    pub plan_sizes: Collection<'scope, (SwitchName, PlanSize)>,
    /// The size of each switch's plan when that changes, or nothing when the switch has gone.
    pub sizes: Events<'scope, (SwitchName, Option<PlanSize>)>,
    /// A switch and a query, once for each of the switch's entries that straddles the query.
    pub straddling: Collection<'scope, (SwitchName, QueryId)>,
    /// What else speaks against taking a query's sum of entries on a switch for its traffic there.
    pub caveats: Collection<'scope, (SwitchName, QueryId, Caveats)>,
    /// The part of those two that is on switches without a profile, and so without an agent that counts.
    pub(crate) provisional: Collection<'scope, (QueryId, Caveats)>,
    /// A query and a caveat, once for each field or name of it that nothing in the fleet has.
    pub unknown: Collection<'scope, (QueryId, Caveats)>,
}

/// Keeps each switch's entries grouped into grounds, with a counter for each ground. On a switch with a
/// [probe](crate::probe), it does the same with packets for the queries that the probe can count.
///
/// `resumed` has the plans that were published before a restart, each in the same step as its switch's entries and
/// the queries. No plan gets a version below `first_version`.
///
/// ```
/// use differential_dataflow::input::Input;
/// use flowme_dataflows::plan::plan;
/// use flowme_model::record::{LiveQuery, PlanVersion, QueryId, QuerySpec};
/// use timely::dataflow::operators::Inspect;
/// use timely::dataflow::operators::generic::operator::empty;
///
/// let web = QuerySpec::new("tp_dst=443".parse()?);
/// let web = LiveQuery::new(QueryId::new(0), "web".parse()?, Default::default(), web);
/// let entries = [("s1".parse()?, "tcp,tp_dst=443".parse()?), ("s1".parse()?, "udp,tp_dst=443".parse()?)];
///
/// timely::example(|scope| {
///     let (entries, queries) = (scope.new_collection_from(entries).1, scope.new_collection_from([web]).1);
///     let (profiles, resumed) = (scope.new_collection().1, empty(scope));
///     plan(entries, queries, profiles, resumed, PlanVersion::new(1))
///         .changes
///         .inspect(|change| assert_eq!((change.placed.len(), change.layout.opened.len()), (2, 1)));
/// });
/// # Ok::<(), flowme_model::ParseError>(())
/// ```
pub fn plan<'scope>(
    entries: Collection<'scope, (SwitchName, Entry)>,
    queries: Collection<'scope, LiveQuery>,
    profiles: Collection<'scope, Profile>,
    resumed: Events<'scope, (SwitchName, Plan)>,
    first_version: PlanVersion,
) -> Planned<'scope> {
    let resumed = by_switch(resumed, |(switch, _)| switch).map(|resumed| Input::Resumed(Box::new(resumed)));
    let inputs = fleet::inputs(entries, queries.clone(), profiles.clone()).concat(resumed);
    let probes = ProbePlanner::new(first_version);
    let mut fleet = Fleet { first_version, catalog: Catalog::default(), probes, planners: BTreeMap::new() };
    let outputs = stepwise(inputs, "Plan", move |inputs, outputs| fleet.step(inputs, outputs));
    let grounds = outputs.clone().flat_map(|(output, step)| {
        let grounds = if let Output::Grounds(switch, updates) = output { Some((switch, updates)) } else { None };
        grounds.into_iter().flat_map(move |(switch, updates)| {
            (0..updates.len()).map(move |at| ((switch.clone(), updates[at].0), step, updates[at].1))
        })
    });
    let grounds = grounds.as_collection();
    let parts = collection(&outputs, |output| if let Output::Part(part, n) = output { Some((part, n)) } else { None });
    let plan_sizes = sizes::plan_sizes(grounds.clone(), parts);
    let words = collection(&outputs, |output| if let Output::Word(word, n) = output { Some((word, n)) } else { None });
    Planned {
        unknown: unknown::caveats(queries, profiles, words),
        grounds,
        sizes: sizes::as_events(plan_sizes.clone()),
        plan_sizes,
        changes: events(&outputs, |output| if let Output::Change(change) = output { Some(change) } else { None }),
        switches: collection(
            &outputs,
            |output| if let Output::Known(switch, n) = output { Some((switch, n)) } else { None },
        ),
        caveats: collection(
            &outputs,
            |output| if let Output::Caveats(caveats, n) = output { Some((caveats, n)) } else { None },
        ),
        provisional: collection(&outputs, |output| {
            if let Output::Provisional(caveats, n) = output { Some((caveats, n)) } else { None }
        }),
        straddling: collection(
            &outputs,
            |output| if let Output::Straddling(pair, n) = output { Some((pair, n)) } else { None },
        ),
    }
}

/// One worker's share of the switches.
struct Fleet {
    first_version: PlanVersion,
    catalog: Catalog,
    probes: ProbePlanner,
    planners: BTreeMap<SwitchName, Planner>,
}

impl Fleet {
    fn step(&mut self, inputs: Vec<Input>, outputs: &mut Vec<Output>) {
        for (switch, changes) in fleet::sort_out(inputs, &mut self.catalog, self.planners.keys()) {
            let planner = self
                .planners
                .entry(switch.clone())
                .or_insert_with(|| Planner::new(switch, self.first_version, &self.probes));
            planner.step(changes, &mut self.catalog, &mut self.probes, outputs);
        }
        self.probes.end_step();
    }
}
