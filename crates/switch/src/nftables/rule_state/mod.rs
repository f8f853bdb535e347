//! What each rule and shared counter last read, and where its growth goes. It does no I/O.

mod baselines;
mod observe;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use flowme_model::nftables::Rule;
use flowme_model::record::{CounterId, Counters, Loss};
use flowme_model::{Counts, Entry, EntryId};
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::{Growth, Move, TableChange};

#[derive(Default)]
pub(super) struct RuleState {
    /// Whether rules are to count on shared counters.
    shares: bool,
    /// Whether the table is one that must have none all the same.
    is_withheld: bool,
    /// The table's handle, once a listing has given it.
    table: Option<u64>,
    rules: BTreeMap<u64, Tracked>,
    pools: BTreeMap<CounterId, Pool>,
    placements: HashMap<Entry, Counters>,
    /// Until a plan has come, the shared counters that were found are left as they are.
    has_plan: bool,
    /// The entries that the agent knows of.
    reported: HashMap<EntryId, Entry>,
    has_news: bool,
    /// What our replacements of rules will start as, until they are seen.
    written: HashMap<u64, Tracked>,
    /// The matches of rules that have gone. A rule that brings one back may bring its old counts too.
    departed: HashSet<EntryId>,
    growth: Growth,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Tracked {
    entry: Entry,
    own: Option<Own>,
    /// The shared counters that the rule refers to.
    #[serde(deserialize_with = "crate::stored_counters::read")]
    shared: Counters,
    /// Whether those are where the plan had it. Only then do they count for it, in place of its own counter.
    is_pooled: bool,
    /// Whether nothing has counted it for some time since the last reading.
    was_blind: bool,
    /// Whether only the monitor has shown it so far.
    #[serde(skip)]
    is_unlisted: bool,
    /// Whether it can be written again without harm, once that is known.
    #[serde(skip)]
    is_rewritable: Option<bool>,
    #[serde(skip)]
    was_warned_of: bool,
}

/// A counter that sees one rule's packets and no others.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Own {
    /// Its handle, if it is a named one.
    named: Option<u64>,
    counts: Counts,
}

/// A shared counter.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Pool {
    /// Unknown for one that we have just made.
    handle: Option<u64>,
    counts: Counts,
    /// Whether a pooled rule has referred to it since it was last read.
    is_needed: bool,
    /// Whether any other rule has. Its growth then means nothing.
    is_tainted: bool,
}

impl Tracked {
    fn is_blind(&self) -> bool {
        !self.is_pooled && self.own.is_none()
    }
}

impl RuleState {
    pub(super) fn new(shares: bool) -> Self {
        Self { shares, ..Self::default() }
    }

    /// Keeps all rules off shared counters, or no longer. Says whether that has just stopped the sharing.
    pub(super) fn withhold(&mut self, is_withheld: bool) -> bool {
        !std::mem::replace(&mut self.is_withheld, is_withheld) && is_withheld && self.shares
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.rules.values().map(|rule| &rule.entry)
    }

    pub(super) fn table_changes(&mut self) -> Vec<TableChange> {
        if !std::mem::take(&mut self.has_news) {
            return Vec::new();
        }
        let now: HashMap<EntryId, Entry> = self.entries().map(|entry| (entry.id(), entry.clone())).collect();
        let before = std::mem::replace(&mut self.reported, now);
        self.placements.retain(|entry, _| self.reported.contains_key(&entry.id()));
        let removed = before.iter().filter(|(id, _)| !self.reported.contains_key(id)).map(|(_, entry)| entry.clone());
        let added = self.entries().filter(|entry| !before.contains_key(&entry.id())).cloned();
        removed.map(TableChange::Removed).chain(added.map(TableChange::Added)).collect()
    }

    pub(super) fn assign(&mut self, moves: &[Move]) {
        for Move { entry, counters } in moves {
            let Some(entry) = self.reported.get(entry) else { continue };
            match counters {
                Some(counters) => self.placements.insert(entry.clone(), counters.clone()),
                None => self.placements.remove(entry),
            };
        }
        self.has_plan = true;
        self.growth.outdates_baselines = true;
    }

    /// The handles of the rules that should refer to other shared counters, with those counters.
    pub(super) fn misplaced(&self) -> impl Iterator<Item = (u64, &[CounterId])> {
        let rules = self.rules.iter().filter(|&(&handle, rule)| {
            self.shares && self.has_plan && rule.is_rewritable != Some(false) && !Rule::is_element(handle)
        });
        rules.filter_map(|(&handle, rule)| {
            // A named counter that the rule has to itself costs no more than a shared one would.
            let stays = rule.shared.is_empty() && rule.own.is_some_and(|own| own.named.is_some());
            let planned = self.planned(rule);
            (!stays && rule.shared[..] != *planned).then_some((handle, planned))
        })
    }

    pub(super) fn is_checked(&self, handle: u64) -> bool {
        self.rules.get(&handle).is_some_and(|rule| rule.is_rewritable.is_some())
    }

    pub(super) fn note_checked(&mut self, handle: u64, is_rewritable: bool) {
        self.rules.entry(handle).and_modify(|rule| rule.is_rewritable = Some(is_rewritable));
    }

    /// Takes note that a listed rule has just been put on these counters, which were made if need be.
    pub(super) fn note_written(&mut self, handle: u64, shared: &[CounterId]) {
        shared.iter().for_each(|&counter| self.pools.entry(counter).or_default().is_needed = true);
        let Some(old) = self.rules.get(&handle) else { return };
        let new = Tracked { shared: shared.into(), is_pooled: !shared.is_empty(), was_blind: false, ..old.clone() };
        self.written.insert(handle, new);
    }

    pub(super) fn pool_count(&self) -> usize {
        self.pools.len()
    }

    /// Just after a reading, the shared counters that no rule refers to.
    pub(super) fn idle_pools(&self) -> Vec<CounterId> {
        let is_idle = |pool: &Pool| self.shares && self.has_plan && !pool.is_needed && !pool.is_tainted;
        self.pools.iter().filter(|(_, pool)| is_idle(pool)).map(|(&counter, _)| counter).collect()
    }

    /// Whether a reading needs the rules, and not only the named counters.
    pub(super) fn needs_rules(&self) -> bool {
        let reads_own = |rule: &Tracked| !rule.is_pooled && rule.own.is_some() && self.is_wanted(&rule.entry);
        self.rules.values().any(|rule| reads_own(rule) || rule.is_pooled != self.belongs_in_pool(rule))
    }

    /// The planned rules that nothing counts. Each is given once.
    pub(super) fn newly_blind(&mut self) -> Vec<Entry> {
        let is_planned = |entry: &Entry| self.placements.get(entry).is_some_and(|counters| !counters.is_empty());
        let blind = self.rules.values_mut().filter(|rule| rule.is_blind() && is_planned(&rule.entry));
        blind
            .filter_map(|rule| (!std::mem::replace(&mut rule.was_warned_of, true)).then(|| rule.entry.clone()))
            .collect()
    }

    /// Ends an interval, just after the counts were observed. Here a rule can change counters with nothing lost.
    pub(super) fn take_growth(&mut self) -> Growth {
        let mut growth = std::mem::take(&mut self.growth);
        let mut rules = std::mem::take(&mut self.rules);
        let mut incomplete = BTreeSet::new();
        for rule in rules.values_mut() {
            if rule.was_blind || rule.is_blind() {
                match self.placements.get(&rule.entry) {
                    Some(counters) => incomplete.extend(counters.iter().copied()),
                    None => growth.lost.push(Loss::Entry(rule.entry.clone())),
                }
            }
            let is_pooled = self.belongs_in_pool(rule);
            growth.outdates_baselines |= rule.is_pooled != is_pooled;
            rule.is_pooled = is_pooled;
            rule.was_blind = rule.is_blind() && self.is_wanted(&rule.entry);
        }
        growth.lost.extend(incomplete.into_iter().map(Loss::Counter));
        self.rules = rules;
        self.review_pools();
        growth
    }

    fn review_pools(&mut self) {
        self.pools.values_mut().for_each(|pool| (pool.is_needed, pool.is_tainted) = (false, false));
        self.rules.values().for_each(|rule| claim_pools(&mut self.pools, rule));
    }

    fn planned(&self, rule: &Tracked) -> &[CounterId] {
        self.placements.get(&rule.entry).filter(|_| !self.is_withheld).map_or(&[], |counters| counters)
    }

    fn belongs_in_pool(&self, rule: &Tracked) -> bool {
        self.shares && !rule.shared.is_empty() && rule.shared[..] == *self.planned(rule)
    }

    /// Whether some query may count the entry.
    fn is_wanted(&self, entry: &Entry) -> bool {
        self.placements.get(entry).is_none_or(|counters| !counters.is_empty())
    }
}

fn claim_pools(pools: &mut BTreeMap<CounterId, Pool>, rule: &Tracked) {
    for counter in &rule.shared {
        pools.entry(*counter).and_modify(|pool| match rule.is_pooled {
            true => pool.is_needed = true,
            false => pool.is_tainted = true,
        });
    }
}
