//! Amounts of traffic.

use std::iter::Sum;
use std::ops::{Add, AddAssign};

use serde::{Deserialize, Serialize};

/// Packets and bytes. Sums saturate: a total may stick at its limit, but never goes down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counts {
    /// Packets.
    pub packets: u64,
    /// Bytes.
    pub bytes: u64,
}

impl Counts {
    /// No traffic.
    pub const ZERO: Self = Self::new(0, 0);

    /// So many packets, of so many bytes in all.
    pub const fn new(packets: u64, bytes: u64) -> Self {
        Self { packets, bytes }
    }

    /// Whether there is no traffic.
    pub fn is_zero(self) -> bool {
        self == Self::ZERO
    }

    /// The growth from `earlier` to these counts, or none where they are not larger.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        Self::new(self.packets.saturating_sub(earlier.packets), self.bytes.saturating_sub(earlier.bytes))
    }
}

impl Add for Counts {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self::new(self.packets.saturating_add(other.packets), self.bytes.saturating_add(other.bytes))
    }
}

impl AddAssign for Counts {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::ZERO, Add::add)
    }
}
