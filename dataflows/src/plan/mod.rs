//! The plan dataflow: from entries and queries to each switch's counters.

mod grounds;
mod planner;
mod regroup;
mod straddling;

use std::collections::BTreeMap;
use std::sync::Arc;

use flowme_model::record::{LiveQuery, Plan, PlanChange, PlanVersion, QueryId};
use flowme_model::{Entry, Profile, SwitchName};
use timely::dataflow::operators::Concatenate;
use timely::dataflow::operators::vec::Map;

use self::planner::{Changes, Planner};
use crate::catalog::Catalog;
pub use crate::operator::home;
use crate::operator::{by_switch, collection, events, everywhere, stepwise, updates};
use crate::{Collection, Events};

/// What the plan dataflow yields.
#[non_exhaustive]
pub struct Planned<'scope> {
    /// The changes to each switch's plan: at most one for a switch in a step, and none if its plan stays.
    pub changes: Events<'scope, Arc<PlanChange>>,
    /// The switches that have a profile or an entry.
    pub switches: Collection<'scope, SwitchName>,
    /// A switch and a query, once for each of the switch's entries that straddles the query.
    pub straddling: Collection<'scope, (SwitchName, QueryId)>,
}

/// Keeps each switch's entries grouped into grounds, with a counter for each ground.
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
    let inputs = entries.scope().concatenate([
        by_switch(updates(entries), |((switch, _), _)| switch)
            .map(|((switch, entry), n)| Input::Entry(switch, entry, n)),
        by_switch(updates(profiles), |(profile, _)| &profile.name).map(|update| Input::Profile(Box::new(update))),
        by_switch(resumed, |(switch, _)| switch).map(|resumed| Input::Resumed(Box::new(resumed))),
        everywhere(queries).map(|update| Input::Query(Box::new(update))),
    ]);
    let mut fleet = Fleet { first_version, catalog: Catalog::default(), planners: BTreeMap::new() };
    let outputs = stepwise(inputs, "Plan", move |inputs, outputs| fleet.step(inputs, outputs));
    Planned {
        changes: events(&outputs, |output| if let Output::Change(change) = output { Some(change) } else { None }),
        switches: collection(
            &outputs,
            |output| if let Output::Known(switch, n) = output { Some((switch, n)) } else { None },
        ),
        straddling: collection(
            &outputs,
            |output| if let Output::Straddling(pair, n) = output { Some((pair, n)) } else { None },
        ),
    }
}

/// Entries come by the million, so the other inputs are boxed to keep the enum small.
#[derive(Clone)]
enum Input {
    Entry(SwitchName, Entry, isize),
    Profile(Box<(Profile, isize)>),
    Resumed(Box<(SwitchName, Plan)>),
    Query(Box<(LiveQuery, isize)>),
}

#[derive(Clone)]
enum Output {
    Change(Arc<PlanChange>),
    Known(SwitchName, isize),
    Straddling((SwitchName, QueryId), isize),
}

/// One worker's share of the switches.
struct Fleet {
    first_version: PlanVersion,
    catalog: Catalog,
    planners: BTreeMap<SwitchName, Planner>,
}

impl Fleet {
    fn step(&mut self, inputs: Vec<Input>, outputs: &mut Vec<Output>) {
        let mut queries = Vec::new();
        let mut changes: BTreeMap<SwitchName, Changes> = BTreeMap::new();
        for input in inputs {
            match input {
                Input::Entry(switch, entry, n) => changes.entry(switch).or_default().entries.push((entry, n)),
                Input::Profile(update) => changes.entry(update.0.name.clone()).or_default().profiles.push(*update),
                Input::Resumed(resumed) => changes.entry(resumed.0).or_default().resumed = Some(resumed.1),
                Input::Query(update) => queries.push(*update),
            }
        }
        let generation = self.catalog.generation();
        self.catalog.apply(queries);
        if self.catalog.generation() != generation {
            for switch in self.planners.keys() {
                changes.entry(switch.clone()).or_default();
            }
        }
        for (switch, changes) in changes {
            let planner =
                self.planners.entry(switch.clone()).or_insert_with(|| Planner::new(switch, self.first_version));
            planner.step(changes, &mut self.catalog, outputs);
        }
    }
}
