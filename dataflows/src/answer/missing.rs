//! Says in each answer which switches it lacks.

use std::ops::Range;

use flowme_model::record::{Answer, QueryId};
use flowme_model::{Moment, SwitchName};

use super::Report;

/// When a large fleet falls silent, listing every switch for every query would take longer than the window lasts. So
/// a window's answers share this many names of silent switches, but for the first, which has them all.
const MAX_NAMES: usize = 200_000;
const MIN_NAMES: usize = 20;

/// The switches that some of a window's answers lack.
pub(super) struct Missing<'a> {
    end: Moment,
    /// Those that have neither reported up to the window's end nor stopped within it.
    silent: Vec<&'a SwitchName>,
    /// Those that have, but may not be counting every query.
    partial: Vec<(&'a SwitchName, &'a Report)>,
    /// How many of the silent ones the next answer may list, and how many any after it.
    room: (usize, usize),
}

impl<'a> Missing<'a> {
    /// Takes the switches in order, each with its last report, and the queries in order of arrival.
    pub(super) fn during(
        Range { start, end }: Range<Moment>,
        switches: impl Iterator<Item = (&'a SwitchName, Option<&'a Report>)>,
        queries: &[QueryId],
    ) -> Self {
        let (mut silent, mut partial) = (Vec::new(), Vec::new());
        let has_all = |report: &Report| {
            report.counts_up_to >= queries.last().copied() && report.skipped.is_empty() && report.starts.is_empty()
        };
        for (switch, report) in switches {
            match report.filter(|report| report.through >= if report.is_last { start } else { end }) {
                None => silent.push(switch),
                Some(report) if !has_all(report) => partial.push((switch, report)),
                Some(_) => {}
            }
        }
        Self { end, silent, partial, room: (usize::MAX, (MAX_NAMES / queries.len().max(1)).max(MIN_NAMES)) }
    }

    pub(super) fn list_in(&mut self, answer: &mut Answer, query: QueryId) {
        let listed = std::mem::replace(&mut self.room.0, self.room.1).min(self.silent.len());
        answer.missing.extend(self.silent[..listed].iter().copied().cloned());
        for &(switch, report) in &self.partial {
            if let Some(is_full) = report.omits_until(query, self.end) {
                answer.missing.push(switch.clone());
                answer.suspended.extend(is_full.then(|| switch.clone()));
            }
        }
        if listed > 0 && listed < answer.missing.len() {
            answer.missing.sort();
        }
        answer.missing_count = answer.missing.len() + self.silent.len() - listed;
        answer.complete = answer.missing_count == 0;
        answer.truncated.extend((listed < self.silent.len()).then(|| "missing".to_owned()));
    }
}

#[test]
fn a_silent_fleet_is_counted_in_every_answer_and_listed_whole_in_one() {
    use flowme_model::Counts;
    use flowme_model::record::{LiveQuery, QuerySpec};

    let switches = Vec::from_iter((0..3000).map(|number| format!("s{number:04}").parse().unwrap()));
    let (queries, end) = (Vec::from_iter((0..100).map(QueryId::new)), Moment::from_millis(1000));
    let mut missing = Missing::during(end..end, switches.iter().map(|switch| (switch, None)), &queries);
    let live = LiveQuery::new(queries[0], "all".parse().unwrap(), end, QuerySpec::new("any".parse().unwrap()));
    for (listed, truncated) in [(3000, 0), (2000, 1), (2000, 1)] {
        let mut answer = Answer::new(&live, end, end, Counts::ZERO, Counts::ZERO);
        missing.list_in(&mut answer, live.id);
        assert_eq!(answer.missing, switches[..listed]);
        assert_eq!((answer.missing_count, answer.complete, answer.truncated.len()), (3000, false, truncated));
    }
}
