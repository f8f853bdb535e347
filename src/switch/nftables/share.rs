//! Puts rules on their shared counters, and takes away the counters that have none.
//!
//! nftables cannot replace a rule on condition that it is unchanged. So a rule is listed just before it is written,
//! and if the monitor shows that someone replaced it in between, their version is put back.

use std::collections::BTreeSet;

use flowme_model::nftables::Rule;
use flowme_model::record::Counters;
use foldhash::{HashMap, HashSet};
use tracing::{error, warn};

use super::follow::deadline_for;
use super::monitor::Event;
use super::program::{self, Error};
use super::{NftablesSwitch, commands, vetting};

/// The events of a batch must fit the monitor's socket.
const BATCH_RULES: usize = 2048;
/// In a user namespace `nft` cannot enlarge its socket, so after a failure batches only grow back to this.
const SMALL_BATCH_RULES: usize = 128;
/// Rounds that may come to nothing before the rest is left to the next reading.
const SETBACKS: usize = 16;

type Edit<'a> = (&'a Rule, Counters);

impl NftablesSwitch {
    pub(super) fn repoint_rules(&mut self) -> Result<(), Error> {
        // A rule is tried once, so that a controller that keeps overwriting it cannot hold up the reading.
        let mut pending: BTreeSet<u64> = self.ledger.misplaced().map(|(handle, _)| handle).collect();
        let (mut size, mut setbacks) = (BATCH_RULES, 0);
        while !pending.is_empty() && setbacks < SETBACKS {
            let table = self.refresh()?;
            let misplaced = self.ledger.misplaced().filter(|(handle, _)| pending.contains(handle));
            let mut edits: Vec<Edit<'_>> =
                misplaced.filter_map(|(handle, counters)| Some((table.rules.get(&handle)?, counters.into()))).collect();
            pending = edits.iter().map(|edit| edit.0.handle).collect();
            if self.vet(&edits)? {
                // That took time, so the listing is too old to write from.
                setbacks += 1;
                continue;
            }
            edits.truncate(size);
            match self.write(&mut edits) {
                Ok(()) => size = size.max(SMALL_BATCH_RULES.min(size * 2)),
                Err(Error::Refused(_) | Error::Absent) if edits.len() > 1 => {
                    (size, setbacks) = (edits.len() / 2, setbacks + 1);
                    continue;
                }
                Err(error) => {
                    self.complain(format_args!("cannot put a rule on its shared counter: {error}"));
                    setbacks += 1;
                }
            }
            pending.retain(|handle| edits.binary_search_by_key(handle, |edit| edit.0.handle).is_err());
        }
        Ok(())
    }

    /// Deletes the shared counters that have had their last reading.
    pub(super) fn delete_idle_counters(&self) -> Result<(), Error> {
        let batch: Vec<_> =
            self.ledger.idle_pools().into_iter().map(|id| commands::delete_counter(&self.target, id)).collect();
        batch.chunks(BATCH_RULES).try_for_each(program::commit)
    }

    /// Finds out which of the rules can be rewritten, and says whether there were any to find out about.
    fn vet(&mut self, edits: &[Edit<'_>]) -> Result<bool, Error> {
        let rules: Vec<&Rule> =
            edits.iter().map(|edit| edit.0).filter(|rule| !self.ledger.is_vetted(rule.handle)).collect();
        let harmless: HashSet<u64> = vetting::harmless(&self.target, &rules)?.into_iter().collect();
        for rule in &rules {
            self.ledger.note_vetted(rule.handle, harmless.contains(&rule.handle));
        }
        Ok(!rules.is_empty())
    }

    /// Replaces rules in one batch, and follows the events of that.
    fn write(&mut self, edits: &mut Vec<Edit<'_>>) -> Result<(), Error> {
        if !self.drain_events().is_empty() {
            // A rule that has changed is tracked afresh, and so is not vetted.
            edits.retain(|edit| self.ledger.is_vetted(edit.0.handle));
        }
        // Without the monitor, a replacement with the same match passes for the rule that was vetted.
        edits.retain(|edit| vetting::is_portable(edit.0));
        if edits.is_empty() {
            return Ok(());
        }
        let counters: BTreeSet<_> = edits.iter().flat_map(|edit| edit.1.iter().copied()).collect();
        let additions = counters.into_iter().map(|counter| commands::add_counter(&self.target, counter));
        let replacements = edits.iter().map(|(rule, counters)| commands::repoint(rule, counters));
        program::commit(&additions.chain(replacements).collect::<Vec<_>>())?;
        self.listed = None;
        edits.iter().for_each(|(rule, counters)| self.ledger.note_written(rule.handle, counters));
        self.overwritten(edits).iter().for_each(|rule| self.put_back(rule));
        Ok(())
    }

    /// Awaits the events of our batch, and returns the rules of others that it overwrote.
    fn overwritten(&mut self, edits: &[Edit<'_>]) -> Vec<Rule> {
        let mut awaited: HashMap<u64, &Edit<'_>> = edits.iter().map(|edit| (edit.0.handle, edit)).collect();
        let (mut theirs, mut overwritten) = (HashMap::default(), HashMap::default());
        let deadline = deadline_for(edits.len());
        while !awaited.is_empty()
            && let Some(event) = self.next_event(Some(deadline))
        {
            let Event::Came(rule) = event else { continue };
            match awaited.get(&rule.handle) {
                Some((old, counters)) if rule.does_same_as(old) && commands::shared_counters(&rule) == *counters => {
                    awaited.remove(&rule.handle);
                    overwritten.extend(theirs.remove_entry(&rule.handle));
                }
                Some(_) => drop(theirs.insert(rule.handle, rule)),
                None => drop(overwritten.remove(&rule.handle)),
            }
        }
        for event in self.drain_events() {
            if let Event::Came(rule) | Event::Went(rule) = event {
                overwritten.remove(&rule.handle);
            }
        }
        overwritten.into_values().collect()
    }

    fn put_back(&self, rule: &Rule) {
        let (table, handle) = (&self.target, rule.handle);
        match program::commit(&[commands::repoint(rule, &[])]) {
            Ok(()) => warn!(%table, handle, "overwrote a change that was made to a rule just then, and put it back"),
            Err(error) => error!(%table, handle, "overwrote a change to a rule, and cannot put it back: {error}"),
        }
    }
}
