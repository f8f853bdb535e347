//! What an agent leaves for its successor, so that a switch that outlives it is counted without a break.

use std::collections::BTreeMap;

use bincode::Options;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::reading::Reading;

type Bytes = SmallVec<[u8; 32]>;
/// A section and a key, with the new value unless it is removed. `Bytes` would reserve whatever length a record claims.
pub(super) type MarkChange = ((u8, Vec<u8>), Option<Vec<u8>>);

/// An agent's memory: what each of a switch's counts last read, and where that went.
///
/// Its sections belong to the parts of an agent, and each part chooses the types of its keys and values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Baselines(BTreeMap<(u8, Bytes), Bytes>);

impl Baselines {
    /// Sets a key of a section.
    pub fn insert(&mut self, section: u8, key: &impl Serialize, value: &impl Serialize) {
        self.0.insert((section, encode(key)), encode(value));
    }

    /// A section's keys and values, unless they are of other types.
    pub fn section<K: DeserializeOwned, V: DeserializeOwned>(&self, section: u8) -> Option<Vec<(K, V)>> {
        let baselines = self.0.range((section, Bytes::new())..).take_while(|((found, _), _)| *found == section);
        baselines.map(|((_, key), value)| Some((decode(key)?, decode(value)?))).collect()
    }

    /// Takes in the changes of a handover.
    pub fn apply(&mut self, handover: &Handover) {
        if handover.base.is_none() {
            self.0.clear();
        }
        for ((section, key), value) in &handover.changes {
            let key = (*section, Bytes::from_slice(key));
            match value {
                Some(value) => self.0.insert(key, Bytes::from_slice(value)),
                None => self.0.remove(&key),
            };
        }
    }
}

fn encode(value: &impl Serialize) -> Bytes {
    bincode::options().serialize(value).expect("marks hold nothing that bincode cannot write").into()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    bincode::options().with_limit(bytes.len() as u64).deserialize(bytes).ok()
}

/// The [`Baselines`] as of one reading: a message of the handovers topic. It is stored before that reading is published.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Handover {
    /// The reading. A successor publishes it again, in case it never went out.
    pub reading: Reading,
    /// The sequence number of the reading whose baselines this one changes. A *snapshot* has none.
    pub base: Option<u64>,
    pub(super) changes: Vec<MarkChange>,
}

impl Handover {
    /// The step to `baselines` from those of an earlier reading of the same run, or from nothing.
    pub fn new(reading: Reading, baselines: &Baselines, earlier: Option<(u64, &Baselines)>) -> Self {
        let nothing = Baselines::default();
        let old = earlier.map_or(&nothing, |earlier| earlier.1);
        let set = baselines.0.iter().filter(|(key, value)| old.0.get(key) != Some(value));
        let gone = old.0.keys().filter(|key| !baselines.0.contains_key(key)).map(|key| (key, None));
        let changes = set.map(|(key, value)| (key, Some(value.to_vec()))).chain(gone);
        let changes = changes.map(|((section, key), value)| ((*section, key.to_vec()), value)).collect();
        Self { reading, base: earlier.map(|earlier| earlier.0), changes }
    }

    /// Whether this is the next step after the handover of `last`.
    pub fn follows(&self, last: Option<&Reading>) -> bool {
        let ours = (self.reading.incarnation, self.reading.sequence);
        let last = last.map(|last| (last.incarnation, last.sequence));
        self.base.map_or(last < Some(ours), |base| last == Some((ours.0, base)))
    }
}
