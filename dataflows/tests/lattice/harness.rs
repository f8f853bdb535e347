//! Runs the lattice and plan dataflows side by side, and keeps what they yield.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use differential_dataflow::input::{Input, InputSession};
use flowme_dataflows::Step;
use flowme_dataflows::lattice::{self, BySwitch, ConceptId, Options, State, lattice};
use flowme_dataflows::plan::plan;
use flowme_model::record::{LiveQuery, Plan, PlanVersion, QueryId, QuerySpec};
use flowme_model::{AttributeId, Entry, Moment, Profile, Signature, SwitchName};
use timely::dataflow::ProbeHandle;
use timely::dataflow::operators::generic::operator::empty;
use timely::dataflow::operators::{Inspect, Probe};
use timely::worker::Worker;

use crate::brute_force::{Intent, Lattice, Table, Vector};

type Session<D> = InputSession<Step, D, isize>;

/// The present content of a collection.
struct Mirror<D>(Rc<RefCell<BTreeMap<(SwitchName, D), isize>>>);

impl<D: Clone + Ord + 'static> Mirror<D> {
    fn new(collection: BySwitch<'_, D>, probe: &ProbeHandle<Step>, updates: &Rc<RefCell<usize>>) -> Self {
        let (content, updates) = (Rc::<RefCell<BTreeMap<_, _>>>::default(), Rc::clone(updates));
        let mirror = Self(Rc::clone(&content));
        let apply = move |(data, _, change): &((SwitchName, D), Step, isize)| {
            *updates.borrow_mut() += 1;
            let mut content = content.borrow_mut();
            let count = content.remove(data).unwrap_or(0) + change;
            content.extend((count != 0).then(|| (data.clone(), count)));
        };
        collection.inspect(apply).probe_with(probe);
        mirror
    }

    fn counted(&self, switch: &str) -> Vec<(D, usize)> {
        let content = self.0.borrow();
        content
            .iter()
            .filter(|item| item.0.0.as_str() == switch)
            .map(|(item, &count)| (item.1.clone(), count.try_into().unwrap()))
            .collect()
    }

    fn set(&self, switch: &str) -> Vec<D> {
        self.counted(switch).into_iter().inspect(|item| assert_eq!(item.1, 1)).map(|item| item.0).collect()
    }
}

pub(crate) struct Harness<'a> {
    worker: &'a mut Worker,
    probe: ProbeHandle<Step>,
    inputs: (Session<(SwitchName, Entry)>, Session<LiveQuery>, Session<Profile>),
    tables: BTreeMap<String, Vec<Entry>>,
    queries: Vec<LiveQuery>,
    updates: Rc<RefCell<usize>>,
    plans: Rc<RefCell<BTreeMap<String, Plan>>>,
    states: Mirror<State>,
    attributes: Mirror<(AttributeId, String)>,
    concepts: Mirror<(ConceptId, lattice::Intent)>,
    extents: Mirror<ConceptId>,
    edges: Mirror<(ConceptId, ConceptId)>,
    entries: Mirror<(Entry, ConceptId)>,
    targets: Mirror<(QueryId, usize, ConceptId)>,
    projections: Mirror<(Signature, ConceptId)>,
    grounds: Mirror<(Signature, ConceptId)>,
}

pub(crate) fn with_harness<T: Send + 'static>(
    options: Options,
    test: impl FnOnce(&mut Harness<'_>) -> T + Send + Sync + 'static,
) -> T {
    timely::execute_directly(|worker| {
        let (probe, updates, plans) =
            (ProbeHandle::new(), Rc::default(), Rc::<RefCell<BTreeMap<String, Plan>>>::default());
        let (inputs, states, attributes, concepts, extents, edges, entries, targets, projections, grounds) = worker.dataflow(|scope| {
            let ((entry_input, entries), (query_input, queries), (profile_input, profiles)) = (scope.new_collection(), scope.new_collection(), scope.new_collection());
            let planned = plan(entries.clone(), queries.clone(), profiles.clone(), empty(scope), PlanVersion::default());
            let plans = Rc::clone(&plans);
            planned.changes.inspect(move |change| assert!(plans.borrow_mut().entry(change.switch.to_string()).or_default().apply(change))).probe_with(&probe);
            let out = lattice(entries, queries, profiles, options);
            macro_rules! mirrors {
                ($($part:ident),*) => { ((entry_input, query_input, profile_input), $(Mirror::new(out.$part, &probe, &updates)),*) };
            }
            mirrors!(states, attributes, concepts, extents, edges, entries, targets, projections, grounds)
        });
        let (tables, queries) = Default::default();
        test(&mut Harness {
            worker,
            probe,
            inputs,
            tables,
            queries,
            updates,
            plans,
            states,
            attributes,
            concepts,
            extents,
            edges,
            entries,
            targets,
            projections,
            grounds,
        })
    })
}

impl Harness<'_> {
    /// Feeds the difference between these tables and the last. All switches get the first table's queries.
    pub(crate) fn step(&mut self, tables: &[(&str, &Table)]) {
        let (entries, queries, profiles) = &mut self.inputs;
        for (switch, table) in tables {
            let name: SwitchName = switch.parse().unwrap();
            if !self.tables.contains_key(*switch) {
                profiles.insert(Profile::new(name.clone()));
            }
            let old = self.tables.insert((*switch).to_owned(), table.entries.clone()).unwrap_or_default();
            let (old, new): (BTreeSet<_>, BTreeSet<_>) = (old.iter().collect(), table.entries.iter().collect());
            old.symmetric_difference(&new).for_each(|&entry| {
                entries.update((name.clone(), entry.clone()), if new.contains(entry) { 1 } else { -1 })
            });
        }
        let live = |(&id, query): (&u64, &flowme_model::Query)| {
            LiveQuery::new(QueryId::new(id), "q".parse().unwrap(), Moment::default(), QuerySpec::new(query.clone()))
        };
        std::mem::replace(&mut self.queries, tables[0].1.queries.iter().map(live).collect())
            .into_iter()
            .for_each(|query| queries.remove(query));
        self.queries.iter().for_each(|query| queries.insert(query.clone()));

        let next = entries.time() + 1;
        advance(entries, next);
        advance(queries, next);
        advance(profiles, next);
        self.worker.step_while(|| self.probe.less_than(&next));
    }

    pub(crate) fn set(&mut self, switch: &str, table: &Table) -> Lattice {
        self.step(&[(switch, table)]);
        self.lattice(switch)
    }

    pub(crate) fn take_update_count(&self) -> usize {
        self.updates.take()
    }

    pub(crate) fn state(&self, switch: &str) -> Option<State> {
        let mut states = self.states.set(switch);
        assert!(states.len() <= 1);
        states.pop()
    }

    /// Anything that is left over or listed twice makes this panic.
    pub(crate) fn lattice(&self, switch: &str) -> Lattice {
        let texts: BTreeMap<_, _> = distinct(self.attributes.set(switch));
        let intent = |(id, intent): (ConceptId, lattice::Intent)| match id {
            ConceptId::EMPTY_BOTTOM => (id, texts.values().cloned().collect()),
            _ => (id, intent.iter().map(|attribute| texts[attribute].clone()).collect()),
        };
        let intents: BTreeMap<ConceptId, Intent> = distinct(self.concepts.set(switch).into_iter().map(intent));
        let sizes: BTreeMap<_, _> = self.extents.counted(switch).into_iter().collect();
        assert!(sizes.keys().all(|id| intents.contains_key(id)) && (texts.is_empty() || !intents.is_empty()));
        let queries = distinct(self.targets.set(switch).into_iter().map(|(query, slot, _)| (slot, query.get())));
        let vector = |signature: Signature| signature.iter().map(|slot| queries[&slot]).collect::<Vector>();
        let of = |id| intents[&id].clone();
        Lattice {
            concepts: distinct(
                intents.iter().map(|(id, intent)| (intent.clone(), sizes.get(id).copied().unwrap_or(0))),
            ),
            edges: self.edges.set(switch).into_iter().map(|(parent, child)| (of(parent), of(child))).collect(),
            entries: distinct(self.entries.set(switch).into_iter().map(|(entry, id)| (entry, of(id)))),
            targets: distinct(self.targets.set(switch).into_iter().map(|(query, _, id)| (query.get(), of(id)))),
            projections: distinct(
                self.projections.set(switch).into_iter().map(|(signature, id)| (vector(signature), of(id))),
            ),
            grounds: distinct(
                self.grounds
                    .counted(switch)
                    .into_iter()
                    .map(|((signature, id), count)| (vector(signature), (of(id), count))),
            ),
        }
    }

    /// The signature of each of the plan's counters, with its number of entries.
    pub(crate) fn planned_grounds(&self, switch: &str) -> BTreeMap<Vector, usize> {
        let plan = &self.plans.borrow()[switch];
        let entries_on = |counter| plan.placements.values().filter(|counters| counters.contains(counter)).count();
        distinct(plan.layout.counters.iter().map(|(counter, signature)| {
            (plan.layout.queries(signature).map(QueryId::get).collect(), entries_on(counter))
        }))
    }
}

fn advance<D: differential_dataflow::Data>(input: &mut Session<D>, next: Step) {
    input.advance_to(next);
    input.flush();
}

#[track_caller]
fn distinct<K: Ord, V>(pairs: impl IntoIterator<Item = (K, V)>) -> BTreeMap<K, V> {
    let mut map = BTreeMap::new();
    pairs.into_iter().for_each(|(key, value)| assert!(map.insert(key, value).is_none(), "a key is there twice"));
    map
}
