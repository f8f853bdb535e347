//! The reduced structure: only the targets and the ground concepts, with the order between them.
//!
//! Each of these is a projection, so it is known by its query vector, and one lies above another exactly when its
//! vector is a subset. None of that needs the full lattice.

use flowme_model::{AttributeId, Attributes, Bitset, Entry, Matcher, Profile, Query, Signature};
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::Texts;

/// A target, a ground concept, or both. Queries and entries are known by their positions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReducedConcept {
    /// The queries that all of its entries satisfy.
    pub vector: Signature,
    /// The queries whose target it is.
    pub targets: Vec<usize>,
    /// The entries that are grounded in it, and so share a counter.
    pub ground: Vec<usize>,
}

/// The reduced structure of one switch.
pub struct Reduced<'a> {
    switch: &'a Profile,
    entries: &'a [Entry],
    queries: &'a [Query],
    /// Parents come before their children.
    concepts: Vec<ReducedConcept>,
    /// For each query, the concepts that have it.
    having: Vec<Bitset>,
}

impl<'a> Reduced<'a> {
    /// Finds the targets and the grounds.
    pub fn new(switch: &'a Profile, entries: &'a [Entry], queries: &'a [Query]) -> Self {
        let mut matcher = Matcher::new(queries.iter().enumerate());
        let mut by_vector: IndexMap<Signature, ReducedConcept, RandomState> = IndexMap::default();
        for (position, entry) in entries.iter().enumerate() {
            let signature = &matcher.judge(switch, entry).satisfied;
            if !signature.is_empty() {
                by_vector.entry(signature.clone()).or_default().ground.push(position);
            }
        }
        // A target has the queries that all entries of its own query satisfy.
        let mut vectors = vec![(0..queries.len()).collect::<Signature>(); queries.len()];
        for signature in by_vector.keys() {
            signature.iter().for_each(|query| vectors[query].intersect(signature));
        }
        for (query, vector) in vectors.into_iter().enumerate() {
            by_vector.entry(vector).or_default().targets.push(query);
        }

        let mut concepts: Vec<_> =
            by_vector.into_iter().map(|(vector, concept)| ReducedConcept { vector, ..concept }).collect();
        concepts.sort_by_cached_key(|concept| concept.vector.len());
        let mut having = vec![Bitset::default(); queries.len()];
        for (position, concept) in concepts.iter().enumerate() {
            concept.vector.iter().for_each(|query| having[query].insert(position));
        }
        Self { switch, entries, queries, concepts, having }
    }

    /// The concepts, with parents before their children.
    pub fn concepts(&self) -> &[ReducedConcept] {
        &self.concepts
    }

    /// The Hasse edges, as the positions of a parent and a child.
    pub fn edges(&self) -> Vec<(usize, usize)> {
        let below: Vec<Bitset> = (0..self.concepts.len()).map(|position| self.at_or_below(position)).collect();
        let mut edges = Vec::new();
        for (parent, mut left) in below.iter().cloned().enumerate() {
            left.remove(parent);
            // The first that is left has no parent among the others.
            while let Some(child) = { left.iter().next() } {
                edges.push((parent, child));
                left.subtract(&below[child]);
            }
        }
        edges
    }

    /// The text of each attribute, and each concept's extent size and intent. With no entries, its intent is all.
    pub fn describe(&self) -> (Texts, Vec<(usize, Vec<AttributeId>)>) {
        let mut attributes = Attributes::default();
        self.queries.iter().for_each(|query| drop(attributes.count_query(query, 1)));
        self.entries.iter().for_each(|entry| attributes.count_entry(entry, 1));
        let texts = attributes.settle().added;

        let row_of = |&entry: &usize| {
            let mut row = Vec::new();
            attributes.of(self.switch, &self.entries[entry], &mut row);
            row
        };
        let shared = |mut all: Vec<AttributeId>, other: &Vec<AttributeId>| {
            all.retain(|attribute| other.binary_search(attribute).is_ok());
            all
        };
        let of_ground: Vec<_> = self
            .concepts
            .iter()
            .map(|concept| concept.ground.iter().map(row_of).reduce(|all, row| shared(all, &row)))
            .collect();
        let describe = |position| {
            let below = self.at_or_below(position);
            let mut intents = below.iter().filter_map(|other| of_ground[other].as_ref());
            let intent = intents.next().map(|first| intents.fold(first.clone(), shared)).unwrap_or_default();
            (below.iter().map(|other| self.concepts[other].ground.len()).sum(), intent)
        };
        (texts, (0..self.concepts.len()).map(describe).collect())
    }

    fn at_or_below(&self, position: usize) -> Bitset {
        let mut columns = self.concepts[position].vector.iter().map(|query| &self.having[query]);
        let mut below = columns.next().cloned().unwrap_or_default();
        columns.for_each(|column| below.intersect(column));
        below
    }
}
