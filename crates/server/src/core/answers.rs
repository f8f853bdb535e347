//! Addresses answers to their topics, and hands them to the history.

use flowme_bus::{Record, Topic};
use flowme_common::units::counted;
use flowme_fleet::history::Recorder;
use flowme_fleet::ingest::Queries;
use flowme_fleet::status::answer_records;
use flowme_model::record::{Answer, Totals};
use tracing::warn;

/// Kafka's default limit on a record, less room for a key and a batch's overhead.
const MAX_ANSWER_BYTES: usize = 900_000;
/// The most names of missing switches in all of a step's answers, and the fewest that one is cut to.
const MAX_NAMES: usize = 200_000;
const MIN_NAMES: usize = 20;

pub(super) fn records(queries: &Queries, answers: Vec<Answer>) -> impl Iterator<Item = Record> {
    let names = (MAX_NAMES / answers.len().max(1)).max(MIN_NAMES);
    answers.into_iter().flat_map(move |mut answer| {
        if answer.straddling > 0 && answer.start <= answer.since {
            warn!(query = %answer.query, "{} it", counted(answer.straddling, "entry straddles", "entries straddle"));
        }
        for (list, name) in [(&mut answer.missing, "missing"), (&mut answer.suspended, "suspended")] {
            if list.len() > names && !answer.truncated.iter().any(|cut| cut == name) {
                answer.truncated.push(name.to_owned());
            }
            list.truncate(names);
        }
        let topic = Topic::Answers(queries.get(&answer.query).and_then(|query| query.spec.topic.clone()));
        answer_records(topic, answer, MAX_ANSWER_BYTES)
    })
}

/// Records a step's windows in order. Only the totals tell of a window that had no query.
pub(super) fn record(recorder: &mut Recorder, queries: &Queries, answers: &[Answer], totals: &[Totals]) {
    let mut all = Vec::from_iter(answers.iter().filter_map(|answer| Some((queries.get(&answer.query)?, answer))));
    all.sort_by_key(|(query, answer)| (answer.end, query.id));
    for window in all.chunk_by(|a, b| a.1.end == b.1.end) {
        recorder.record(window[0].1.start..window[0].1.end, window);
    }
    totals.last().into_iter().for_each(|totals| recorder.pass_to(totals.end));
}
