//! The paper's definitions, followed to the letter.

use std::collections::{BTreeMap, BTreeSet};

use flowme_model::{Entry, Profile, Query};

/// The texts of some attributes.
pub(crate) type Intent = BTreeSet<String>;
/// The ids of some queries.
pub(crate) type Vector = BTreeSet<u64>;

#[derive(Clone, Debug)]
pub(crate) struct Table {
    pub(crate) entries: Vec<Entry>,
    pub(crate) queries: BTreeMap<u64, Query>,
}

/// A lattice with each concept known by its intent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lattice {
    pub(crate) concepts: BTreeMap<Intent, usize>,
    pub(crate) edges: BTreeSet<(Intent, Intent)>,
    pub(crate) entries: BTreeMap<Entry, Intent>,
    pub(crate) targets: BTreeMap<u64, Intent>,
    pub(crate) projections: BTreeMap<Vector, Intent>,
    /// With the number of entries.
    pub(crate) grounds: BTreeMap<Vector, (Intent, usize)>,
}

pub(crate) fn satisfies(switch: &str, entry: &Entry, query: &Query) -> bool {
    query.judge(&Profile::new(switch.parse().unwrap()), entry).satisfies
}

/// The pairs of a set and a larger one with none between them.
pub(crate) fn covers(intents: &BTreeSet<Intent>) -> BTreeSet<(Intent, Intent)> {
    let mut edges = BTreeSet::new();
    for child in intents {
        let above: Vec<_> = intents.iter().filter(|other| *other != child && other.is_subset(child)).collect();
        let nearest =
            above.iter().filter(|parent| !above.iter().any(|other| other != *parent && parent.is_subset(other)));
        edges.extend(nearest.map(|parent| ((*parent).clone(), child.clone())));
    }
    edges
}

/// The attributes that a query brings, read off its text.
fn attributes_of(query: &Query) -> Vec<String> {
    let words = query.text().split([',', ' ', '(', ')']).filter(|word| !["", "not", "or", "any"].contains(word));
    let mut attributes = Vec::new();
    for word in words {
        attributes.extend(match word {
            "tcp_dst=21" => vec!["nw_proto=6".to_owned(), "tp_dst=21".to_owned()],
            _ => vec![word.parse::<Query>().unwrap().to_string()],
        });
    }
    attributes.extend((query.text().contains("not ") || query.text().contains(" or ")).then(|| query.to_string()));
    attributes
}

impl Table {
    pub(crate) fn lattice(&self, switch: &str) -> Lattice {
        let texts: Intent = self
            .entries
            .iter()
            .flat_map(Entry::match_terms)
            .chain(self.queries.values().flat_map(attributes_of))
            .collect();
        let attributes: Vec<(&String, Query)> = texts.iter().map(|text| (text, text.parse().unwrap())).collect();
        let row = |entry| {
            attributes
                .iter()
                .filter(|attribute| satisfies(switch, entry, &attribute.1))
                .map(|attribute| attribute.0.clone())
                .collect()
        };
        let rows: Vec<Intent> = self.entries.iter().map(row).collect();
        let intent_of =
            |extent: &BTreeSet<usize>| extent.iter().fold(texts.clone(), |shared, &entry| &shared & &rows[entry]);
        let extent_where =
            |holds: &dyn Fn(usize) -> bool| (0..rows.len()).filter(|&entry| holds(entry)).collect::<BTreeSet<_>>();

        let mut intents = BTreeSet::from([texts.clone()]);
        for row in &rows {
            intents.extend(intents.iter().map(|intent| intent & row).collect::<Vec<_>>());
        }
        let mut lattice = Lattice { edges: covers(&intents), ..Lattice::default() };
        lattice.concepts = intents
            .into_iter()
            .map(|intent| (intent.clone(), extent_where(&|entry| intent.is_subset(&rows[entry])).len()))
            .collect();
        lattice.entries = self.entries.iter().cloned().zip(rows.iter().cloned()).collect();

        let satisfying = |query| extent_where(&|entry| satisfies(switch, &self.entries[entry], query));
        let of_query: BTreeMap<u64, BTreeSet<usize>> =
            self.queries.iter().map(|(&id, query)| (id, satisfying(query))).collect();
        lattice.targets = of_query.iter().map(|(&id, extent)| (id, intent_of(extent))).collect();
        let mut meets: BTreeSet<BTreeSet<usize>> = BTreeSet::new();
        for extent in of_query.values() {
            meets.extend(meets.iter().map(|meet| meet & extent).chain([extent.clone()]).collect::<Vec<_>>());
        }
        let vector_of = |extent: &BTreeSet<usize>| {
            of_query.iter().filter(|query| extent.is_subset(query.1)).map(|query| *query.0).collect::<Vector>()
        };
        lattice.projections = meets.iter().map(|meet| (vector_of(meet), intent_of(meet))).collect();
        for lowest in (0..rows.len())
            .filter_map(|entry| meets.iter().filter(|meet| meet.contains(&entry)).min_by_key(|meet| meet.len()))
        {
            lattice.grounds.entry(vector_of(lowest)).or_insert((intent_of(lowest), 0)).1 += 1;
        }
        lattice
    }
}
