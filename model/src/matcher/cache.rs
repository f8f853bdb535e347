//! A map from byte strings that is quick for short ones, as nearly all packed terms are.

use foldhash::HashMap;

#[derive(Debug, Default)]
pub(super) struct Cache<V> {
    short: HashMap<(u64, u64), V>,
    long: HashMap<Box<[u8]>, V>,
}

impl<V: Copy> Cache<V> {
    pub(super) fn len(&self) -> usize {
        self.short.len() + self.long.len()
    }

    #[inline]
    pub(super) fn get(&self, key: &[u8]) -> Option<V> {
        as_numbers(key).map_or_else(|| self.long.get(key), |key| self.short.get(&key)).copied()
    }

    pub(super) fn insert(&mut self, key: &[u8], value: V) {
        match as_numbers(key) {
            Some(key) => self.short.insert(key, value),
            None => self.long.insert(key.into(), value),
        };
    }
}

/// Up to 15 bytes and their number. Two loads that overlap take any length without a loop.
#[inline]
fn as_numbers(key: &[u8]) -> Option<(u64, u64)> {
    let (head, tail) = match *key {
        [] => (0, 0),
        [first] | [first, _] | [first, _, _] => {
            (u64::from(first), u64::from(key[key.len() / 2]) << 8 | u64::from(key[key.len() - 1]))
        }
        _ if key.len() < 8 => {
            (u32::from_le_bytes(*key.first_chunk()?).into(), u32::from_le_bytes(*key.last_chunk()?).into())
        }
        _ if key.len() < 16 => (u64::from_le_bytes(*key.first_chunk()?), u64::from_le_bytes(*key.last_chunk()?) >> 8),
        _ => return None,
    };
    Some((head, tail << 8 | key.len() as u64))
}

#[test]
fn keys_that_differ_in_length_or_in_any_one_byte_are_told_apart() {
    let with_one = |length| (0..=length).map(move |at| (0..length).map(|index| u8::from(index == at)).collect());
    let keys: Vec<Vec<u8>> = (0..20).flat_map(with_one).collect();
    let mut cache = Cache::default();
    keys.iter().enumerate().for_each(|(number, key)| cache.insert(key, number));
    assert!(keys.iter().enumerate().all(|(number, key)| cache.get(key) == Some(number)));
}
