//! What the flows topic holds for one switch.

use flowme_bus::briefing::FlowKeys;
use flowme_model::{Entry, EntryId};
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::entry_set::EntrySet;

pub(super) struct Table {
    /// The entries that are under the key that an agent gives them, in `partition`.
    usual: EntrySet,
    /// Where its first record was. An agent has all of its keys in one partition.
    partition: i32,
    /// All other keys, each with its partition.
    strays: IndexMap<Box<[u8]>, (i32, Entry), RandomState>,
}

impl Table {
    pub(super) fn new(partition: i32) -> Self {
        Self { usual: EntrySet::default(), partition, strays: IndexMap::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.usual.entries().len() + self.strays.len()
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.usual.entries().iter().chain(self.strays.values().map(|(_, entry)| entry))
    }

    /// Returns the entry that the key had.
    pub(super) fn set(&mut self, key: &[u8], partition: i32, entry: Option<Entry>) -> Option<Entry> {
        let id = key.splitn(2, |&byte| byte == b'/').nth(1).and_then(EntryId::from_text);
        let old = self.strays.swap_remove(key).map(|(_, entry)| entry).or_else(|| self.usual.remove(id?));
        match entry {
            Some(entry) if partition == self.partition && Some(entry.id()) == id => self.usual.add(entry),
            Some(entry) => drop(self.strays.insert(key.into(), (partition, entry))),
            None => {}
        }
        old
    }

    pub(super) fn keys(&self) -> FlowKeys {
        FlowKeys {
            usual: self.usual.entries().iter().map(Entry::id).collect(),
            partition: self.partition,
            strays: self.strays.iter().map(|(key, (partition, _))| (key.to_vec(), *partition)).collect(),
        }
    }
}

#[test]
fn it_behaves_like_a_map_whichever_keys_are_an_agents() {
    use std::collections::{BTreeMap, BTreeSet};

    let (mut rng, mut table, mut map) = (fastrand::Rng::with_seed(1), Table::new(0), BTreeMap::new());
    let entry = |number: u8| format!("priority={number}").parse::<Entry>().unwrap();
    for _ in 0..3000 {
        let own = entry(rng.u8(..40));
        let id = own.id().to_string();
        let key = format!("s/{}", rng.choice([&id, &id, &id.to_uppercase(), &id[1..]]).unwrap()).into_bytes();
        let (partition, value) = (i32::from(rng.u8(..8) == 0), [Some(own), Some(entry(rng.u8(..40))), None]);
        let value = rng.choice(value).unwrap();
        let old = match value.clone() {
            Some(value) => map.insert(key.clone(), (partition, value)),
            None => map.remove(&key),
        };
        assert_eq!(table.set(&key, partition, value), old.map(|(_, entry)| entry));

        let FlowKeys { usual, strays, .. } = table.keys();
        let keys = usual.iter().map(|id| (format!("s/{id}").into_bytes(), 0)).chain(strays);
        assert!(BTreeSet::from_iter(keys).into_iter().eq(map.iter().map(|(key, value)| (key.clone(), value.0))));
        assert_eq!(table.entries().count(), map.len());
    }
}
