//! A switch's counters as its account keeps them: what each last read, and which slots its growth goes to.
//!
//! Every reading passes over them, and there are millions in a fleet, so they are one flat list.

use std::collections::BTreeMap;

use flowme_model::record::{CounterId, LayoutChange, SwitchCheckpoint};
use flowme_model::{Bitset, Counts, Signature};

use crate::compact_signature::CompactSignature;

/// In order of id, as readings list them.
#[derive(Default)]
pub(super) struct Registers(Vec<Register>);

struct Register {
    counter: CounterId,
    last: Counts,
    /// Nothing once it is retired. Its counts are kept to the end of the reading, as a snapshot may have it again.
    slots: Option<CompactSignature>,
}

/// What a reading has added to each slot.
#[derive(Default)]
pub(super) struct Sums {
    pub(super) by_slot: Vec<Counts>,
    /// The slots of counters that read less than before.
    pub(super) fallen: Bitset,
}

impl Registers {
    /// Moves the counters out of a switch checkpoint.
    pub(super) fn take_from(checkpoint: &mut SwitchCheckpoint) -> Self {
        let mut registers = Self::default();
        registers.open(std::mem::take(&mut checkpoint.layout.counters));
        registers.start_from(std::mem::take(&mut checkpoint.counters));
        registers
    }

    pub(super) fn write_into(&self, checkpoint: &mut SwitchCheckpoint) {
        let signature = |register: &Register| Some((register.counter, register.slots.as_ref()?.to_set()));
        checkpoint.layout.counters = self.0.iter().filter_map(signature).collect();
        let counted = self.0.iter().filter(|register| !register.last.is_zero());
        checkpoint.counters = counted.map(|register| (register.counter, register.last)).collect();
    }

    pub(super) fn signature(&self, counter: CounterId) -> Option<Signature> {
        self.0[self.find(counter)?].slots.as_ref().map(CompactSignature::to_set)
    }

    /// Whether the counter is there, and not retired.
    pub(super) fn has(&self, counter: CounterId) -> bool {
        self.live(counter).is_some()
    }

    /// What [`Self::fold`] would find that a counter has gained.
    pub(super) fn growth(&self, counter: CounterId, counts: Counts) -> Counts {
        self.live(counter).map_or(Counts::ZERO, |register| counts.since(register.last))
    }

    fn live(&self, counter: CounterId) -> Option<&Register> {
        self.0.get(self.find(counter)?).filter(|register| register.slots.is_some())
    }

    /// Applies what a change does to the counters that are there. [`Self::open`] adds its new ones.
    pub(super) fn alter(&mut self, change: &LayoutChange) {
        if change.base.is_none() {
            self.retire_all();
        }
        for position in change.retired.iter().filter_map(|&counter| self.find(counter)).collect::<Vec<_>>() {
            self.0[position].slots = None;
        }
        if !change.dropped.is_empty() {
            let slots = self.0.iter_mut().filter_map(|register| register.slots.as_mut());
            for slots in slots.filter(|slots| slots.meets(&change.dropped)) {
                slots.edit(|signature| signature.subtract(&change.dropped));
            }
        }
        for (slot, counters) in &change.joined {
            for &counter in counters {
                if let Some(slots) = self.find(counter).and_then(|position| self.0[position].slots.as_mut()) {
                    slots.edit(|signature| signature.insert(*slot));
                }
            }
        }
    }

    /// Adds counters. One that is known already keeps its counts.
    pub(super) fn open(&mut self, counters: BTreeMap<CounterId, Signature>) {
        let mut new = Vec::new();
        for (counter, signature) in counters {
            let slots = Some(CompactSignature::new(&signature));
            match self.find(counter) {
                Some(position) => self.0[position].slots = slots,
                None => new.push(Register { counter, last: Counts::ZERO, slots }),
            }
        }
        if self.0.len() + new.len() > self.0.capacity() {
            self.0.reserve_exact(new.len() + self.0.len() / 8);
        }
        let is_in_order = self.0.last().zip(new.first()).is_none_or(|(last, next)| last.counter < next.counter);
        self.0.append(&mut new);
        if !is_in_order {
            self.0.sort_by_key(|register| register.counter);
        }
    }

    pub(super) fn retire_all(&mut self) {
        self.0.iter_mut().for_each(|register| register.slots = None);
    }

    pub(super) fn forget_retired(&mut self) {
        self.0.retain(|register| register.slots.is_some());
    }

    /// Takes these counts for a starting point, and zero for the other counters.
    pub(super) fn start_from(&mut self, counts: impl IntoIterator<Item = (CounterId, Counts)>) {
        self.0.iter_mut().for_each(|register| register.last = Counts::ZERO);
        for (counter, counts) in counts {
            if let Some(position) = self.find(counter) {
                self.0[position].last = counts;
            }
        }
    }

    /// Adds each counter's growth to the slots of its signature, of which there are so many.
    pub(super) fn fold(&mut self, counters: impl Iterator<Item = (CounterId, Counts)>, slots: usize) -> Sums {
        let (mut sums, mut next) = (Sums::default(), 0);
        for (counter, counts) in counters {
            let is_next = self.0.get(next).is_some_and(|register| register.counter == counter);
            let Some(position) = is_next.then_some(next).or_else(|| self.find(counter)) else { continue };
            next = position + 1;
            let Register { last, slots: Some(signature), .. } = &mut self.0[position] else { continue };
            if !last.since(counts).is_zero() {
                sums.fallen.unite(&signature.to_set());
            }
            let growth = counts.since(std::mem::replace(last, counts));
            if !growth.is_zero() {
                sums.by_slot.resize(slots, Counts::ZERO);
                let by_slot = sums.by_slot.as_mut_slice();
                signature.for_each(|slot| by_slot.get_mut(slot).into_iter().for_each(|sum| *sum += growth));
            }
        }
        sums
    }

    fn find(&self, counter: CounterId) -> Option<usize> {
        self.0.binary_search_by_key(&counter, |register| register.counter).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COUNTER: CounterId = CounterId::new(7);

    fn with(slots: &[usize]) -> BTreeMap<CounterId, Signature> {
        [(COUNTER, slots.iter().copied().collect())].into()
    }

    /// The packets that each slot gains, where it gains any.
    fn read(registers: &mut Registers, packets: u64) -> Vec<(usize, u64)> {
        let sums = registers.fold([(COUNTER, Counts::new(packets, 0))].into_iter(), 70_000);
        sums.by_slot.iter().map(|sum| sum.packets).enumerate().filter(|gain| gain.1 > 0).collect()
    }

    #[test]
    fn growth_reaches_the_same_slots_in_either_form() {
        for slots in [&[3][..], &[0, 1, 2, 3, 4, 63], &[65_535], &[1, 65_536]] {
            let mut registers = Registers::default();
            registers.open(with(slots));
            assert_eq!(read(&mut registers, 5), Vec::from_iter(slots.iter().map(|&slot| (slot, 5))));
            assert_eq!(registers.signature(COUNTER).as_ref(), with(slots).get(&COUNTER));
        }
    }

    #[test]
    fn a_counter_that_a_snapshot_brings_back_is_not_credited_twice() {
        let mut registers = Registers::default();
        registers.open(with(&[1]));
        assert_eq!(read(&mut registers, 5), [(1, 5)]);
        registers.retire_all();
        assert_eq!(read(&mut registers, 6), []);
        registers.open(with(&[2]));
        assert_eq!(read(&mut registers, 8), [(2, 3)]);
    }
}
