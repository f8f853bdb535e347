//! One entry of a switch, and how its own counts have run.

use std::time::Duration;

use flowme_model::record::Counters;
use flowme_model::{Counts, Entry, Moment};
use serde::{Deserialize, Serialize};

use super::GROUPS;
use crate::openflow::wire::{FlowStats, Rule};

/// An entry that was overwritten this often, with no longer pause than this, is left alone until there is one.
const MAX_OVERWRITES: u8 = 8;
const TRUCE: Duration = Duration::from_secs(10);

pub(crate) struct Flow {
    pub rule: Rule,
    pub(super) entry: Entry,
    pub(super) tally: Tally,
    /// Unknown until it is next read.
    pub flags: Option<u16>,
    /// The last round in which it was read.
    pub(super) round: u64,
    /// Whether the monitor has been running since it was last read.
    pub(super) is_watched: bool,
    /// Whether the monitor has seen it added anew since then.
    pub(super) is_replaced: bool,
    /// The further entries that OpenFlow cannot tell apart from this one. Their counts are summed.
    pub(super) twins: usize,
    /// Whether the switch would not take its instructions back.
    pub(crate) is_refused: bool,
    /// When its own counts were last seen to grow.
    pub(super) grew: Option<Moment>,
    overwrites: (u8, Moment),
}

/// What a successor needs to know of an entry.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Tally {
    /// The cookie under which it is counted.
    pub(super) cookie: u64,
    pub(super) seen: Counts,
    /// It was added no later than this.
    pub(super) born: Moment,
    #[serde(deserialize_with = "crate::stored_counters::read_optional")]
    pub(super) counters: Option<Counters>,
    /// Whether it is in the pool of each of those counters.
    pub(super) is_pooled: bool,
}

/// When a switch read its counts.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub asked: Moment,
    pub answered: Moment,
}

impl Timing {
    /// Whether something that has this age is not the one that was `born` then.
    pub(super) fn is_reborn(self, born: Moment, age: Duration) -> bool {
        // Some switches count whole seconds, and their clocks drift from ours.
        let resolution = Duration::from_millis(if age.subsec_nanos() == 0 { 1100 } else { 10 });
        self.asked.since(born) > age + resolution + self.asked.since(born) / 100
    }
}

/// How an entry's counts go on from those last seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Course {
    Unbroken,
    /// They were set to zero, by adding the entry anew or in place.
    Zeroed {
        is_reborn: bool,
    },
    /// They may have been. Only the rise is counted, so that a total never jumps.
    Doubtful,
}

impl Flow {
    pub(super) fn new(rule: &Rule, entry: Entry, now: Moment) -> Self {
        Self {
            rule: Rule { fields: rule.fields.detached(), instructions: rule.instructions.detached(), ..*rule },
            entry,
            tally: Tally { cookie: rule.cookie, born: now, ..Tally::default() },
            flags: None,
            round: 0,
            is_watched: true,
            is_replaced: false,
            twins: 0,
            is_refused: false,
            grew: None,
            overwrites: (0, now),
        }
    }

    /// Whether a query may want what it counts.
    pub(super) fn is_wanted(&self) -> bool {
        self.tally.counters.as_ref().is_none_or(|counters| !counters.is_empty())
    }

    /// Whether the switch sends its last counts when it goes, if that is known.
    pub(super) fn announces_removal(&self) -> Option<bool> {
        self.flags.map(|flags| flags & Rule::ANNOUNCES_REMOVAL != 0)
    }

    /// A rewrite restarts a hard timeout, and reaches only one of two twins.
    pub(super) fn can_be_rewritten(&self) -> bool {
        let instructions = &self.rule.instructions;
        // One that has a group was rewritten before, and stays the same when it loses that.
        let stays_the_same = instructions.can_take_groups() || !instructions.groups(&GROUPS).is_empty();
        self.rule.hard_timeout == 0 && self.twins == 0 && !self.is_refused && stays_the_same
    }

    pub(super) fn note_overwrite(&mut self, now: Moment) {
        let earlier = if now.since(self.overwrites.1) < TRUCE { self.overwrites.0 } else { 0 };
        self.overwrites = (earlier.saturating_add(1), now);
    }

    /// Whether something keeps taking the groups out, as a `learn` action or a reconciling controller does.
    pub(super) fn is_contested(&self, now: Moment) -> bool {
        self.overwrites.0 >= MAX_OVERWRITES && now.since(self.overwrites.1) < TRUCE
    }

    /// Takes its counts, and returns their growth. `inherited` is when an earlier agent, by its clock, wrote the tally.
    pub(super) fn read(&mut self, stats: &FlowStats, timing: Timing, inherited: Option<Moment>) -> (Counts, Course) {
        let Tally { seen, born, .. } = self.tally;
        let Some(counts) = stats.counts else { return (Counts::ZERO, Course::Doubtful) };
        let is_younger = timing.is_reborn(born, stats.age) && self.twins == 0;
        let is_reborn = self.is_replaced
            || is_younger && inherited.is_none_or(|then| Timing { asked: then, ..timing }.is_reborn(born, stats.age));
        let course = if !seen.since(counts).is_zero() || is_reborn && stats.flags & Rule::RESET_COUNTS != 0 {
            Course::Zeroed { is_reborn }
        } else if is_younger && !self.is_watched {
            Course::Doubtful
        } else {
            Course::Unbroken
        };
        if is_younger || self.is_replaced {
            self.tally.born = timing.answered - stats.age;
        }
        (self.tally.seen, self.flags, self.is_replaced) = (counts, Some(stats.flags), false);
        match course {
            // One twin's counts may have stayed.
            Course::Zeroed { .. } if self.twins > 0 => (Counts::ZERO, Course::Doubtful),
            Course::Zeroed { .. } => (counts, course),
            _ => (counts.since(seen), course),
        }
    }
}
