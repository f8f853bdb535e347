//! The operator that closes windows. It runs on one worker, and sees only sums.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use differential_dataflow::AsCollection;
use flowme_model::record::{Answer, LiveQuery, QueryId, Total, Totals};
use flowme_model::{Caveats, Counts, GroupKey, Moment, SwitchName};
use serde::{Deserialize, Serialize};
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Concat, Concatenate, Exchange};

use super::doubts::Doubts;
use super::groups::{self, Closed, Difference, GroupChange, Pending};
use super::missing::Missing;
use super::shares::{adopt, advance, advance_by_switch};
use super::{Credit, Event, Growth, Report, Windowing};
use crate::catalog::Catalog;
use crate::operator::{events, stepwise, updates};
use crate::{Collection, Events};

/// If the clock is behind the last answer by no more than this, it is waited for. Otherwise windows go back with it.
pub const MAX_CLOCK_WAIT: Duration = Duration::from_secs(60);

pub(super) struct Fleet<'scope> {
    pub(super) queries: Collection<'scope, LiveQuery>,
    pub(super) switches: Collection<'scope, SwitchName>,
    pub(super) straddling: Collection<'scope, QueryId>,
    pub(super) provisional: Collection<'scope, (QueryId, Caveats)>,
    pub(super) caveats: Collection<'scope, (QueryId, Caveats)>,
}

pub(super) fn close<'scope>(
    incoming: Events<'scope, Event>,
    growth: Collection<'scope, Credit, Growth>,
    groups: Events<'scope, GroupChange>,
    reports: Events<'scope, Report>,
    fleet: Fleet<'scope>,
    windowing: Windowing,
) -> (Events<'scope, Answer>, Events<'scope, Totals>) {
    let inputs = growth.scope().concatenate([
        incoming.map(Input::Event),
        updates(growth).map(|(credit, growth)| Input::Growth(credit, growth)),
        groups.map(Input::Group),
        reports.map(Input::Report),
        updates(fleet.queries.clone()).map(|(query, n)| Input::Query(query, n)),
        updates(fleet.switches).map(|(switch, n)| Input::Switch(switch, n)),
        updates(fleet.straddling).map(|(query, n)| Input::Straddling(query, n)),
        updates(fleet.provisional).map(|((query, caveats), n)| Input::Provisional(query, caveats, n)),
        updates(fleet.caveats).map(|((query, caveats), n)| Input::Caveats(query, caveats, n)),
    ]);
    let mut windows = Windows::default();
    let outputs =
        stepwise(inputs.exchange(|_| 0), "Windows", move |inputs, outputs| windows.step(inputs, windowing, outputs));
    let answers = events(&outputs, |output| if let Output::Answers(all) = output { Some(all) } else { None });
    let closed = events(&outputs, |output| if let Output::Closed(closed) = output { Some(closed) } else { None });
    let totals = events(&outputs, |output| if let Output::Totals(totals) = output { Some(totals) } else { None });
    let released = outputs.flat_map(|(output, step)| {
        let changes = if let Output::Released(changes) = output { Rc::unwrap_or_clone(changes) } else { Vec::new() };
        changes.into_iter().map(move |(group, difference)| (group, step, difference))
    });
    let top = groups::largest(released.as_collection(), fleet.queries);
    let (with_groups, totals) = groups::list(closed, totals.map(Rc::unwrap_or_clone), top);
    (answers.flat_map(Rc::unwrap_or_clone).concat(with_groups), totals)
}

#[derive(Clone, Serialize, Deserialize)]
enum Input {
    Event(Event),
    Growth(Credit, Growth),
    Group(GroupChange),
    Report(Report),
    Query(LiveQuery, isize),
    Switch(SwitchName, isize),
    Straddling(QueryId, isize),
    Provisional(QueryId, Caveats, isize),
    Caveats(QueryId, Caveats, isize),
}

/// Every consumer of the outputs gets a copy of each.
#[derive(Clone)]
enum Output {
    /// A window's answers to the queries without a breakdown.
    Answers(Rc<Vec<Answer>>),
    Closed(Rc<Closed>),
    Released(Rc<Vec<((QueryId, GroupKey), Difference)>>),
    Totals(Rc<Totals>),
}

#[derive(Default)]
struct Windows {
    catalog: Catalog,
    switches: BTreeSet<SwitchName>,
    reports: BTreeMap<SwitchName, Report>,
    doubts: Doubts,
    now: Option<Moment>,
    /// When readings were found to have expired, until a window has said so.
    expiries: Vec<Moment>,
    /// Growth that waits for its window to close.
    pending: BTreeMap<Moment, Vec<(Credit, Growth)>>,
    /// The sums of all other growth. After a restart they can be behind what was published, until readings catch up.
    credited: BTreeMap<QueryId, Total>,
    groups: Pending,
    /// Its end is the start of the open window.
    published: Option<Totals>,
}

impl Windows {
    fn step(&mut self, inputs: Vec<Input>, windowing: Windowing, outputs: &mut Vec<Output>) {
        let mut queries = Vec::new();
        for input in inputs {
            match input {
                Input::Query(query, n) => queries.push((query, n)),
                Input::Switch(switch, 1..) => drop(self.switches.insert(switch)),
                Input::Switch(switch, _) => drop(self.switches.remove(&switch)),
                Input::Report(report) => self.take_report(report),
                Input::Straddling(query, n) => self.doubts.raise(query, Caveats::STRADDLING, n),
                Input::Provisional(query, caveats, n) => self.doubts.mark_provisional(query, caveats, n),
                Input::Caveats(query, caveats, n) => self.doubts.raise(query, caveats, n),
                Input::Growth(credit, growth) => self.pending.entry(credit.window).or_default().push((credit, growth)),
                Input::Group(change) => self.groups.add(change),
                Input::Event(Event::Tick(now)) => self.now = Some(now),
                Input::Event(Event::ReadingsExpired(before)) => self.expiries.push(before),
                Input::Event(Event::ResumeTotals(totals)) => self.published = Some(totals),
                Input::Event(_) => {}
            }
        }
        self.doubts.end_step();
        let has_removals = queries.iter().any(|(_, change)| *change < 0);
        self.catalog.apply(queries);

        // No window closes while the server catches up. Those that are this old will all be one.
        let newest = self.pending.last_key_value().map_or(Moment::default(), |newest| *newest.0);
        if self.now.is_none() {
            let oldest = newest - windowing.horizon() - 2 * windowing.tolerance();
            self.credit_through(oldest);
            if has_removals {
                self.forget_past(oldest);
            }
        }
        self.now.into_iter().for_each(|now| self.close_due(now, windowing, outputs));
        let released = self.groups.take_released();
        outputs.extend((!released.is_empty()).then(|| Output::Released(Rc::new(released))));
    }

    fn take_report(&mut self, mut report: Report) {
        // A switch that stopped before this server started may well be starting with it.
        report.is_last &= self.now.is_some();
        report.starts.extend(self.reports.remove(&report.switch).into_iter().flat_map(|old| old.starts));
        self.reports.insert(report.switch.clone(), report);
    }

    fn close_due(&mut self, now: Moment, windowing: Windowing, outputs: &mut Vec<Output>) {
        let mut published = self.published.take().unwrap_or_else(|| {
            let mut first = Totals::default();
            first.end = now.floor(windowing.interval);
            first
        });
        if published.end > now + MAX_CLOCK_WAIT {
            published.end = now.floor(windowing.interval);
            self.go_back_to(now);
        }
        let start = published.end;
        while let Some(end) = self.end_of_window_due(published.end, now, windowing) {
            self.close(&mut published, end, outputs);
        }
        if published.end != start {
            outputs.push(Output::Totals(Rc::new(published.clone())));
        }
        self.published = Some(published);
    }

    /// Follows a clock that has been set back.
    fn go_back_to(&mut self, now: Moment) {
        self.credit_through(Moment::from_millis(u64::MAX));
        for report in self.reports.values_mut() {
            report.through = report.through.min(now);
            report.starts.iter_mut().for_each(|start| start.1 = start.1.min(now));
        }
    }

    /// The end of the window that opened at `start`, if it is time to close it.
    fn end_of_window_due(&self, start: Moment, now: Moment, windowing: Windowing) -> Option<Moment> {
        let Windowing { interval, grace } = windowing;
        if now.since(start) > windowing.horizon() {
            return Some((now - grace).floor(interval));
        }
        let end = start.next_boundary(interval);
        // A switch that has been silent for longer than a window and its grace is not waited for. One that has just
        // stopped is, as it may have started again.
        let is_awaited = |report: &Report| report.through < end && report.through + interval + grace >= end;
        let is_waiting = || self.switches.iter().filter_map(|switch| self.reports.get(switch)).any(is_awaited);
        (now >= end + grace || now >= end && !is_waiting()).then_some(end)
    }

    fn close(&mut self, published: &mut Totals, end: Moment, outputs: &mut Vec<Output>) {
        self.credit_through(published.end);
        for (query, total) in published.queries.iter_mut().filter(|(query, _)| self.is_by_switch(**query)) {
            self.credited.get(query).into_iter().for_each(|credited| adopt(total, credited));
        }
        let late_part = |(query, credited): (&QueryId, &Total)| {
            let late = credited.counts.since(published.queries.get(query)?.counts);
            (!late.is_zero()).then_some((*query, late))
        };
        let late = BTreeMap::from_iter(self.credited.iter().filter_map(late_part));
        self.credit_through(end);
        self.forget_past(end);
        published.queries.retain(|query, _| self.catalog.get(*query).is_some());

        let queries = Vec::from_iter(self.catalog.in_order().map(|query| query.1));
        let reports = self.switches.iter().map(|switch| (switch, self.reports.get(switch)));
        let mut missing = Missing::during(published.end..end, reports, &queries);

        let (nothing, mut answers) = (Total::default(), Vec::new());
        for query in self.catalog.in_order().filter_map(|(slot, _)| self.catalog.at(slot)) {
            // A query can be from the future, if the clock has been set back since it came.
            if query.since >= end && Some(query.since) <= self.now && !published.queries.contains_key(&query.id) {
                continue;
            }
            let credited = self.credited.get(&query.id).unwrap_or(&nothing);
            let total = published.queries.entry(query.id).or_default();
            let (window, shares) = if query.spec.by_switch {
                advance_by_switch(total, credited)
            } else {
                total.switches.clear();
                (advance(&mut total.counts, credited.counts), None)
            };
            total.expiries += self.expiries.iter().filter(|&&before| query.since < before).count() as u64;
            total.gaps = total.gaps.max(credited.gaps);

            let mut answer = Answer::new(query, published.end, end, window, total.counts);
            answer.gaps = total.gaps.saturating_add(total.expiries);
            answer.late = late.get(&query.id).copied();
            answer.straddling = self.doubts.straddling(query.id);
            missing.list_in(&mut answer, query.id);
            let is_counted = answer.missing_count < self.switches.len() || !window.is_zero();
            total.caveats |= credited.caveats | self.doubts.lasting(query.id).when(is_counted);
            answer.caveats = total.caveats | self.doubts.present(query.id);
            answer.exact = answer.complete && answer.gaps == 0 && answer.caveats.is_empty();

            let idle = self.switches.iter().map(|switch| (switch.clone(), Counts::ZERO));
            answer.switches = shares.map(|shares| idle.chain(shares).collect());
            answer.truncated.extend((query.spec.by_switch && answer.switches.is_none()).then(|| "switches".to_owned()));
            if query.spec.query.breakdown().is_some() {
                let resumed = std::mem::take(&mut total.groups);
                outputs.push(Output::Closed(Rc::new(self.groups.close(query, answer, resumed))));
            } else {
                answers.push(answer);
            }
        }
        outputs.push(Output::Answers(Rc::new(answers)));
        self.doubts.end_window();
        self.expiries.clear();
        published.end = end;
    }

    fn forget_past(&mut self, end: Moment) {
        self.reports.values_mut().for_each(|report| report.starts.retain(|start| start.1 > end));
        let is_live = |query: &QueryId| self.catalog.get(*query).is_some();
        self.credited.retain(|query, _| is_live(query));
        self.groups.keep_only(is_live);
    }

    fn is_by_switch(&self, query: QueryId) -> bool {
        self.catalog.get(query).is_some_and(|live| live.spec.by_switch)
    }

    fn credit_through(&mut self, end: Moment) {
        self.groups.release_through(end);
        while let Some(window) = self.pending.first_entry().filter(|window| *window.key() <= end) {
            for (credit, growth) in window.remove() {
                let total = self.credited.entry(credit.query).or_default();
                match credit.switch {
                    Some(switch) => *total.switches.entry(switch).or_default() += growth.counts,
                    None => {
                        total.counts += growth.counts;
                        total.gaps = total.gaps.saturating_add(growth.gaps);
                        total.caveats |= growth.caveats;
                    }
                }
            }
        }
    }
}

#[test]
fn catching_up_takes_no_memory_for_each_missed_window() {
    let (mut windows, second) = (Windows::default(), Duration::from_secs(1));
    let windowing = Windowing::new(second, second);
    let now = Moment::from_millis(10_000_000);
    for missed in (0..6000).rev() {
        let credit = Credit { window: now - second * missed, query: QueryId::new(1), switch: None };
        let growth = Growth { counts: Counts::new(1, 100), ..Growth::default() };
        windows.step(vec![Input::Growth(credit, growth)], windowing, &mut Vec::new());
    }
    let waiting = windows.pending.values().flatten().count() as u64;
    assert!(waiting < 100 && waiting + windows.credited[&QueryId::new(1)].counts.packets == 6000, "{waiting}");
    assert_eq!(windowing.first_open_after(now - second * 100, now), windowing.first_open_after(now - second * 99, now));
}
