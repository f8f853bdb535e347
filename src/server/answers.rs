//! Addresses answers to their topics.

use flowme_model::record::Answer;
use foldhash::HashMap;
use tracing::warn;

use super::queries::Queries;
use crate::bus::{Bus, Record, Topic};
use crate::output::units::counted;

/// Kafka's default limit on a record, less room for a key and a batch's overhead.
const LARGEST_ANSWER: usize = 900_000;
/// How many switches an answer that is too large still names.
const SWITCHES_NAMED: usize = 1000;

pub(super) async fn records(bus: &Bus, queries: &Queries, answers: Vec<Answer>) -> Vec<Record> {
    let mut topics = HashMap::default();
    let mut records = Vec::new();
    for answer in answers {
        if answer.straddling > 0 && answer.start <= answer.since {
            warn!(query = %answer.query, "{} it", counted(answer.straddling, "entry straddles", "entries straddle"));
        }
        let chosen = queries.get(&answer.query).and_then(|query| query.spec.topic.clone());
        if !topics.contains_key(&chosen) {
            topics.insert(chosen.clone(), usable(bus, Topic::Answers(chosen.clone())).await);
        }
        records.push(Record::new(topics[&chosen].clone(), answer.query.to_string(), encode(answer)));
    }
    records
}

/// The topic if it exists or can be created, and otherwise the common one.
async fn usable(bus: &Bus, topic: Topic) -> Topic {
    match bus.ensure(std::slice::from_ref(&topic)).await {
        Ok(()) => topic,
        Err(error) => {
            warn!("answering on the common topic: {error:#}");
            Topic::Answers(None)
        }
    }
}

fn encode(mut answer: Answer) -> Vec<u8> {
    let value = answer.encode();
    if value.len() <= LARGEST_ANSWER {
        return value;
    }
    warn!(query = %answer.query, "the answer is too large for a record, so its lists of switches are cut");
    answer.switches = None;
    answer.missing.truncate(SWITCHES_NAMED);
    answer.suspended.truncate(SWITCHES_NAMED);
    answer.encode()
}
