//! The paper's experiments.

mod counters;
mod growth;
mod packets;

pub(crate) use self::counters::{counters_against_queries, counters_on_other_tables};
pub(crate) use self::growth::time_against_entries;
pub(crate) use self::packets::cost_per_packet;
