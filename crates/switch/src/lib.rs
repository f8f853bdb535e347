//! The kinds of switch, behind one trait.
//!
//! This crate is internal to FlowME, and may change in any release.

#![allow(missing_docs)]

pub mod nftables;
pub mod openflow;
pub mod packet;
pub mod probe;
pub mod simulated;
mod stored_counters;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use flowme_model::record::{Baselines, CounterId, Counters, Coverage, Loss, QueryId};
use flowme_model::{Caveats, Counts, Entry, EntryId, Traversal, Vocabulary};
use serde::Serialize;
use tokio::sync::Notify;

use self::probe::{GroupCounts, ProbePlan};

/// The sections of an agent's baselines. Their numbers and types are stored, so they never change.
pub mod section {
    pub const COUNTERS: u8 = 0;
    pub const HELD: u8 = 1;
    pub const LABELS_AND_PORTS: u8 = 2;
    pub(crate) const OPENFLOW_SWITCH: u8 = 16;
    pub(crate) const OPENFLOW_ENTRIES: u8 = 17;
    pub(crate) const OPENFLOW_POOLS: u8 = 18;
    pub(crate) const OPENFLOW_ADDRESS: u8 = 19;
    pub(crate) const OPENFLOW_DROPS: u8 = 20;
    pub(crate) const NFTABLES_TABLE: u8 = 32;
    pub(crate) const NFTABLES_RULES: u8 = 33;
    pub(crate) const NFTABLES_COUNTERS: u8 = 34;
    pub(crate) const NFTABLES_NAMESPACE: u8 = 35;
    pub(crate) const PROBE_INSTANCE: u8 = 48;
    pub(crate) const PROBE_COUNTERS: u8 = 49;
    pub(crate) const PROBE_QUERIES: u8 = 50;
    pub(crate) const PROBE_BREAKDOWNS: u8 = 51;
}

/// What an agent needs of a switch. Calls may block. An error ends the agent, so a switch that is out of reach is none.
pub trait Switch: Send {
    /// The entries that have come and gone since the last call, in order. The first call gives the whole table.
    fn table_changes(&mut self) -> Result<Vec<TableChange>>;

    /// Puts entries on counters, by the next reading at the latest. An entry that has gone is passed over.
    fn assign(&mut self, moves: &[Move]) -> Result<()>;

    /// Gives the switch's probe a plan, which it follows by the next reading at the latest.
    fn plan_probe(&mut self, _: ProbePlan) {}

    /// What has been counted since the last reading, or nothing while the switch is out of reach.
    ///
    /// It is the last word on every counter that has no entry left, and on every entry that was reported as removed.
    fn read(&mut self) -> Result<Option<Growth>>;

    /// Does what a reading would to stay connected and up to date, but takes no counts.
    fn stay_in_touch(&mut self) {}

    /// Is notified when the table may have changed.
    fn on_change(&self) -> Arc<Notify>;

    /// Adds the fields of the entries that the switch had when it was opened, to check queries against.
    fn vocabulary(&self, vocabulary: &mut Vocabulary);

    /// The names of the ports by number, if they have changed since the last call.
    fn renamed_ports(&mut self) -> Option<BTreeMap<u32, String>> {
        None
    }

    /// The names of the tables by number, if they may have changed since the last call.
    fn renamed_tables(&mut self) -> Option<BTreeMap<u8, String>> {
        None
    }

    /// How packets pass through the tables, if that may have changed since the last call.
    fn traversal(&mut self) -> Option<Traversal> {
        None
    }

    /// The most resubmits that one packet can take, as of the last call of [`Self::traversal`], if there is a bound.
    fn max_resubmits(&self) -> Option<usize> {
        None
    }

    /// Whether no packet passes once the agent has gone. Such a switch keeps no baselines.
    fn stops_with_agent(&self) -> bool {
        false
    }

    /// Just after a reading, notes what the switch's counts read and where each entry's growth goes.
    fn write_baselines(&self, _: &mut Baselines) {}

    /// Goes on from an earlier agent's baselines, before any other call. Says whether they were this switch's.
    ///
    /// If so, the first reading has all growth since they were written, on the counters that the entries had then.
    /// Otherwise what the switch has counted so far is only a starting point.
    fn resume(&mut self, _: &Baselines) -> bool {
        false
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TableChange {
    /// The entry counts on a counter of its own until it is moved.
    Added(Entry),
    Removed(Entry),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    pub entry: EntryId,
    /// The plan's counters for it, or nothing to hold its counts apart again.
    pub counters: Option<Counters>,
}

/// Traffic between two readings. A counter or an entry may be listed more than once.
#[derive(Clone, Debug, Default)]
pub struct Growth {
    pub counters: Vec<(CounterId, Counts)>,
    /// What entries counted while no plan placed them.
    pub held: Vec<(Entry, Counts)>,
    pub lost: Vec<Loss>,
    /// The queries for which this growth is only a starting point.
    pub settling: Vec<QueryId>,
    pub caveats: Vec<(QueryId, Caveats)>,
    /// The same, by entries or counters.
    pub doubts: Vec<(Loss, Caveats)>,
    /// All that the probe has for groups, and not only its growth.
    pub groups: GroupCounts,
    /// All traffic so far, and not only its growth, if the switch can tell.
    pub coverage: Option<Coverage>,
    /// Whether older baselines would now mislead, because counts came, went, started afresh or were sent elsewhere.
    pub outdates_baselines: bool,
}

impl Growth {
    /// Doubts the counts of a real switch that cannot be those of whole frames on a wire.
    pub(crate) fn with_doubtful_sizes(mut self) -> Self {
        /// The largest jumbo frame.
        const MAX_FRAME_BYTES: u64 = 9216 + 22;
        let caveats = |counts: &Counts| {
            Caveats::COALESCED.when(counts.packets > 0 && counts.bytes > counts.packets.saturating_mul(MAX_FRAME_BYTES))
                // Some switches count only packets.
                | Caveats::UNCOUNTED.when(counts.packets > 0 && counts.bytes == 0)
        };
        let counters = self.counters.iter().map(|(counter, counts)| (Loss::Counter(*counter), caveats(counts)));
        let held = self.held.iter().map(|(entry, counts)| (Loss::Entry(entry.clone()), caveats(counts)));
        self.doubts.extend(counters.chain(held).filter(|doubt| !doubt.1.is_empty()));
        self
    }

    /// Adds what an entry has counted by itself to its counters, or holds it apart if no plan places the entry.
    pub fn credit(&mut self, entry: &Entry, counters: Option<&Counters>, counts: Counts) {
        match counters {
            _ if counts.is_zero() => {}
            Some(counters) => self.counters.extend(counters.iter().map(|&counter| (counter, counts))),
            None => self.held.push((entry.clone(), counts)),
        }
    }
}

/// What was taken out of a real switch.
#[derive(Default, Serialize)]
pub struct Uninstalled {
    pub counters: usize,
    /// The entries that referred to them.
    pub entries: usize,
    #[serde(skip_serializing_if = "is_zero")]
    pub probes: usize,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}
