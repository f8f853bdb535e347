//! Adds a row, and with it its intersections with the intents that there are. This follows AddIntent (van der Merwe,
//! Obiedkov and Kourie).
//!
//! A new intent's *genitor* is the smallest old intent that holds it. The new concept goes just above its genitor, and
//! its parents are the largest of the row's intersections with the genitor's parents.

use flowme_model::AttributeId;

use super::{Index, Order, Parents};
use crate::lattice::context::is_subset;

/// The lattice has grown past its limit, and is left half-changed.
pub(in crate::lattice) struct TooLarge;

/// What one insertion has worked out so far. It is kept only for its memory.
#[derive(Default)]
pub(super) struct Insertion {
    round: u64,
    row_length: usize,
    /// For each attribute of the row, the bit of its position there, modulo 64.
    bit_of: Vec<u64>,
    by_node: Vec<Overlap>,
    intent: Vec<AttributeId>,
}

/// What a node's intent shares with the row.
#[derive(Clone, Copy, Default)]
struct Overlap {
    round: u64,
    /// The bits of the shared attributes. They say all unless the row has more than 64.
    sketch: u64,
    length: u32,
    /// The node whose intent it is, once that is known.
    node: Option<Index>,
}

impl Order {
    /// Adds an entry with this row, and returns the row's node. Sizes are left to [`Order::count`].
    pub(in crate::lattice) fn insert(&mut self, row: &[AttributeId], limit: usize) -> Result<Index, TooLarge> {
        let index = match self.find(row) {
            Some(index) => index,
            None => {
                self.insertion.begin(row);
                let index = self.insert_intent(row, limit);
                row.iter().for_each(|&attribute| self.insertion.bit_of[attribute as usize] = 0);
                index?
            }
        };
        let node = self.touch(index);
        node.entries += 1;
        if node.entries == 1 {
            self.columns.insert(index, row);
        }
        Ok(index)
    }

    fn insert_intent(&mut self, row: &[AttributeId], limit: usize) -> Result<Index, TooLarge> {
        let nearest = self.columns.nearest(row);
        let mut parents = self.with_largest_overlaps(&nearest);
        for parent in &mut parents {
            *parent = self.intersect(*parent, limit)?;
        }
        Ok(match parents[..] {
            [within_other] if self.node(within_other).intent.len() == row.len() => within_other,
            _ => self.create(row, &parents, None),
        })
    }

    /// The node of the row's intersection with a node's intent. It is created if need be, after its own parents.
    fn intersect(&mut self, start: Index, limit: usize) -> Result<Index, TooLarge> {
        // A chain of intents can be as long as a row, which is too long to recurse along.
        let mut pending: Vec<(Index, Option<(Index, Parents)>)> = vec![(start, None)];
        let mut last = start;
        while let Some((index, waiting)) = pending.pop() {
            last = match (self.overlap(index).node, waiting) {
                (Some(known), _) => known,
                (None, None) => match self.shared_intent(index, |order, intent| order.find(intent)) {
                    Some(found) => found,
                    None => {
                        let genitor = self.climb(index);
                        let above = self.with_largest_overlaps(&self.node(genitor).parents.clone());
                        pending.push((index, Some((genitor, above.clone()))));
                        pending.extend(above.into_iter().map(|parent| (parent, None)));
                        continue;
                    }
                },
                (None, Some(_)) if self.len() >= limit => return Err(TooLarge),
                (None, Some((genitor, above))) => {
                    let parents: Parents = above.into_iter().filter_map(|parent| self.overlap(parent).node).collect();
                    self.shared_intent(index, |order, intent| order.create(intent, &parents, Some(genitor)))
                }
            };
            self.insertion.by_node[index as usize].node = Some(last);
        }
        Ok(last)
    }

    /// The highest node from `index` upwards that shares as much with the row.
    fn climb(&mut self, mut index: Index) -> Index {
        let length = self.overlap(index).length;
        let mut position = 0;
        while let Some(&parent) = self.node(index).parents.get(position) {
            (index, position) = if self.overlap(parent).length == length { (parent, 0) } else { (index, position + 1) };
        }
        index
    }

    /// One node for each overlap with the row that is part of no other's.
    fn with_largest_overlaps(&mut self, nodes: &[Index]) -> Parents {
        let mut overlaps: smallvec::SmallVec<[_; 32]> =
            nodes.iter().map(|&index| (self.overlap(index), index)).collect();
        overlaps.sort_unstable_by_key(|(overlap, _)| std::cmp::Reverse(overlap.length));
        let mut largest = Parents::new();
        for (overlap, index) in overlaps {
            let is_within = |order: &mut Self, other: Index| {
                overlap.sketch & !order.insertion.by_node[other as usize].sketch == 0
                    && (order.insertion.row_length <= 64
                        || order.shared_intent(index, |order, shared| is_subset(shared, &order.node(other).intent)))
            };
            if !largest.iter().any(|&other| is_within(self, other)) {
                largest.push(index);
            }
        }
        largest
    }

    #[inline]
    fn overlap(&mut self, index: Index) -> Overlap {
        let Insertion { round, bit_of, by_node, .. } = &mut self.insertion;
        if by_node.len() <= index as usize {
            by_node.resize(self.nodes.len(), Overlap::default());
        }
        let overlap = &mut by_node[index as usize];
        if overlap.round != *round {
            let intent = &self.nodes[index as usize].intent;
            let bits = intent.iter().map(|&attribute| bit_of.get(attribute as usize).copied().unwrap_or(0));
            let (sketch, length) =
                bits.fold((0, 0), |(sketch, length), bit| (sketch | bit, length + u32::from(bit != 0)));
            *overlap =
                Overlap { round: *round, sketch, length, node: (length as usize == intent.len()).then_some(index) };
        }
        *overlap
    }

    /// Calls `with` on the attributes that a node shares with the row.
    fn shared_intent<T>(&mut self, index: Index, with: impl FnOnce(&mut Self, &[AttributeId]) -> T) -> T {
        let mut shared = std::mem::take(&mut self.insertion.intent);
        shared.clear();
        let is_in_row =
            |attribute: &&AttributeId| self.insertion.bit_of.get(**attribute as usize).is_some_and(|&bit| bit != 0);
        shared.extend(self.node(index).intent.iter().filter(is_in_row));
        let result = with(self, &shared);
        self.insertion.intent = shared;
        result
    }
}

impl Insertion {
    fn begin(&mut self, row: &[AttributeId]) {
        (self.round, self.row_length) = (self.round + 1, row.len());
        self.bit_of.resize(self.bit_of.len().max(row.last().map_or(0, |&last| last as usize + 1)), 0);
        row.iter()
            .enumerate()
            .for_each(|(position, &attribute)| self.bit_of[attribute as usize] = 1 << (position % 64));
    }
}
