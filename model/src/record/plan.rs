//! Plans, and the changes by which they travel.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Deserializer, Serialize};
use smallvec::SmallVec;

use super::query::QueryId;
use crate::bitset::{Bitset, Signature};
use crate::entry::EntryId;
use crate::limits;
use crate::names::SwitchName;
use crate::probe::{Diagram, DiagramChange};
use crate::profile::Profile;
use crate::query::Query;

macro_rules! serial {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(u64);

        impl $name {
            /// The one with this number.
            pub const fn new(number: u64) -> Self {
                Self(number)
            }

            /// Its number.
            pub const fn get(self) -> u64 {
                self.0
            }

            /// The one after this.
            #[must_use]
            pub const fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}
pub(super) use serial;

serial! {
    /// Names a counter of one switch. An id is never given to a second counter.
    CounterId
}

serial! {
    /// Counts up with each change to one switch's plan.
    PlanVersion
}

/// The counters of one entry: one for each bank in which it has a ground.
pub type Counters = SmallVec<[CounterId; 1]>;

/// An unbroken stretch of plan versions in which a switch counts a query.
///
/// Throughout a query epoch, no counter changes sides: it holds only entries that satisfy the query, or only entries that
/// do not. So growth between any two readings of one query epoch can be credited without knowing when it came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueryEpoch {
    /// The query.
    pub query: QueryId,
    /// The first version of the stretch.
    pub since: PlanVersion,
    /// The bank that has the query now. A move to another does not end the stretch.
    pub bank: u8,
}

impl QueryEpoch {
    /// A query epoch of `query` that starts with the version `since`.
    pub fn new(query: QueryId, since: PlanVersion) -> Self {
        Self { query, since, bank: 0 }
    }

    /// The same query epoch in this bank of the probe. Those are numbered on from the banks of entries.
    #[must_use]
    pub fn in_probe_bank(self, bank: u8) -> Self {
        self.in_bank(limits::BANKS.saturating_add(bank))
    }

    /// The bank of the probe that has the query, if the probe counts it.
    pub fn probe_bank(&self) -> Option<u8> {
        self.bank.checked_sub(limits::BANKS)
    }

    /// The same query epoch in this bank.
    #[must_use]
    pub fn in_bank(self, bank: u8) -> Self {
        Self { bank, ..self }
    }
}

/// What a switch's counters mean: the half of a plan that answers need.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Layout {
    /// The version of the plan, once there is one.
    pub version: Option<PlanVersion>,
    /// The query that each slot of a signature stands for.
    pub slots: BTreeMap<usize, QueryEpoch>,
    /// Each counter's signature.
    pub counters: BTreeMap<CounterId, Signature>,
    /// The queries for which the counter budget has no room.
    pub suspended: Vec<QueryId>,
    /// The id that the next new counter will get.
    pub next_counter: CounterId,
}

/// The step from one version of a [`Layout`] to a later one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LayoutChange {
    /// The version that it applies to. A *snapshot* has none: it replaces whatever came before.
    pub base: Option<PlanVersion>,
    /// The version that it leads to.
    pub version: PlanVersion,
    /// The counters that go.
    pub retired: Vec<CounterId>,
    /// The slots whose query epochs end.
    pub dropped: Bitset,
    /// The query epochs that start, by slot.
    pub admitted: Vec<(usize, QueryEpoch)>,
    /// For each of those slots, the counters that stay and now count for it.
    pub joined: Vec<(usize, Vec<CounterId>)>,
    /// The new counters.
    pub opened: Vec<(CounterId, Signature)>,
    /// All the queries that are suspended afterwards.
    pub suspended: Vec<QueryId>,
    /// The id that the next new counter will get.
    pub next_counter: CounterId,
}

impl LayoutChange {
    pub(super) fn is_within_limits(&self) -> bool {
        let slots = self.admitted.iter().map(|admitted| admitted.0).chain(self.joined.iter().map(|joined| joined.0));
        slots.max().is_none_or(|slot| slot < limits::QUERIES)
    }
}

impl Layout {
    /// Whether `change` is the next step from here, and not a duplicate or one whose predecessor is missing.
    pub fn accepts(&self, change: &LayoutChange) -> bool {
        match change.base {
            None => self.version < Some(change.version),
            base => base == self.version,
        }
    }

    /// The counters that `change` would do away with.
    pub fn retired_by(&self, change: &LayoutChange) -> Vec<CounterId> {
        if change.base.is_some() {
            return change.retired.clone();
        }
        let kept: HashSet<CounterId> = change.opened.iter().map(|opened| opened.0).collect();
        self.counters.keys().copied().filter(|counter| !kept.contains(counter)).collect()
    }

    /// Takes a step.
    pub fn apply(&mut self, change: &LayoutChange) {
        if change.base.is_none() {
            *self = Self::default();
        }
        for counter in &change.retired {
            self.counters.remove(counter);
        }
        if !change.dropped.is_empty() {
            self.slots.retain(|&slot, _| !change.dropped.contains(slot));
            self.counters.values_mut().for_each(|signature| signature.subtract(&change.dropped));
        }
        self.slots.extend(change.admitted.iter().copied());
        for (slot, counters) in &change.joined {
            for counter in counters {
                if let Some(signature) = self.counters.get_mut(counter) {
                    signature.insert(*slot);
                }
            }
        }
        self.counters.extend(change.opened.iter().cloned());
        self.suspended.clone_from(&change.suspended);
        self.next_counter = change.next_counter;
        self.version = Some(change.version);
    }

    /// The change that leads from anything to this layout, once it has a version.
    pub fn snapshot(&self) -> Option<LayoutChange> {
        Some(LayoutChange {
            version: self.version?,
            admitted: self.slots.iter().map(|(&slot, &epoch)| (slot, epoch)).collect(),
            opened: self.counters.iter().map(|(&counter, signature)| (counter, signature.clone())).collect(),
            suspended: self.suspended.clone(),
            next_counter: self.next_counter,
            ..LayoutChange::default()
        })
    }

    /// The bank that a counter is in.
    pub fn bank_of(&self, counter: CounterId) -> Option<u8> {
        Some(self.slots.get(&self.counters.get(&counter)?.iter().next()?)?.bank)
    }

    /// The queries of a signature.
    pub fn queries<'a>(&'a self, signature: &'a Signature) -> impl Iterator<Item = QueryId> + 'a {
        signature.iter().filter_map(|slot| self.slots.get(&slot)).map(|epoch| epoch.query)
    }
}

/// A switch's assignment of entries to counters, and of counters to signatures.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// The labels and budget that it was made for.
    pub profile: Option<Profile>,
    /// What the counters mean.
    pub layout: Layout,
    /// Every entry that the plan knows, with no counters if no query wants it.
    pub placements: HashMap<EntryId, Counters>,
    /// What the switch's probe does, if it has one.
    #[serde(default)]
    pub probe: Option<Arc<Diagram>>,
    /// The queries that have a breakdown.
    #[serde(default)]
    pub breakdowns: Vec<(QueryId, Query)>,
}

/// The step from one version of a [`Plan`] to a later one: a message of the assignments topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlanChange {
    /// Whose plan it is.
    pub switch: SwitchName,
    /// In a snapshot, the labels and budget that the plan was made for. They change in snapshots only.
    pub profile: Option<Profile>,
    /// How the counters change. The agent passes this on with its next reading.
    pub layout: Arc<LayoutChange>,
    /// The entries that are new or that move; in a snapshot, all of them.
    #[serde(deserialize_with = "read_placed")]
    pub placed: Vec<(EntryId, Counters)>,
    /// The entries that go.
    pub removed: Vec<EntryId>,
    /// How the probe changes, if it does. In a snapshot, it starts from an empty diagram.
    #[serde(default)]
    pub probe: Option<Arc<DiagramChange>>,
    /// In a snapshot, the queries that have a breakdown. They change in snapshots only.
    #[serde(default)]
    pub breakdowns: Vec<(QueryId, Query)>,
}

/// `SmallVec` would reserve room for whatever length a record claims.
pub(super) fn read_placed<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<(EntryId, Counters)>, D::Error> {
    let placed = Vec::<(EntryId, Vec<CounterId>)>::deserialize(from)?;
    Ok(placed.into_iter().map(|(entry, counters)| (entry, Counters::from_slice(&counters))).collect())
}

impl PlanChange {
    /// A change of a switch's plan.
    pub fn new(
        switch: &Profile,
        layout: LayoutChange,
        placed: Vec<(EntryId, Counters)>,
        removed: Vec<EntryId>,
    ) -> Self {
        let profile = layout.base.is_none().then(|| switch.clone());
        let (switch, layout) = (switch.name.clone(), Arc::new(layout));
        Self { switch, profile, layout, placed, removed, probe: None, breakdowns: Vec::new() }
    }

    /// Whether the change holds the whole plan.
    pub fn is_snapshot(&self) -> bool {
        self.layout.base.is_none()
    }
}

impl Plan {
    /// Takes a step if it is the next one, and says whether it was.
    pub fn apply(&mut self, change: &PlanChange) -> bool {
        if !self.layout.accepts(&change.layout) {
            return false;
        }
        self.layout.apply(&change.layout);
        if change.is_snapshot() {
            self.profile.clone_from(&change.profile);
            self.breakdowns.clone_from(&change.breakdowns);
            self.placements.clear();
            self.probe = None;
        }
        if let Some(change) = &change.probe {
            Arc::make_mut(self.probe.get_or_insert_default()).apply(change);
        }
        for entry in &change.removed {
            self.placements.remove(entry);
        }
        self.placements.extend(change.placed.iter().cloned());
        true
    }
}
