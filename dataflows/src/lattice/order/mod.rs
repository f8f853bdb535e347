//! The concepts that have entries, with their Hasse edges, kept up to date row by row.
//!
//! Intents are the intersections of rows. So a new row brings its intersections with the intents that there are
//! (`insert.rs`), and an intent goes when it is neither a row nor an intersection of larger ones. Only concepts that
//! hold the row are visited, with their parents. A concept knows its parents, and of its children only their number.

mod columns;
mod insert;

use std::hash::BuildHasher;

use flowme_model::AttributeId;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use self::columns::Columns;
use self::insert::Insertion;
pub(super) use self::insert::TooLarge;
use super::Intent;
use super::context::is_subset;

/// A concept's place among the nodes.
pub(super) type Index = u32;
pub(super) type Parents = SmallVec<[Index; 6]>;

#[derive(Default)]
pub(super) struct Node {
    pub(super) intent: Intent,
    pub(super) parents: Parents,
    pub(super) children: u32,
    /// The XOR of the children's places, which is the child's place when there is one.
    children_mixed: Index,
    /// The entries whose row is this intent.
    pub(super) entries: u32,
    /// The entries in the extent, as of the last [`Order::count`].
    pub(super) size: u32,
    pub(super) reported_size: u32,
    pub(super) is_live: bool,
    is_touched: bool,
}

/// A node whose edges or own entries have changed since the last [`Order::take_touched`].
pub(super) enum Touch {
    /// It is new, and lies just above this node, if above any.
    Born {
        genitor: Option<Index>,
    },
    Changed {
        parents: Parents,
        was_childless: bool,
    },
}

#[derive(Default)]
pub(super) struct Order {
    pub(super) nodes: Vec<Node>,
    free: Vec<Index>,
    by_intent: HashTable<Index>,
    hasher: RandomState,
    columns: Columns,
    touched: Vec<(Index, Touch)>,
    insertion: Insertion,
    /// For each node, the rows of the current count that it holds.
    holds: Vec<u64>,
}

impl Order {
    pub(super) fn len(&self) -> usize {
        self.by_intent.len()
    }

    pub(super) fn node(&self, index: Index) -> &Node {
        &self.nodes[index as usize]
    }

    /// Takes one entry from a row's node. The concepts stay until [`Self::prune`].
    pub(super) fn withdraw(&mut self, index: Index) {
        let node = self.touch(index);
        node.entries -= 1;
        if node.entries == 0 {
            self.columns.remove(index, &self.nodes[index as usize].intent);
        }
    }

    /// Brings extent sizes up to date with rows that have come (+1) and gone (-1), and returns the nodes that it changed.
    ///
    /// Sixty-four rows at a time rise through the lattice as the bits of one word, so a concept that holds many of them
    /// is visited once.
    pub(super) fn count(&mut self, rows: &[(Index, isize)]) -> Vec<Index> {
        let mut resized = Vec::new();
        self.holds.resize(self.nodes.len(), 0);
        let mut by_length: Vec<Vec<Index>> = Vec::new();
        for rows in rows.chunks(64) {
            let reach =
                |holds: &mut [u64], by_length: &mut Vec<Vec<Index>>, nodes: &[Node], index: Index, rows: u64| {
                    if holds[index as usize] == 0 {
                        let length = nodes[index as usize].intent.len();
                        by_length.resize_with(by_length.len().max(length + 1), Vec::new);
                        by_length[length].push(index);
                    }
                    holds[index as usize] |= rows;
                };
            let mut leaving = 0;
            for (bit, &(index, change)) in rows.iter().enumerate() {
                leaving |= u64::from(change < 0) << bit;
                reach(&mut self.holds, &mut by_length, &self.nodes, index, 1 << bit);
            }
            // A child's intent is longer than its parents', so it has passed its rows on before their turn comes.
            for length in (0..by_length.len()).rev() {
                while let Some(index) = by_length[length].pop() {
                    let held = std::mem::take(&mut self.holds[index as usize]);
                    for &parent in &self.nodes[index as usize].parents {
                        reach(&mut self.holds, &mut by_length, &self.nodes, parent, held);
                    }
                    let change = held.count_ones() as i32 - 2 * (held & leaving).count_ones() as i32;
                    let node = &mut self.nodes[index as usize];
                    resized.extend((node.size == node.reported_size).then_some(index));
                    node.size = node.size.wrapping_add_signed(change);
                }
            }
        }
        resized
    }

    /// Removes those of these nodes that are no longer concepts, and so on upwards.
    pub(super) fn prune(&mut self, mut doubtful: Vec<Index>) {
        while let Some(index) = doubtful.pop() {
            let node = self.node(index);
            if !node.is_live || node.entries > 0 || node.children > 1 {
                continue;
            }
            let (child, parents) = ((node.children == 1).then_some(node.children_mixed), node.parents.clone());
            let hash = self.hasher.hash_one(&node.intent[..]);
            if let Ok(found) = self.by_intent.find_entry(hash, |&other| other == index) {
                found.remove();
            }
            self.touch(index).is_live = false;
            parents.iter().for_each(|&parent| self.unlink(parent, index));
            if let Some(child) = child {
                self.unlink(index, child);
                let others = self.node(child).parents.clone();
                for &parent in &parents {
                    if !others.iter().any(|&other| is_subset(&self.node(parent).intent, &self.node(other).intent)) {
                        self.link(parent, child);
                    }
                }
            }
            doubtful.extend(parents);
        }
    }

    /// The nodes that have changed, each once, with new ones after their genitors.
    pub(super) fn take_touched(&mut self) -> Vec<(Index, Touch)> {
        self.touched.iter().for_each(|&(index, _)| self.nodes[index as usize].is_touched = false);
        std::mem::take(&mut self.touched)
    }

    /// Lets the place of a pruned node be used again.
    pub(super) fn release(&mut self, index: Index) {
        self.nodes[index as usize] = Node::default();
        self.free.push(index);
    }

    pub(super) fn find(&self, intent: &[AttributeId]) -> Option<Index> {
        self.by_intent.find(self.hasher.hash_one(intent), |&index| *self.node(index).intent == *intent).copied()
    }

    /// Adds a concept just above its genitor, whose extent it starts with.
    fn create(&mut self, intent: &[AttributeId], parents: &[Index], genitor: Option<Index>) -> Index {
        let index = self.free.pop().unwrap_or_else(|| {
            self.nodes.push(Node::default());
            self.nodes.len() as Index - 1
        });
        let size = genitor.map_or(0, |genitor| self.node(genitor).size);
        self.nodes[index as usize] =
            Node { intent: intent.into(), size, is_live: true, is_touched: true, ..Node::default() };
        self.touched.push((index, Touch::Born { genitor }));
        let rehash = |&other: &Index| self.hasher.hash_one(&self.nodes[other as usize].intent[..]);
        self.by_intent.insert_unique(self.hasher.hash_one(intent), index, rehash);

        for &parent in parents {
            self.link(parent, index);
            if let Some(genitor) = genitor.filter(|&genitor| self.node(genitor).parents.contains(&parent)) {
                self.unlink(parent, genitor);
            }
        }
        genitor.into_iter().for_each(|genitor| self.link(index, genitor));
        index
    }

    fn link(&mut self, parent: Index, child: Index) {
        self.touch(child).parents.push(parent);
        let parent = self.touch(parent);
        (parent.children, parent.children_mixed) = (parent.children + 1, parent.children_mixed ^ child);
    }

    fn unlink(&mut self, parent: Index, child: Index) {
        self.touch(child).parents.retain(|other| *other != parent);
        let parent = self.touch(parent);
        (parent.children, parent.children_mixed) = (parent.children - 1, parent.children_mixed ^ child);
    }

    /// A node to change. The first time, a note is kept of how it was.
    pub(super) fn touch(&mut self, index: Index) -> &mut Node {
        let node = &mut self.nodes[index as usize];
        if !std::mem::replace(&mut node.is_touched, true) {
            self.touched
                .push((index, Touch::Changed { parents: node.parents.clone(), was_childless: node.children == 0 }));
        }
        node
    }
}
