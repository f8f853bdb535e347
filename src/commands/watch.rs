//! `flowme watch`

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use flowme_model::record::{Answer, Offsets, decode_query};
use flowme_model::{QueryName, TopicName};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::args::KafkaArgs;
use super::runtime;
use crate::bus::{Bus, Delivered, Selection, Start, Topic};
use crate::output::{self, print_answers};
use crate::server::StoredFleet;

/// A window's answers come within this time of each other, and are shown together.
const GATHER: Duration = Duration::from_millis(30);

/// Subscribe to answers
#[derive(Args)]
#[command(after_help = "Example: flowme watch web dns --brokers kafka:9092 --json")]
pub(super) struct Watch {
    /// The queries to show; all, if none is named
    #[arg(value_name = "NAME")]
    names: Vec<QueryName>,
    /// Start with the oldest answers that Kafka still has, and not with the next
    #[arg(long)]
    from_beginning: bool,
    /// End after so many windows
    #[arg(long, value_name = "N")]
    windows: Option<NonZeroUsize>,
    #[command(flatten)]
    kafka: KafkaArgs,
}

impl Watch {
    pub(super) fn execute(self, as_json: bool) -> Result<()> {
        runtime::until_stopped(async |stop| stop.run_until_cancelled(self.watch(as_json)).await.unwrap_or(Ok(())))
    }

    async fn watch(&self, as_json: bool) -> Result<()> {
        let bus = self.kafka.connect().await?;
        let is_wanted = |name: &QueryName| self.names.is_empty() || self.names.contains(name);
        bus.ensure(&[Topic::Queries]).await?;
        let mut feed =
            AnswerFeed::new(bus.clone(), if self.from_beginning { Start::At(Offsets::new()) } else { Start::End });
        feed.follow(None).await?;

        // A query may choose a topic of its own at any time.
        let mut changes = bus.subscribe(Topic::Queries, Start::End.into()).await?;
        let live = StoredFleet::load_queries(&bus).await?;
        for name in self.names.iter().filter(|name| live.iter().all(|query| query.name != **name)) {
            output::warning(format_args!("there is no query named {name} yet"));
        }
        let mut chosen: Vec<_> = live.into_iter().map(|query| (query.name, Some(query.spec))).collect();

        let mut ends = HashSet::new();
        while self.windows.is_none_or(|most| ends.len() < most.get()) {
            for (_, spec) in chosen.drain(..).filter(|query| is_wanted(&query.0)) {
                feed.follow(spec.and_then(|spec| spec.topic)).await?;
            }
            tokio::select! {
                records = changes.next() => {
                    chosen.extend(records?.iter().filter_map(|record| decode_query(record.key.as_deref(), record.value.as_deref()).ok()));
                }
                answers = feed.next() => {
                    let mut answers = answers?;
                    answers.retain(|answer| is_wanted(&answer.query));
                    if let Some(most) = self.windows {
                        answers.retain(|answer| ends.contains(&answer.end) || ends.len() < most.get() && ends.insert(answer.end));
                    }
                    print_answers(&answers, as_json)?;
                }
            }
        }
        Ok(())
    }
}

/// The answers on any number of topics.
pub(super) struct AnswerFeed {
    bus: Bus,
    start: Start,
    topics: HashSet<Topic>,
    readers: JoinSet<()>,
    sender: mpsc::Sender<Result<Vec<Delivered>>>,
    receiver: mpsc::Receiver<Result<Vec<Delivered>>>,
    gathered: Vec<Answer>,
}

impl AnswerFeed {
    pub(super) fn new(bus: Bus, start: Start) -> Self {
        let (sender, receiver) = mpsc::channel(1);
        Self { bus, start, topics: HashSet::new(), readers: JoinSet::new(), sender, receiver, gathered: Vec::new() }
    }

    /// Adds the common topic, or one that a query chose.
    pub(super) async fn follow(&mut self, chosen: Option<TopicName>) -> Result<()> {
        let topic = Topic::Answers(chosen);
        if self.topics.insert(topic.clone()) {
            self.bus.ensure(std::slice::from_ref(&topic)).await?;
            let mut subscription = self.bus.subscribe(topic, Selection::from(self.start.clone())).await?;
            let sender = self.sender.clone();
            self.readers.spawn(async move { while sender.send(subscription.next().await).await.is_ok() {} });
        }
        Ok(())
    }

    /// Waits for answers, and returns them in order of their windows. Nothing is lost if the wait is cancelled.
    pub(super) async fn next(&mut self) -> Result<Vec<Answer>> {
        while self.gathered.is_empty() {
            let records = self.receiver.recv().await;
            self.gather(records)?;
        }
        let deadline = Instant::now() + GATHER;
        while let Ok(records) = timeout_at(deadline, self.receiver.recv()).await {
            self.gather(records)?;
            if Instant::now() >= deadline {
                break;
            }
        }
        self.gathered.sort_by_key(|answer| answer.end);
        Ok(std::mem::take(&mut self.gathered))
    }

    fn gather(&mut self, records: Option<Result<Vec<Delivered>>>) -> Result<()> {
        for record in records.transpose()?.into_iter().flatten() {
            match Answer::decode(record.value.as_deref().unwrap_or_default()) {
                Ok(answer) => self.gathered.push(answer),
                Err(error) => {
                    warn!(offset = record.offset, "passing over a record that is no answer: {}", error.message)
                }
            }
        }
        Ok(())
    }
}
