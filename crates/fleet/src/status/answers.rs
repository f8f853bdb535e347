//! Follows the answers on any number of topics.

use std::collections::HashSet;
use std::time::Duration;

use flowme_bus::{Bus, Delivered, Result, Selection, Start, Topic};
use flowme_model::TopicName;
use flowme_model::record::Answer;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::shares::ShareReader;

/// A window's answers come within this time of each other, and are shown together.
const GATHER: Duration = Duration::from_millis(30);

pub struct AnswerFeed {
    bus: Bus,
    start: Start,
    /// Whether it stops at what the topics hold when they are opened.
    has_end: bool,
    topics: HashSet<Topic>,
    readers: JoinSet<()>,
    sender: mpsc::Sender<Result<Vec<Delivered>>>,
    receiver: mpsc::Receiver<Result<Vec<Delivered>>>,
    gathered: Vec<Answer>,
    /// When those are to be shown. It outlasts a cancelled wait, or frequent other news would hold them back for good.
    due: Option<Instant>,
    shares: ShareReader,
}

impl AnswerFeed {
    pub fn new(bus: Bus, start: Start) -> Self {
        let (sender, receiver) = mpsc::channel(1);
        let (topics, readers, gathered, due, shares) = Default::default();
        Self { bus, start, has_end: false, topics, readers, sender, receiver, gathered, due, shares }
    }

    /// A feed that ends at the present.
    pub fn up_to_now(self) -> Self {
        Self { has_end: true, ..self }
    }

    /// Adds the common topic, or one that a query chose.
    pub async fn follow(&mut self, chosen: Option<TopicName>) -> Result<()> {
        let topic = Topic::Answers(chosen);
        if !self.topics.contains(&topic) {
            self.bus.ensure(std::slice::from_ref(&topic)).await?;
            let mut subscription = self.bus.subscribe(topic.clone(), Selection::from(self.start.clone())).await?;
            self.topics.insert(topic);
            let (sender, has_end) = (self.sender.clone(), self.has_end);
            self.readers.spawn(async move {
                loop {
                    let records = subscription.next().await;
                    if has_end && subscription.has_caught_up() {
                        // In memory, a subscription that is not read holds the server back.
                        drop(subscription);
                        return drop(sender.send(records).await);
                    }
                    if sender.send(records).await.is_err() {
                        return;
                    }
                }
            });
        }
        Ok(())
    }

    /// Waits for answers, and returns them in order of their windows. Nothing is lost if the wait is cancelled.
    /// There are none only at the end of a feed that has one.
    pub async fn next(&mut self) -> Result<Vec<Answer>> {
        while self.gathered.is_empty() {
            tokio::select! {
                biased;
                records = self.receiver.recv() => self.gather(records)?,
                ended = self.readers.join_next(), if self.has_end => if ended.is_none() && self.receiver.is_empty() {
                    return Ok(Vec::new());
                },
            }
        }
        let deadline = *self.due.get_or_insert_with(|| Instant::now() + GATHER);
        while let Ok(records) = timeout_at(deadline, self.receiver.recv()).await {
            self.gather(records)?;
            if Instant::now() >= deadline {
                break;
            }
        }
        self.gathered.sort_by_key(|answer| answer.end);
        if let Err(error) = self.shares.complete(&self.bus, &mut self.gathered, deadline).await {
            warn!("some switches' shares are left out: {error}");
        }
        self.due = None;
        Ok(std::mem::take(&mut self.gathered))
    }

    fn gather(&mut self, records: Option<Result<Vec<Delivered>>>) -> Result<()> {
        for record in records.transpose()?.into_iter().flatten() {
            match Answer::decode(record.value.as_deref().unwrap_or_default()) {
                Ok(answer) if matches!(self.start, Start::Since(since) if answer.end <= since) => {}
                Ok(answer) => self.gathered.push(answer),
                Err(error) => {
                    warn!(offset = record.offset, "passing over a record that is no answer: {}", error.message)
                }
            }
        }
        Ok(())
    }
}
