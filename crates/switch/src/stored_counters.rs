//! Reads the counters in baselines by way of a `Vec`. `SmallVec` would reserve room for whatever length they claim.

use flowme_model::record::Counters;
use serde::{Deserialize, Deserializer};

pub(crate) fn read<'de, D: Deserializer<'de>>(from: D) -> Result<Counters, D::Error> {
    Vec::deserialize(from).map(|counters| Counters::from_slice(&counters))
}

pub(crate) fn read_optional<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Counters>, D::Error> {
    Ok(Option::<Vec<_>>::deserialize(from)?.as_deref().map(Counters::from_slice))
}
