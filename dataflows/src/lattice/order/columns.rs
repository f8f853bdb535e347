//! For each attribute, the rows that have it. This finds the rows that have most in common with a new one.

use flowme_model::{AttributeId, Bitset};
use foldhash::HashMap;
use smallvec::SmallVec;

use super::Index;

#[derive(Default)]
pub(super) struct Columns {
    by_attribute: Vec<Column>,
    /// Rows are numbered densely, to keep the bitsets short.
    node_of: Vec<Index>,
    number_of: HashMap<Index, usize>,
    free: Vec<usize>,
    all: Bitset,
}

enum Column {
    /// The rows' nodes.
    Few(SmallVec<[Index; 4]>),
    /// The rows' numbers.
    Many(Bitset),
}

impl Columns {
    pub(super) fn insert(&mut self, node: Index, row: &[AttributeId]) {
        let number = self.free.pop().unwrap_or(self.node_of.len());
        self.node_of.resize(self.node_of.len().max(number + 1), node);
        self.node_of[number] = node;
        self.number_of.insert(node, number);
        self.all.insert(number);
        let needed = row.last().map_or(0, |&last| last as usize + 1);
        self.by_attribute.resize_with(self.by_attribute.len().max(needed), || Column::Few(SmallVec::new()));
        // A bitset pays once its column has about a row for each of a few words.
        let most_few = 8.max(self.node_of.len() / 512);
        for &attribute in row {
            let column = &mut self.by_attribute[attribute as usize];
            match column {
                Column::Many(numbers) => numbers.insert(number),
                Column::Few(nodes) if nodes.len() < most_few => nodes.push(node),
                Column::Few(nodes) => {
                    *column = Column::Many(nodes.iter().map(|node| self.number_of[node]).chain([number]).collect())
                }
            }
        }
    }

    pub(super) fn remove(&mut self, node: Index, row: &[AttributeId]) {
        let Some(number) = self.number_of.remove(&node) else { return };
        self.free.push(number);
        self.all.remove(number);
        for &attribute in row {
            let column = &mut self.by_attribute[attribute as usize];
            match column {
                Column::Few(nodes) => nodes.retain(|other| *other != node),
                Column::Many(numbers) => numbers.remove(number),
            }
            if matches!(column, Column::Many(numbers) if numbers.is_empty()) {
                *column = Column::Few(SmallVec::new());
            }
        }
    }

    /// Nodes of rows, such that whatever any row shares with `row`, one of these shares too.
    pub(super) fn nearest(&self, row: &[AttributeId]) -> Vec<Index> {
        let (mut nearest, mut wide) = (Vec::new(), Vec::new());
        for column in row.iter().filter_map(|&attribute| self.by_attribute.get(attribute as usize)) {
            match column {
                Column::Few(nodes) => nearest.extend_from_slice(nodes),
                Column::Many(numbers) => wide.push(numbers),
            }
        }
        // Each round finds one largest overlap in the wide columns, and rules out the rows that have no more than that.
        let (mut open, mut best, mut beyond) = (self.all.clone(), Vec::new(), Bitset::default());
        while !open.is_empty() {
            best.clear();
            best.extend(open.words().iter().copied().enumerate().filter(|word| word.1 != 0));
            beyond.clear();
            for column in &wide {
                let shared = |&(position, word): &(usize, u64)| word & column.words().get(position).unwrap_or(&0);
                if best.iter().any(|word| shared(word) != 0) {
                    best.retain_mut(|word| {
                        word.1 = shared(word);
                        word.1 != 0
                    });
                } else {
                    beyond.unite(column);
                }
            }
            nearest.extend(
                best.first().map(|&(position, word)| self.node_of[64 * position + word.trailing_zeros() as usize]),
            );
            open.intersect(&beyond);
        }
        nearest
    }
}
