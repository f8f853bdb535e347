//! One switch's formal context: its attributes, and what each query requires of them.

use flowme_model::record::QueryId;
use flowme_model::{AttributeId, Attributes, Bitset, Entry, Profile, Query, Signature};
use foldhash::HashMap;

use super::closed_sets::Rows;
use crate::catalog::Catalog;

pub(super) struct Context {
    pub(super) attributes: Attributes,
    /// By slot.
    queries: Vec<Option<Requirement>>,
    generation: Option<u64>,
    /// The slots of the queries that require each attribute.
    requiring: HashMap<AttributeId, Bitset>,
    /// Each query's slot, under just one of its attributes.
    keyed: HashMap<Option<AttributeId>, Vec<usize>>,
}

struct Requirement {
    id: QueryId,
    query: Query,
    attributes: Vec<AttributeId>,
}

/// The slots whose queries have gone, and those that have new ones.
#[derive(Default)]
pub(super) struct SlotChanges {
    pub(super) dropped: Bitset,
    pub(super) admitted: Vec<usize>,
}

impl Context {
    pub(super) fn new(declared: &[Query]) -> Self {
        let mut attributes = Attributes::default();
        declared.iter().for_each(|query| drop(attributes.count_query(query, 1)));
        Self {
            attributes,
            queries: Vec::new(),
            generation: None,
            requiring: HashMap::default(),
            keyed: HashMap::default(),
        }
    }

    pub(super) fn follow_queries(&mut self, catalog: &Catalog) -> SlotChanges {
        let mut changes = SlotChanges::default();
        if self.generation.replace(catalog.generation()) == Some(catalog.generation()) {
            return changes;
        }
        for (slot, held) in self.queries.iter_mut().enumerate() {
            if let Some(gone) = held.take_if(|held| catalog.slot_of(held.id) != Some(slot)) {
                self.attributes.count_query(&gone.query, -1);
                changes.dropped.insert(slot);
            }
        }
        for (slot, live) in catalog.in_order().filter_map(|(slot, _)| Some((slot, catalog.at(slot)?))) {
            self.queries.resize_with(self.queries.len().max(slot + 1), || None);
            self.queries[slot].get_or_insert_with(|| {
                changes.admitted.push(slot);
                Requirement {
                    id: live.id,
                    query: live.spec.query.clone(),
                    attributes: self.attributes.count_query(&live.spec.query, 1),
                }
            });
        }

        (self.requiring, self.keyed) = Default::default();
        for (slot, held) in self.queries.iter().enumerate().filter_map(|(slot, held)| Some((slot, held.as_ref()?))) {
            held.attributes.iter().for_each(|&attribute| self.requiring.entry(attribute).or_default().insert(slot));
            // The attribute that came last is likely to be the rarest.
            self.keyed.entry(held.attributes.last().copied()).or_default().push(slot);
        }
        changes
    }

    pub(super) fn rows<'a>(&self, switch: &Profile, entries: impl Iterator<Item = &'a Entry>) -> Rows {
        let (mut rows, mut row) = (Rows::default(), Vec::new());
        for entry in entries {
            self.attributes.of(switch, entry, &mut row);
            rows.push(&row);
        }
        rows
    }

    /// The slots of the live queries.
    pub(super) fn slots(&self) -> Bitset {
        (0..self.queries.len()).filter(|&slot| self.queries[slot].is_some()).collect()
    }

    pub(super) fn query_at(&self, slot: usize) -> Option<QueryId> {
        Some(self.queries.get(slot)?.as_ref()?.id)
    }

    pub(super) fn satisfies(&self, intent: &[AttributeId], slot: usize) -> bool {
        self.queries[slot].as_ref().is_some_and(|query| is_subset(&query.attributes, intent))
    }

    /// An intent's query vector.
    pub(super) fn vector(&self, intent: &[AttributeId]) -> Signature {
        let keys = intent.iter().copied().map(Some).chain([None]);
        keys.filter_map(|key| self.keyed.get(&key))
            .flatten()
            .copied()
            .filter(|&slot| self.satisfies(intent, slot))
            .collect()
    }

    /// The same, from the vector of a larger intent.
    pub(super) fn vector_within(
        &self,
        intent: &[AttributeId],
        larger: &[AttributeId],
        mut vector: Signature,
    ) -> Signature {
        let lacking = larger.iter().filter(|attribute| intent.binary_search(attribute).is_err());
        lacking.filter_map(|attribute| self.requiring.get(attribute)).for_each(|slots| vector.subtract(slots));
        vector
    }
}

/// Both lists are sorted.
pub(super) fn is_subset(small: &[AttributeId], large: &[AttributeId]) -> bool {
    let mut large = large.iter();
    small.iter().all(|wanted| large.find(|held| *held >= wanted) == Some(wanted))
}
