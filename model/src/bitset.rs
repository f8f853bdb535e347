//! Sets of small numbers.

use serde::{Deserialize, Serialize};

/// A set of small numbers. It keeps no trailing zero word, so equal sets compare and hash as equal.
#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "Vec<u64>")]
pub struct Bitset(Vec<u64>);

/// The queries that an entry satisfies, each by its slot.
pub type Signature = Bitset;

impl Bitset {
    /// Whether the set has no member.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether `member` is in the set.
    #[inline]
    pub fn contains(&self, member: usize) -> bool {
        self.0.get(member / 64).is_some_and(|word| word >> (member % 64) & 1 == 1)
    }

    /// Whether every member is also in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.0.len() <= other.0.len() && self.0.iter().zip(&other.0).all(|(ours, theirs)| ours & !theirs == 0)
    }

    /// Whether this set and `other` have the same members among those of `within`.
    pub fn agrees(&self, other: &Self, within: &Self) -> bool {
        let word = |set: &Self, index| set.0.get(index).copied().unwrap_or(0);
        within.0.iter().enumerate().all(|(index, mask)| (word(self, index) ^ word(other, index)) & mask == 0)
    }

    /// The members, in increasing order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.iter().enumerate().flat_map(|(index, &word)| {
            std::iter::successors((word != 0).then_some(word), |word| Some(word & (word - 1)).filter(|&rest| rest != 0))
                .map(move |word| index * 64 + word.trailing_zeros() as usize)
        })
    }

    /// The members as bits, with the least in the lowest bit of the first word.
    #[inline]
    pub fn words(&self) -> &[u64] {
        &self.0
    }

    /// Adds `member`.
    #[inline]
    pub fn insert(&mut self, member: usize) {
        if self.0.len() <= member / 64 {
            self.0.resize(member / 64 + 1, 0);
        }
        self.0[member / 64] |= 1 << (member % 64);
    }

    /// Removes `member`.
    pub fn remove(&mut self, member: usize) {
        if let Some(word) = self.0.get_mut(member / 64) {
            *word &= !(1 << (member % 64));
            self.trim();
        }
    }

    /// Removes every member, and keeps the memory.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Keeps only the members that are also in `other`.
    #[inline]
    pub fn intersect(&mut self, other: &Self) {
        self.0.truncate(other.0.len());
        self.0.iter_mut().zip(&other.0).for_each(|(ours, theirs)| *ours &= theirs);
        self.trim();
    }

    /// Adds the members of `other`.
    #[inline]
    pub fn unite(&mut self, other: &Self) {
        if self.0.len() < other.0.len() {
            self.0.resize(other.0.len(), 0);
        }
        self.0.iter_mut().zip(&other.0).for_each(|(ours, theirs)| *ours |= theirs);
    }

    /// Removes the members of `other`.
    #[inline]
    pub fn subtract(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(ours, theirs)| *ours &= !theirs);
        self.trim();
    }

    #[inline]
    fn trim(&mut self) {
        while self.0.last() == Some(&0) {
            self.0.pop();
        }
    }
}

impl Clone for Bitset {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }

    // The derived version would allocate, and the matcher calls this for every entry.
    #[inline]
    fn clone_from(&mut self, source: &Self) {
        self.0.clone_from(&source.0);
    }
}

impl From<Vec<u64>> for Bitset {
    fn from(words: Vec<u64>) -> Self {
        let mut set = Self(words);
        set.trim();
        set
    }
}

impl FromIterator<usize> for Bitset {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> Self {
        let mut set = Self::default();
        members.into_iter().for_each(|member| set.insert(member));
        set
    }
}
