//! The switches' shares that do not fit into an answer's record. They go to a topic of their own, in the same transaction.

use std::collections::BTreeMap;
use std::time::Duration;

use flowme_bus::{Bus, Record, Result, Start, Subscription, Topic};
use flowme_model::record::Answer;
use flowme_model::{Counts, Moment, QueryName, SwitchName};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

const LIST: &str = "switches";
/// With the longest names and numbers, so many still fit a record.
const SHARES_A_RECORD: usize = 1500;
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// A record of that topic. The field names are public.
#[derive(Serialize, Deserialize)]
struct Shares {
    query: QueryName,
    start: Moment,
    end: Moment,
    switches: BTreeMap<SwitchName, Counts>,
}

/// An answer's record, of at most so many bytes, and the records of the shares that were cut from it.
pub fn answer_records(topic: Topic, answer: Answer, bytes: usize) -> Vec<Record> {
    let (query, start, end) = (answer.query.clone(), answer.start, answer.end);
    let whole = answer.encode();
    if whole.len() <= bytes {
        return vec![Record::new(topic, query.as_str(), whole)];
    }
    let (mut shares, value) = (answer.switches.clone().unwrap_or_default(), answer.encode_within(bytes));
    let kept = Answer::decode(&value).ok().and_then(|cut| cut.switches).unwrap_or_default();
    shares.retain(|switch, share| !share.is_zero() && !kept.contains_key(switch));
    let record = |some: &[(SwitchName, Counts)]| {
        let shares = Shares { query: query.clone(), start, end, switches: some.iter().cloned().collect() };
        Record::new(Topic::Shares, query.as_str(), serde_json::to_vec(&shares).unwrap_or_default())
    };
    Vec::from_iter(shares)
        .chunks(SHARES_A_RECORD)
        .map(record)
        .chain([Record::new(topic, query.as_str(), value)])
        .collect()
}

/// Puts them back. It follows their topic only once an answer has needed it.
#[derive(Default)]
pub(super) struct ShareReader {
    subscription: Option<Subscription>,
    unclaimed: BTreeMap<(Moment, QueryName), BTreeMap<SwitchName, Counts>>,
}

impl ShareReader {
    /// The answers are in order of their windows. One whose shares cannot be had soon after it was `due` stays marked as
    /// cut. Nothing is lost if the wait is cancelled.
    pub(super) async fn complete(&mut self, bus: &Bus, answers: &mut [Answer], due: Instant) -> Result<()> {
        let deadline = due + LONGEST_WAIT;
        for answer in answers.iter_mut().filter(|answer| answer.truncated.iter().any(|list| list == LIST)) {
            let (window, Some(shares)) = (answer.figures().window(), &mut answer.switches) else { continue };
            self.unclaimed.retain(|(end, _), _| *end >= answer.end);
            loop {
                shares.extend(self.unclaimed.remove(&(answer.end, answer.query.clone())).into_iter().flatten());
                if shares.values().copied().sum::<Counts>() == window {
                    break;
                }
                let Ok(read) = timeout_at(deadline, self.read(bus, answer.start)).await else { return Ok(()) };
                read?;
            }
            answer.truncated.retain(|list| list != LIST);
        }
        Ok(())
    }

    async fn read(&mut self, bus: &Bus, since: Moment) -> Result<()> {
        let subscription = match &mut self.subscription {
            Some(subscription) => subscription,
            none => none.insert(bus.subscribe(Topic::Shares, Start::Since(since).into()).await?),
        };
        for record in subscription.next().await? {
            if let Ok(Shares { query, end, switches, .. }) = serde_json::from_slice(&record.value.unwrap_or_default()) {
                self.unclaimed.entry((end, query)).or_default().extend(switches);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use flowme_model::record::{LiveQuery, QueryId, QuerySpec};

    use super::*;
    use crate::status::AnswerFeed;

    fn answer_of_ten_thousand_switches() -> Answer {
        let share = |number| (format!("{number:0>200}").parse().unwrap(), Counts::new(number, 1500 * number));
        let shares: BTreeMap<SwitchName, Counts> = (1..=10_000).map(share).collect();
        let (sum, now) = (shares.values().copied().sum(), Moment::from_millis(1000));
        let query = LiveQuery::new(QueryId::new(1), "q".parse().unwrap(), now, QuerySpec::new("any".parse().unwrap()));
        let mut answer = Answer::new(&query, now, now + LONGEST_WAIT, sum, sum);
        answer.switches = Some(shares);
        answer
    }

    async fn feed_of(records: Vec<Record>) -> AnswerFeed {
        let bus = Bus::in_process();
        let mut feed = AnswerFeed::new(bus.clone(), Start::End);
        feed.follow(None).await.unwrap();
        bus.publish(records).await.unwrap();
        feed
    }

    #[tokio::test]
    async fn no_share_of_ten_thousand_switches_is_lost() {
        let answer = answer_of_ten_thousand_switches();
        let records = answer_records(Topic::Answers(None), answer.clone(), 900_000);
        assert!(records.len() > 1 && records.iter().all(|record| record.value.as_ref().unwrap().len() <= 900_000));
        assert!(feed_of(records).await.next().await.unwrap() == [answer]);
    }

    #[tokio::test]
    async fn an_answer_whose_shares_never_come_is_shown_as_cut_however_often_the_wait_is_cancelled() {
        let mut records = answer_records(Topic::Answers(None), answer_of_ten_thousand_switches(), 900_000);
        records.retain(|record| record.topic != Topic::Shares);
        let mut feed = feed_of(records).await;
        for _ in 0..1000 {
            if let Ok(answers) = tokio::time::timeout(LONGEST_WAIT / 300, feed.next()).await {
                return assert_eq!(answers.unwrap()[0].truncated, [LIST]);
            }
        }
        panic!("the answer is held back");
    }
}
