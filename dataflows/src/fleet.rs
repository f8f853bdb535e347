//! The inputs that the plan and lattice dataflows share, and how they reach each switch's state.

use std::collections::BTreeMap;

use differential_dataflow::consolidation::consolidate;
use flowme_model::record::{LiveQuery, Plan};
use flowme_model::{Entry, Profile, SwitchName};
use timely::dataflow::operators::Concatenate;
use timely::dataflow::operators::vec::Map;

use crate::catalog::Catalog;
use crate::operator::{by_switch, everywhere, updates};
use crate::{Collection, Events};

/// Entries come by the million, so the other inputs are boxed to keep the enum small.
#[derive(Clone)]
pub(crate) enum Input {
    Entry(SwitchName, Entry, isize),
    Profile(Box<(Profile, isize)>),
    Resumed(Box<(SwitchName, Plan)>),
    Query(Box<(LiveQuery, isize)>),
}

/// What happens to one switch in one step.
#[derive(Default)]
pub(crate) struct Changes {
    pub(crate) entries: Vec<(Entry, isize)>,
    /// Its new profile if that changes, which is nothing if the old one is taken back.
    pub(crate) profile: Option<Option<Profile>>,
    pub(crate) resumed: Option<Plan>,
}

/// Spreads entries and profiles over the workers by switch, and sends the queries to all.
pub(crate) fn inputs<'scope>(
    entries: Collection<'scope, (SwitchName, Entry)>,
    queries: Collection<'scope, LiveQuery>,
    profiles: Collection<'scope, Profile>,
) -> Events<'scope, Input> {
    entries.scope().concatenate([
        by_switch(updates(entries), |((switch, _), _)| switch)
            .map(|((switch, entry), n)| Input::Entry(switch, entry, n)),
        by_switch(updates(profiles), |(profile, _)| &profile.name).map(|update| Input::Profile(Box::new(update))),
        everywhere(queries).map(|update| Input::Query(Box::new(update))),
    ])
}

/// Applies a step's queries to the catalog, and returns the changes of each switch that the step concerns.
pub(crate) fn sort_out<'a>(
    inputs: Vec<Input>,
    catalog: &mut Catalog,
    switches: impl Iterator<Item = &'a SwitchName>,
) -> BTreeMap<SwitchName, Changes> {
    let (mut queries, mut profiles) = (Vec::new(), Vec::new());
    let mut changes: BTreeMap<SwitchName, Changes> = BTreeMap::new();
    for input in inputs {
        match input {
            Input::Entry(switch, entry, n) => changes.entry(switch).or_default().entries.push((entry, n)),
            Input::Profile(update) => profiles.push(*update),
            Input::Resumed(resumed) => changes.entry(resumed.0).or_default().resumed = Some(resumed.1),
            Input::Query(update) => queries.push(*update),
        }
    }
    consolidate(&mut profiles);
    for (profile, change) in profiles {
        let new = changes.entry(profile.name.clone()).or_default().profile.get_or_insert(None);
        if change > 0 {
            *new = Some(profile);
        }
    }
    let generation = catalog.generation();
    catalog.apply(queries);
    if catalog.generation() != generation {
        for switch in switches {
            changes.entry(switch.clone()).or_default();
        }
    }
    changes
}
