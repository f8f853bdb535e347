//! The answer dataflow: from readings to each query's figures, window by window.

mod account;
mod accounts;
mod doubts;
mod groups;
mod missing;
mod shares;
mod windows;
mod withheld;

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use differential_dataflow::difference::{IsZero, Semigroup};
use flowme_model::record::{Answer, LastReport, LiveQuery, QueryId, Reading, SwitchCheckpoint, Totals};
use flowme_model::{Caveats, Counts, Moment, Profile, SwitchName};
use serde::{Deserialize, Serialize};
use timely::dataflow::operators::vec::Map;

pub use self::windows::MAX_CLOCK_WAIT;
use crate::plan::Planned;
use crate::{Collection, Events};

/// The switches fall into so many parts, whose checkpoints can be asked for apart.
pub const CHECKPOINT_PARTS: u8 = 32;

/// When windows close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Windowing {
    /// The length of a window.
    pub interval: Duration,
    /// How long after its end a window waits for a switch.
    pub grace: Duration,
}

impl Windowing {
    /// Windows of this length, with this much timeout.
    pub fn new(interval: Duration, grace: Duration) -> Self {
        Self { interval, grace }
    }

    /// How late a switch may be before that shows in the answers.
    fn tolerance(self) -> Duration {
        self.interval + self.grace
    }

    /// After an outage that is longer than this, one long window covers it.
    fn horizon(self) -> Duration {
        self.grace + self.interval * 60
    }

    /// The end of the window for traffic that came after `moment`. All that is beyond the horizon goes to whichever
    /// window closes next, so that catching up takes no memory for each one that was missed.
    fn first_open_after(self, moment: Moment, now: Moment) -> Moment {
        Some(moment.next_boundary(self.interval)).filter(|&end| now.since(end) <= self.horizon()).unwrap_or_default()
    }
}

/// What comes into the answer dataflow besides the fleet's queries and switches.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Event {
    /// A reading, and when it arrived.
    Reading(Box<Reading>, Moment),
    /// The time of day has reached this moment.
    Tick(Moment),
    /// Asks for the switch checkpoints that have changed since they were last asked for.
    Checkpoint,
    /// A switch checkpoint from before a restart. It comes no later than its switch's first reading.
    ResumeLedger(Box<SwitchCheckpoint>),
    /// The totals last published before a restart. They come no later than the first tick.
    ResumeTotals(Totals),
    /// Readings have expired unread, which is a gap for every query that was there before this moment.
    ReadingsExpired(Moment),
    /// The same as [`Self::Checkpoint`], for the switches of some of the [`CHECKPOINT_PARTS`].
    CheckpointParts(Range<u8>),
    /// All switches' profiles have come, so any other switch has been removed.
    FleetLoaded,
    /// For a standby: the queries from this id on have yet to come, as of this moment. A switch that counts one waits.
    QueriesKnown(QueryId, Moment),
    /// Ends that wait.
    AllQueriesKnown,
}

/// What the answer dataflow yields.
#[non_exhaustive]
pub struct Answered<'scope> {
    /// One answer for each live query in each window.
    pub answers: Events<'scope, Answer>,
    /// The totals that those answers bring the queries to, to be stored with them.
    pub totals: Events<'scope, Totals>,
    /// What each switch last reported, on the worker that keeps it.
    pub reports: Events<'scope, (SwitchName, LastReport)>,
    /// The switch checkpoints that a checkpoint asked for: one list from every worker, even if it is empty.
    pub ledgers: Events<'scope, Vec<Arc<SwitchCheckpoint>>>,
    /// The parts that those are for, also from every worker.
    pub checkpointed: Events<'scope, Range<u8>>,
}

/// Credits each counter's growth to the queries of its signature, sums over switches, and cuts the sums into windows.
pub fn answer<'scope>(
    events: Events<'scope, Event>,
    queries: Collection<'scope, LiveQuery>,
    profiles: Collection<'scope, Profile>,
    planned: &Planned<'scope>,
    windowing: Windowing,
) -> Answered<'scope> {
    let (for_accounts, for_windows) = accounts::split(events);
    let accounted = accounts::keep(for_accounts, queries.clone(), profiles, windowing);
    let growth = accounted.growth.consolidate();
    let straddling = planned.straddling.clone().map(|(_, query)| query).consolidate();
    let caveats = planned.caveats.clone().map(|(_, query, caveats)| (query, caveats));
    let caveats = caveats.concat(planned.unknown.clone()).consolidate();
    let (switches, provisional) = (planned.switches.clone(), planned.provisional.clone());
    let fleet = windows::Fleet { queries, switches, straddling, provisional, caveats };
    let reports = accounted.reports.clone().map(|report| (report.switch, report.last));
    let (answers, totals) = windows::close(for_windows, growth, accounted.groups, accounted.reports, fleet, windowing);
    Answered { answers, totals, reports, ledgers: accounted.checkpoints, checkpointed: accounted.checkpointed }
}

/// Where growth belongs: to a query, in the window with this end or the next that is open.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct Credit {
    window: Moment,
    query: QueryId,
    /// The switch, if the growth is to be itemised and not added to the fleet's figure.
    switch: Option<SwitchName>,
}

/// The weight of a [`Credit`], which differential sums over workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Growth {
    counts: Counts,
    gaps: u64,
    caveats: Caveats,
}

impl IsZero for Growth {
    fn is_zero(&self) -> bool {
        *self == Self::default()
    }
}

impl Semigroup for Growth {
    fn plus_equals(&mut self, other: &Self) {
        self.counts += other.counts;
        self.gaps = self.gaps.saturating_add(other.gaps);
        self.caveats |= other.caveats;
    }
}

/// How far a switch has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Report {
    switch: SwitchName,
    /// Its traffic up to this moment has been credited.
    through: Moment,
    /// Whether the switch stopped then.
    is_last: bool,
    /// The newest query that it counts. Switches take queries in order of arrival.
    counts_up_to: Option<QueryId>,
    /// The older ones that it does not count all the same, in order, each with whether that is for want of room.
    skipped: Vec<(QueryId, bool)>,
    /// Whether its budget keeps it from counting the newer ones.
    is_full: bool,
    /// The queries that it has begun to count lately. It is missing from their earlier windows.
    starts: Vec<Start>,
    last: LastReport,
}

/// Some queries, and when a switch began to count them.
type Start = (RangeInclusive<QueryId>, Moment);

impl Report {
    fn newly_counted(&self, before: &Self) -> impl Iterator<Item = RangeInclusive<QueryId>> + use<> {
        let newer = self.counts_up_to.map(|last| before.counts_up_to.map_or(QueryId::default(), QueryId::next)..=last);
        let resumed = before.skipped.iter().filter(|skipped| self.omits(skipped.0).is_none());
        let all = newer.into_iter().chain(resumed.map(|skipped| skipped.0..=skipped.0));
        Vec::from_iter(all.filter(|queries| !queries.is_empty())).into_iter()
    }

    /// The same as [`Self::omits`], in the window that ends then.
    fn omits_until(&self, query: QueryId, end: Moment) -> Option<bool> {
        let starts_later = |(queries, start): &Start| *start > end && queries.contains(&query);
        self.omits(query).or_else(|| self.starts.iter().any(starts_later).then_some(false))
    }

    /// Nothing if the switch counts the query, and otherwise whether that is for want of room.
    fn omits(&self, query: QueryId) -> Option<bool> {
        let skipped = self.skipped.binary_search_by_key(&query, |skipped| skipped.0).ok();
        skipped.map(|at| self.skipped[at].1).or((self.counts_up_to < Some(query)).then_some(self.is_full))
    }
}
