//! Keeps the rule state in step with the kernel, from the monitor's events and from listings.

use std::time::{Duration, Instant};

use flowme_model::nftables::{HIDDEN_VALUES_ADVICE, Rule, Table};
use foldhash::HashSet;
use tracing::warn;

use super::monitor::{Broken, Event, Monitor};
use super::program::{self, Error};
use super::{NftablesSwitch, rewrite_check};

const MONITOR_RETRY: Duration = Duration::from_secs(10);
/// Some changes make no event, such as the renaming of an interface.
const LIST_AT_LEAST_EVERY: Duration = Duration::from_secs(60);

/// When to give up on the events of so many changes that are known to have been made.
pub(super) fn deadline_for(changes: usize) -> Instant {
    Instant::now() + Duration::from_secs(2) + Duration::from_millis(changes as u64)
}

impl NftablesSwitch {
    /// Brings the counts up to date, by the cheapest listing that will do.
    pub(super) fn take_counts(&mut self) -> Result<(), Error> {
        self.drain_events();
        let is_current = self.monitor.is_some() && self.listed.is_some_and(|at| at.elapsed() < LIST_AT_LEAST_EVERY);
        // Packets add elements without any event.
        if is_current
            && self.sets.as_ref().is_some_and(|(sets, _)| !sets.have_counters())
            && !self.rule_state.needs_rules()
            && let Ok(counters) = program::list_counters(&self.target)
            && self.rule_state.expects_pools(&counters)
        {
            self.rule_state.read_pools(&counters);
            return Ok(());
        }
        self.refresh().map(drop)
    }

    /// Lists the table, and returns it without the rules that have changed since. A table that is gone is empty.
    pub(super) fn refresh(&mut self) -> Result<Table, Error> {
        loop {
            let has_watched = self.ensure_monitor();
            self.drain_events();
            let mut table = match self.list(has_watched) {
                Err(Error::Absent) => {
                    self.complain("the table is gone, and counts as empty");
                    Table::default()
                }
                listed => listed?,
            };
            if self.listed.replace(Instant::now()).is_none() || !has_watched {
                self.traversal = Some(table.traversal());
            }
            if self.rule_state.withhold(rewrite_check::belongs_to_iptables(&table)) {
                warn!(table = %self.target, "only reading, as shared counters would lock iptables out of this table");
            }
            let mut awaited = if has_watched { self.rule_state.differences(&table) } else { HashSet::default() };
            // An element comes and goes without a rule's event, and so may the rule whose place it takes.
            awaited.retain(|&handle| !Rule::is_element(handle) && !table.replaced.contains(&handle));
            if let Some(overtaken) = self.await_events(awaited) {
                self.rule_state.observe(&table, &overtaken);
                if let Some(moves) = self.deferred.take().filter(|moves| !moves.is_empty()) {
                    self.rule_state.assign(&moves);
                }
                table.rules.retain(|handle, _| !overtaken.contains(handle));
                return Ok(table);
            }
        }
    }

    /// The table, in which elements that have counters stand among the rules.
    fn list(&mut self, has_watched: bool) -> Result<Table, Error> {
        let is_fresh = |at: &Instant| has_watched && at.elapsed() < LIST_AT_LEAST_EVERY;
        let mut table = match self.sets.take().filter(|(sets, at)| is_fresh(at) && !sets.have_counters()) {
            Some(known) => program::list_table(&self.target, &self.sets.insert(known).0)?,
            None => {
                let table = program::list_table_with_elements(&self.target)?;
                (self.sets, self.has_new_elements) = (Some((table.sets.clone(), Instant::now())), false);
                table
            }
        };
        if self.flowtable.is_none_or(|(_, at)| at.elapsed() >= LIST_AT_LEAST_EVERY) {
            let has_flowtable = match program::has_flowtable() {
                // Flowtables that cannot be found offload nothing.
                Err(Error::Absent) => false,
                found => found?,
            };
            (self.flowtable, self.listed) = (Some((has_flowtable, Instant::now())), None);
        }
        if self.flowtable.is_some_and(|(has_flowtable, _)| has_flowtable) {
            table.note_flowtable();
        }
        if !self.has_warned_of_hidden_values && table.rules.values().any(Rule::hides_values) {
            warn!(table = %self.target, "{HIDDEN_VALUES_ADVICE}");
            self.has_warned_of_hidden_values = true;
        }
        table.rules.retain(|handle, _| !table.replaced.contains(handle));
        table.rules.extend(table.elements.drain(..).map(|element| (element.handle, element)));
        Ok(table)
    }

    /// Follows events until some rules have each had one. Returns all that had one, unless the table was deleted.
    fn await_events(&mut self, mut awaited: HashSet<u64>) -> Option<HashSet<u64>> {
        let (mut overtaken, deadline) = (HashSet::default(), deadline_for(awaited.len()));
        while let Some(event) = self.next_event((!awaited.is_empty()).then_some(deadline)) {
            match event {
                Event::Came(rule) | Event::Went(rule) => {
                    awaited.remove(&rule.handle);
                    overtaken.insert(rule.handle);
                }
                Event::Deleted => return None,
                Event::Counter | Event::Elements { .. } | Event::Layout => {}
            }
        }
        Some(overtaken)
    }

    /// Follows the events that are waiting, and returns them.
    pub(super) fn drain_events(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.next_event(None)).collect()
    }

    /// Follows one event. A monitor that is waited for in vain is ended, so that no event comes after its effect.
    pub(super) fn next_event(&mut self, deadline: Option<Instant>) -> Option<Event> {
        let timeout = deadline.map_or(Duration::ZERO, |deadline| deadline.saturating_duration_since(Instant::now()));
        match self.monitor.as_ref()?.next(timeout) {
            Ok(Some(event)) => {
                self.rule_state.follow(&event);
                self.listed = None;
                match event {
                    Event::Elements { came } => {
                        // An element that has come and gone between two listings is in neither.
                        if !came && std::mem::take(&mut self.has_new_elements) {
                            self.rule_state.doubt_sets();
                        }
                        (self.sets, self.has_new_elements) = (None, self.has_new_elements || came);
                    }
                    Event::Layout => self.flowtable = None,
                    Event::Came(_) | Event::Deleted => self.sets = None,
                    Event::Went(_) | Event::Counter => {}
                }
                return Some(event);
            }
            Ok(None) if deadline.is_none() => {}
            Ok(None) => (self.monitor, self.monitor_started) = (None, None),
            Err(Broken) => {
                self.complain("`nft monitor` has ended or lost events, so the table is polled for now");
                self.monitor = None;
            }
        }
        None
    }

    /// Starts the monitor if it is time to, and says whether it was running already.
    fn ensure_monitor(&mut self) -> bool {
        let was_running = self.monitor.is_some();
        if !was_running && self.monitor_started.is_none_or(|at| at.elapsed() >= MONITOR_RETRY) {
            self.monitor_started = Some(Instant::now());
            // If `nft` cannot be run, the listing that follows says so.
            self.monitor = Monitor::start(&self.target, &self.changed).ok();
        }
        was_running
    }

    /// Logs trouble that may well recur at every reading.
    pub(super) fn complain(&mut self, trouble: impl ToString) {
        const EVERY: Duration = Duration::from_secs(30);
        self.complaints.retain(|_, at| at.elapsed() < EVERY);
        self.complaints.entry(trouble.to_string()).or_insert_with_key(|trouble| {
            warn!(table = %self.target, "{trouble}");
            Instant::now()
        });
    }
}
