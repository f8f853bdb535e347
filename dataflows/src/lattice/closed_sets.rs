//! Enumerates the concepts that have entries, without their order. This is LCM (Uno, Kiyomi and Arimura).
//!
//! Attributes are ranked from rare to common, and a concept is extended only by attributes that rank above the last.
//! An extension is passed over if its closure gains one that ranks below, so each concept is reached once. The 128
//! commonest attributes are the bits of one number, and rows that are alike in the bits still to come are merged.

use std::ops::ControlFlow;

use flowme_model::AttributeId;

use super::Intent;

/// Each entry's attributes, in order.
#[derive(Default)]
pub(super) struct Rows {
    attributes: Vec<AttributeId>,
    ends: Vec<usize>,
}

impl Rows {
    pub(super) fn push(&mut self, row: &[AttributeId]) {
        self.attributes.extend_from_slice(row);
        self.ends.push(self.attributes.len());
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[AttributeId]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| &self.attributes[start..end])
    }
}

/// A concept.
pub(super) struct Found<'a> {
    pub(super) size: usize,
    common: u128,
    rare: &'a [u32],
    ranking: &'a Ranking,
}

impl Found<'_> {
    pub(super) fn intent(&self) -> Intent {
        let ranks = self
            .rare
            .iter()
            .map(|&rank| rank as usize)
            .chain(bits(self.common).map(|bit| self.ranking.rare + bit as usize));
        let mut intent: smallvec::SmallVec<[AttributeId; 64]> = ranks.map(|rank| self.ranking.by_rank[rank]).collect();
        intent.sort_unstable();
        intent.as_slice().into()
    }
}

struct Ranking {
    by_rank: Vec<AttributeId>,
    /// How many attributes are not among the common ones.
    rare: usize,
}

/// Some entries, with the attributes that all of them have.
#[derive(Clone, Copy)]
struct Group {
    common: u128,
    /// A range of the search's `rare`.
    rare: (u32, u32),
    entries: u32,
}

/// Shows each concept to `visit`, until it breaks off.
pub(super) fn enumerate(rows: &Rows, visit: impl FnMut(Found<'_>) -> ControlFlow<()>) -> ControlFlow<()> {
    let mut uses = vec![0_u32; rows.attributes.iter().max().map_or(0, |&last| last as usize + 1)];
    rows.attributes.iter().for_each(|&attribute| uses[attribute as usize] += 1);
    let mut by_rank: Vec<AttributeId> = (0..uses.len() as AttributeId).collect();
    by_rank.sort_by_key(|&attribute| uses[attribute as usize]);
    let mut rank_of = uses;
    (0..).zip(&by_rank).for_each(|(rank, &attribute)| rank_of[attribute as usize] = rank);
    let ranking = Ranking { rare: by_rank.len().saturating_sub(128), by_rank };

    let mut search = Search { ranking: &ranking, groups: Vec::new(), rare: Vec::new(), visit };
    for row in rows.iter() {
        let (start, mut common) = (search.rare.len(), 0);
        for rank in row.iter().map(|&attribute| rank_of[attribute as usize]) {
            match (rank as usize).checked_sub(ranking.rare) {
                Some(bit) => common |= 1 << bit,
                None => search.rare.push(rank),
            }
        }
        search.rare[start..].sort_unstable();
        search.groups.push(Group { common, rare: (start as u32, search.rare.len() as u32), entries: 1 });
    }
    search.groups.sort_unstable_by_key(|group| group.common);
    match search.summarise(0) {
        Some(top) => search.extend_by_rare(0, top, 0),
        None => ControlFlow::Continue(()),
    }
}

/// The groups and rare attributes of a concept lie above those of the concept that it extends, as on a stack.
struct Search<'a, V> {
    ranking: &'a Ranking,
    groups: Vec<Group>,
    rare: Vec<u32>,
    visit: V,
}

impl<V: FnMut(Found<'_>) -> ControlFlow<()>> Search<'_, V> {
    /// Reports the concept whose groups start at `start`, and all that extend it by attributes from the rank `from` on.
    fn extend_by_rare(&mut self, start: usize, concept: Group, from: u32) -> ControlFlow<()> {
        let (end, rare_end) = (self.groups.len(), self.rare.len());
        let mut holders: Vec<(u32, usize)> = Vec::new();
        for position in start..end {
            let ranks = self.rare_of(self.groups[position]).iter().filter(|&&rank| rank >= from);
            holders.extend(
                ranks.filter(|rank| self.rare_of(concept).binary_search(rank).is_err()).map(|&rank| (rank, position)),
            );
        }
        holders.sort_unstable();
        for holders in holders.chunk_by(|a, b| a.0 == b.0) {
            let rank = holders[0].0;
            holders.iter().for_each(|&(_, position)| self.groups.push(self.groups[position]));
            let below = |search: &Self, group| search.rare_of(group).partition_point(|&other| other < rank);
            if let Some(child) = self.summarise(end).filter(|&child| below(self, child) == below(self, concept)) {
                self.extend_by_rare(end, child, rank + 1)?;
            }
            self.groups.truncate(end);
            self.rare.truncate(rare_end);
        }
        self.extend_by_common(start, concept, u128::MAX)
    }

    /// The same, once only the common attributes in `allowed` are left to extend it by.
    fn extend_by_common(&mut self, start: usize, concept: Group, allowed: u128) -> ControlFlow<()> {
        let rare = &self.rare[concept.rare.0 as usize..concept.rare.1 as usize];
        (self.visit)(Found { size: concept.entries as usize, common: concept.common, rare, ranking: self.ranking })?;

        let (end, rare_end) = (self.groups.len(), self.rare.len());
        let occurring = self.groups[start..].iter().fold(0, |any, group| any | group.common);
        for bit in bits(occurring & allowed & !concept.common) {
            let (wanted, later) = (1_u128 << bit, u128::MAX << bit << 1);
            for position in start..end {
                let group = self.groups[position];
                if group.common & wanted == 0 {
                    continue;
                }
                // Groups are sorted, so those that are alike in the later bits are neighbours.
                match self.groups[end..].last().copied().filter(|last| (last.common ^ group.common) & later == 0) {
                    Some(last) => {
                        let last_position = self.groups.len() - 1;
                        self.groups[last_position] = self.merge(last, group);
                    }
                    None => self.groups.push(group),
                }
            }
            let is_canonical = |child: &Group| {
                (child.common ^ concept.common) & (wanted - 1) == 0 && rare_count(*child) == rare_count(concept)
            };
            if let Some(child) = self.summarise(end).filter(is_canonical) {
                self.extend_by_common(end, child, later)?;
            }
            self.groups.truncate(end);
            self.rare.truncate(rare_end);
        }
        ControlFlow::Continue(())
    }

    /// The groups from `start` on, as one.
    #[inline]
    fn summarise(&mut self, start: usize) -> Option<Group> {
        let first = *self.groups.get(start)?;
        Some((start + 1..self.groups.len()).fold(first, |all, position| self.merge(all, self.groups[position])))
    }

    #[inline]
    fn merge(&mut self, a: Group, b: Group) -> Group {
        let rare = if rare_count(a) == 0 || rare_count(b) == 0 { (0, 0) } else { self.shared_rare(a, b) };
        Group { common: a.common & b.common, rare, entries: a.entries + b.entries }
    }

    fn shared_rare(&mut self, a: Group, b: Group) -> (u32, u32) {
        let start = self.rare.len() as u32;
        for position in a.rare.0..a.rare.1 {
            let rank = self.rare[position as usize];
            if self.rare_of(b).binary_search(&rank).is_ok() {
                self.rare.push(rank);
            }
        }
        (start, self.rare.len() as u32)
    }

    fn rare_of(&self, group: Group) -> &[u32] {
        &self.rare[group.rare.0 as usize..group.rare.1 as usize]
    }
}

fn rare_count(group: Group) -> u32 {
    group.rare.1 - group.rare.0
}

fn bits(mut set: u128) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let bit = (set != 0).then(|| set.trailing_zeros())?;
        set &= set - 1;
        Some(bit)
    })
}
