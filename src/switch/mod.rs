//! The kinds of switch, behind one trait.

pub(crate) mod simulated;

use std::sync::Arc;

use anyhow::Result;
use flowme_model::record::{CounterId, Counters, Loss};
use flowme_model::{Counts, Entry, EntryId};
use tokio::sync::Notify;

/// What an agent needs of a switch. Calls may block.
pub(crate) trait Switch: Send {
    /// The entries that have come and gone since the last call, in order. The first call gives the whole table.
    fn table_changes(&mut self) -> Result<Vec<TableChange>>;

    /// Puts entries on counters. An entry that has gone in the meantime is passed over.
    fn assign(&mut self, moves: &[Move]) -> Result<()>;

    /// What has been counted since the last call.
    fn read(&mut self) -> Result<Growth>;

    /// Is notified when the table may have changed.
    fn on_change(&self) -> Arc<Notify>;

    /// Whether no packet passes once the agent has gone.
    fn stops_with_agent(&self) -> bool;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TableChange {
    /// The entry counts on a counter of its own until it is moved.
    Added(Entry),
    Removed(Entry),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub(crate) entry: EntryId,
    /// The plan's counters for it, or nothing to hold its counts apart again.
    pub(crate) counters: Option<Counters>,
}

/// Traffic between two readings. A counter or an entry may be listed more than once.
#[derive(Clone, Debug, Default)]
pub(crate) struct Growth {
    pub(crate) counters: Vec<(CounterId, Counts)>,
    /// What entries counted while no plan placed them.
    pub(crate) held: Vec<(Entry, Counts)>,
    pub(crate) lost: Vec<Loss>,
    /// The packets that matched no entry, if the switch can tell.
    pub(crate) unmatched: Option<Counts>,
}
