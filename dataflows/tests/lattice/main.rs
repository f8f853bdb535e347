//! The lattice dataflow, against a lattice that is worked out from the definitions.

#![allow(clippy::unwrap_used)]

mod brute_force;
mod harness;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use flowme_dataflows::lattice::{Options, Reduced, State};
use flowme_model::{Entry, Profile, Query, read_queries, read_tables};

use self::brute_force::{Lattice, Table};
use self::harness::{Harness, with_harness};

fn paper() -> Table {
    let rows = read_tables(include_str!("../../../examples/paper.flows")).tables.remove(0).rows;
    let queries = read_queries(include_str!("../../../examples/paper.queries")).unwrap();
    Table {
        entries: rows.into_iter().map(|row| row.entry).collect(),
        queries: (1..).zip(queries.into_iter().map(|line| line.query)).collect(),
    }
}

fn figures(lattice: &Lattice) -> [usize; 5] {
    let targets = lattice.targets.values().collect::<BTreeSet<_>>().len();
    [lattice.concepts.len(), lattice.edges.len(), targets, lattice.projections.len(), lattice.grounds.len()]
}

#[test]
fn the_papers_example_has_the_papers_figures_and_query_vectors() {
    with_harness(Options::default(), |harness| {
        let mut table = paper();
        let first = harness.set("s", &table);
        assert_eq!(figures(&first), [19, 31, 4, 8, 7]);

        // A concept's vector is that of the lowest projection at or above it.
        let mut concepts_by_vector: BTreeMap<String, usize> = BTreeMap::new();
        for intent in first.concepts.keys() {
            let above = first.projections.iter().filter(|projection| projection.1.is_subset(intent));
            let vector: BTreeSet<u64> = above.flat_map(|projection| projection.0.clone()).collect();
            *concepts_by_vector
                .entry((1..=5).map(|query| if vector.contains(&query) { '1' } else { '0' }).collect())
                .or_default() += 1;
        }
        let expected = [
            ("00000", 4),
            ("00101", 2),
            ("00111", 2),
            ("01000", 1),
            ("10000", 6),
            ("10101", 1),
            ("10111", 1),
            ("11000", 1),
            ("11111", 1),
        ];
        assert_eq!(concepts_by_vector, expected.map(|(vector, count)| (vector.to_owned(), count)).into());

        table
            .entries
            .push(read_tables(include_str!("../../../examples/paper-f8.flows")).tables.remove(0).rows.remove(0).entry);
        assert_eq!(figures(&harness.set("s", &table)), [23, 39, 5, 9, 8]);
        table.entries.pop();
        assert_eq!(harness.set("s", &table), first);
    });
}

/// Terms of one row exclude each other, or nest. `priority` is no header, so it makes entries with equal matches.
const TERMS: &[&[&str]] = &[
    &["nw_dst=10.0.0.0/8", "nw_dst=10.1.0.0/16", "nw_dst=10.1.1.0/24", "nw_dst=10.2.0.0/16", "nw_dst=10.1.1.1"],
    &["tp_dst=80", "tp_dst=443", "tp_dst=400-500", "tp_dst=0x100/0xff00"],
    &["nw_proto=6", "nw_proto=17"],
    &["in_port=1", "in_port=2", "in_port=\"eth0\""],
    &["dl_vlan=7", "vlan_tci=0x1000/0x1000", "vlan_tci=0x0007/0x0fff"],
    &["name=a", "name=b"],
    &["priority=1", "priority=2"],
];

fn random_terms(rng: &mut Rng, chance: f64) -> Vec<&'static str> {
    TERMS.iter().filter_map(|row| rng.choice(*row).filter(|_| rng.f64() < chance)).copied().collect()
}

fn entry_of(terms: &[&str]) -> Entry {
    format!("{},actions=drop", terms.join(",")).parse().unwrap()
}

fn random_query(rng: &mut Rng) -> Query {
    let mut list =
        || Some(random_terms(rng, 0.25).join(",")).filter(|list| !list.is_empty()).unwrap_or("any".to_owned());
    let (first, second) = (list(), list());
    let text = match rng.u8(..10) {
        0 => format!("not ({first})"),
        1 => format!("{first} or {second}"),
        2 => "in_port=99".to_owned(),
        3 => format!("switch=s0,{first}"),
        4 => "tp_dst~\"4.*\"".to_owned(),
        _ => first,
    };
    text.parse().unwrap()
}

/// Changes two switches at random, and shows `check` each one's table after every step.
fn change_at_random(seed: u64, harness: &mut Harness<'_>, mut check: impl FnMut(&mut Harness<'_>, &str, &Table)) {
    let mut rng = Rng::with_seed(seed);
    let mut switches: [Vec<Vec<&str>>; 2] = Default::default();
    let (mut queries, mut serial) = (BTreeMap::new(), 0);
    for step in 0..60 {
        for _ in 0..if rng.bool() { 1 } else { rng.usize(..8) } {
            let entries = &mut switches[rng.usize(..2)];
            match (rng.u8(..10), rng.choice(0..entries.len())) {
                (0..4, _) if entries.len() < 10 => entries.push(random_terms(&mut rng, 0.6)),
                (0..5, Some(position)) => drop(entries.swap_remove(position)),
                // One field value comes or goes.
                (5..7, Some(position)) => {
                    let (row, entry) = (TERMS[rng.usize(..TERMS.len())], &mut entries[position]);
                    match entry.iter().position(|term| row.contains(term)) {
                        Some(term) => _ = entry.remove(term),
                        None => entry.push(row[rng.usize(..row.len())]),
                    }
                }
                (7..9, _) if queries.len() < 5 => {
                    serial += 1;
                    queries.insert(serial, random_query(&mut rng));
                }
                _ => drop(rng.choice(queries.keys().copied().collect::<Vec<_>>()).map(|id| queries.remove(&id))),
            }
        }
        if step == 40 {
            switches[0].clear();
        }
        let table = |entries: &Vec<Vec<&str>>| {
            let entries: BTreeSet<Entry> = entries.iter().map(|terms| entry_of(terms)).collect();
            Table { entries: entries.into_iter().collect(), queries: queries.clone() }
        };
        let tables = [("s0", table(&switches[0])), ("s1", table(&switches[1]))];
        harness.step(&tables.each_ref().map(|(switch, table)| (*switch, table)));
        tables.iter().for_each(|(switch, table)| check(harness, switch, table));
    }
}

#[test]
fn random_changes_give_the_lattice_of_the_definitions_and_the_plans_grounds() {
    for seed in 0..25 {
        with_harness(Options::default(), move |harness| {
            change_at_random(seed, harness, |harness, switch, table| {
                let lattice = harness.lattice(switch);
                assert_eq!(lattice, table.lattice(switch), "seed {seed}: {table:?}");
                let grounds: BTreeMap<_, _> =
                    lattice.grounds.into_iter().map(|(signature, ground)| (signature, ground.1)).collect();
                assert_eq!(grounds, harness.planned_grounds(switch));
            });
        });
    }
}

#[test]
fn without_the_order_the_concepts_are_the_same() {
    for seed in 100..110 {
        let mut options = Options::default();
        options.with_order = false;
        with_harness(options, move |harness| {
            change_at_random(seed, harness, |harness, switch, table| {
                assert_eq!(
                    harness.lattice(switch),
                    Lattice { concepts: table.lattice(switch).concepts, ..Lattice::default() }
                );
            });
        });
    }
}

#[test]
fn a_switch_has_its_lattice_exactly_while_it_fits_the_budget() {
    const BUDGET: usize = 14;
    for seed in 200..210 {
        let mut options = Options::default();
        options.budget = BUDGET;
        let states = with_harness(options, move |harness| {
            let mut states = Vec::new();
            change_at_random(seed, harness, |harness, switch, table| {
                let whole = table.lattice(switch);
                let expected = if whole.concepts.len() <= BUDGET {
                    (State::Kept, whole)
                } else {
                    (State::OverBudget, Lattice::default())
                };
                assert_eq!((harness.state(switch).unwrap(), harness.lattice(switch)), expected, "seed {seed}");
                states.extend((switch == "s0").then_some(expected.0));
            });
            states
        });
        assert!(states.windows(2).any(|pair| pair == [State::OverBudget, State::Kept]), "seed {seed} never came back");
    }
}

#[test]
fn switches_share_the_total_budget_and_the_selector_picks_them() {
    let mut options = Options::default();
    (options.total_budget, options.selector) = (30, Some("not switch=other".parse().unwrap()));
    with_harness(options, |harness| {
        let (table, empty) = (paper(), Table { entries: Vec::new(), ..paper() });
        harness.step(&[("a", &table), ("b", &table), ("other", &table)]);
        assert_eq!(
            ["a", "b", "other"].map(|switch| harness.state(switch)),
            [Some(State::Kept), Some(State::NoRoom), None]
        );
        harness.step(&[("a", &empty)]);
        assert_eq!(harness.lattice("b"), table.lattice("b"));
    });
}

#[test]
fn a_small_change_yields_few_updates() {
    with_harness(Options::default(), |harness| {
        let entry = |n: u32| entry_of(&[&format!("in_port={},reg0={},reg1={},reg2={n}", n % 7, n % 11, n % 13)]);
        let mut table =
            Table { entries: (0..1500).map(entry).collect(), queries: [(0, "in_port=1".parse().unwrap())].into() };
        harness.step(&[("s", &table)]);
        let whole = harness.take_update_count();
        table.entries[0] = entry(5000);
        table.queries.insert(1, "reg2=7 or reg2=9".parse().unwrap());
        harness.step(&[("s", &table)]);
        assert!(harness.take_update_count() * 100 < whole);
    });
}

#[test]
fn wide_rows_with_many_rare_attributes_give_the_lattice_of_the_definitions() {
    for with_order in [true, false] {
        let mut options = Options::default();
        options.with_order = with_order;
        with_harness(options, |harness| {
            let mut rng = Rng::with_seed(3);
            let mut row = |chance| {
                (0..400)
                    .filter(|&n| rng.f64() < if n < 8 { 0.8 } else { chance })
                    .map(|n| format!("a{n}=x"))
                    .collect::<Vec<_>>()
                    .join(",")
            };
            let entries = [0.3, 0.3, 0.3, 0.3, 0.02, 0.02, 0.02, 0.02, 0.02, 0.02, 0.02, 0.1]
                .map(|chance| entry_of(&[&row(chance)]));
            let table = Table { entries: entries.into(), queries: BTreeMap::new() };
            let (lattice, expected) = (harness.set("s", &table), table.lattice("s"));
            assert_eq!(lattice.concepts, expected.concepts);
            assert!(lattice.edges.is_empty() || lattice.edges == expected.edges);
        });
    }
}

#[test]
fn the_reduced_structure_is_the_lattice_cut_down_to_targets_and_grounds() {
    with_harness(Options::default(), |harness| {
        change_at_random(300, harness, |_, switch, table| {
            let (profile, queries): (_, Vec<_>) =
                (Profile::new(switch.parse().unwrap()), table.queries.values().cloned().collect());
            let (reduced, whole) = (Reduced::new(&profile, &table.entries, &queries), table.lattice(switch));
            let (texts, described) = reduced.describe();
            let has = |(size, intent): &(usize, Vec<u32>), id| *size == 0 || intent.contains(id);
            let intents: Vec<BTreeSet<String>> = described
                .iter()
                .map(|concept| texts.iter().filter(|text| has(concept, &text.0)).map(|text| text.1.clone()).collect())
                .collect();

            let kept: BTreeSet<_> =
                whole.targets.values().chain(whole.grounds.values().map(|ground| &ground.0)).cloned().collect();
            assert_eq!((intents.len(), intents.iter().cloned().collect::<BTreeSet<_>>()), (kept.len(), kept.clone()));
            assert!(intents.iter().zip(&described).all(|(intent, concept)| whole.concepts[intent] == concept.0));
            let edges =
                reduced.edges().into_iter().map(|(parent, child)| (intents[parent].clone(), intents[child].clone()));
            assert_eq!(edges.collect::<BTreeSet<_>>(), brute_force::covers(&kept));
        });
    });
}

/// Every way to put entries into at most `counters` counters, or into none.
fn assignments(entries: usize, counters: usize) -> Vec<Vec<Option<usize>>> {
    (0..entries).fold(vec![Vec::new()], |partial, _| {
        let extend = |so_far: Vec<Option<usize>>| {
            let opened = so_far.iter().flatten().max().map_or(0, |last| last + 1);
            (0..counters.min(opened + 1)).map(Some).chain([None]).map(move |counter| [&so_far[..], &[counter]].concat())
        };
        partial.into_iter().flat_map(extend).collect()
    })
}

#[test]
fn the_grounds_answer_every_query_and_no_fewer_counters_do() {
    for seed in 400..430 {
        with_harness(Options::default(), move |harness| {
            let mut rng = Rng::with_seed(seed);
            let entries: BTreeSet<_> = (0..7).map(|_| entry_of(&random_terms(&mut rng, 0.7))).collect();
            let table = Table {
                entries: entries.into_iter().collect(),
                queries: (0..6).map(|id| (id, random_query(&mut rng))).collect(),
            };
            let lattice = harness.set("s0", &table);
            let satisfies = |entry: usize, query: &Query| brute_force::satisfies("s0", &table.entries[entry], query);

            // Correctness: an entry satisfies a query exactly when its ground concept lies below the query's target.
            for (number, entry) in table.entries.iter().enumerate() {
                let holding = lattice.projections.values().filter(|intent| intent.is_subset(&lattice.entries[entry]));
                let ground = holding.max_by_key(|intent| intent.len());
                assert!(ground.is_none_or(|ground| lattice.grounds.values().any(|known| known.0 == *ground)));
                for (id, query) in &table.queries {
                    assert_eq!(
                        ground.is_some_and(|ground| lattice.targets[id].is_subset(ground)),
                        satisfies(number, query)
                    );
                }
            }

            // Minimality: a query can be answered only if each counter lies wholly inside or outside it.
            let answers_all = |counters: &Vec<Option<usize>>| {
                let pairs = || (0..counters.len()).flat_map(|a| (0..counters.len()).map(move |b| (a, b)));
                table.queries.values().all(|query| {
                    pairs().all(|(a, b)| {
                        !satisfies(a, query)
                            || counters[a].is_some() && (counters[a] != counters[b] || satisfies(b, query))
                    })
                })
            };
            let fewest = (0..).find(|&counters| assignments(table.entries.len(), counters).iter().any(answers_all));
            assert_eq!(fewest, Some(lattice.grounds.len()));
        });
    }
}
