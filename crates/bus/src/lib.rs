//! The bus: topics of keyed records, on Kafka, in a file or in memory.
//!
//! This crate is internal to FlowME, and may change in any release.

#![allow(missing_docs)]

pub mod briefing;
mod disk;
mod error;
mod journal;
mod kafka;
mod memory;
mod subscription;
mod topic;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use flowme_model::SwitchName;
use flowme_model::record::Offsets;
use tokio_util::sync::CancellationToken;

pub use self::error::{Denied, Error, Result};
pub use self::journal::{Journal, JournalReader};
pub use self::kafka::{ClientSettings, KafkaSettings, TokenSource};
pub use self::subscription::{Delivered, Selection, Start, Subscription};
pub use self::topic::Topic;

/// How long a command that is ending waits for the broker to take its last records.
const TIMEOUT: Duration = Duration::from_secs(5);

const LOCAL_PREFIX: &str = "flowme";

/// A record to publish.
#[derive(Clone, Debug)]
pub struct Record {
    pub topic: Topic,
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    route: Route,
}

/// How a record's partition is chosen.
#[derive(Clone, Debug)]
pub enum Route {
    /// By its key, as Kafka's Java producer does.
    Key,
    /// By its switch, so that all of a switch's records keep their order.
    Switch(SwitchName),
    Partition(i32),
}

impl Record {
    pub fn new(topic: Topic, key: impl Into<Vec<u8>>, value: Vec<u8>) -> Self {
        Self { topic, key: key.into(), value: Some(value), route: Route::Key }
    }

    /// A record that removes its key from a compacted topic.
    pub fn removal(topic: Topic, key: impl Into<Vec<u8>>) -> Self {
        Self { topic, key: key.into(), value: None, route: Route::Key }
    }

    pub fn via(self, route: Route) -> Self {
        Self { route, ..self }
    }
}

/// Publishes in transactions, until another is made for the same prefix.
pub enum SoleWriter {
    Kafka(kafka::Transactions),
    /// No other process shares such a bus.
    Local(Bus),
}

impl SoleWriter {
    /// Publishes all of the records or none. While the broker is away, it waits.
    pub async fn commit(&self, records: Vec<Record>) -> Result<()> {
        match self {
            Self::Kafka(transactions) => transactions.commit(&records).await,
            Self::Local(bus) => bus.publish(records).await,
        }
    }
}

#[derive(Clone)]
pub enum Bus {
    /// With how long a broker may hold a fetch that finds nothing.
    Kafka(Arc<kafka::Kafka>, Duration),
    Disk(Arc<disk::Disk>),
    Memory(Arc<memory::Memory>),
}

impl Bus {
    pub fn in_process() -> Self {
        Self::Memory(Arc::default())
    }

    /// The caller must keep other processes away from the file.
    pub fn in_file(file: &Path) -> Result<Self> {
        Ok(Self::Disk(Arc::new(disk::Disk::open(file)?)))
    }

    /// Connects to Kafka, or says within seconds why it cannot.
    pub async fn connect(settings: KafkaSettings) -> Result<Self> {
        Ok(Self::Kafka(Arc::new(kafka::Kafka::connect(settings).await?), Duration::from_millis(100)))
    }

    /// The same bus, for subscriptions that last. They cost less while idle, and take longer to see that they have
    /// caught up. Records reach them just as soon.
    pub fn patient(&self) -> Self {
        match self {
            Self::Kafka(kafka, _) => Self::Kafka(Arc::clone(kafka), Duration::from_millis(500)),
            Self::Disk(_) | Self::Memory(_) => self.clone(),
        }
    }

    /// A topic's full name.
    pub fn name_of(&self, topic: &Topic) -> String {
        topic.name(self.prefix())
    }

    pub fn prefix(&self) -> &str {
        match self {
            Self::Kafka(kafka, _) => kafka.settings.prefix.as_str(),
            Self::Disk(_) | Self::Memory(_) => LOCAL_PREFIX,
        }
    }

    /// Creates the topics that are missing, and warns of wrong settings on the others.
    pub async fn ensure(&self, topics: &[Topic]) -> Result<()> {
        match self {
            Self::Kafka(kafka, _) => kafka.ensure(topics).await,
            Self::Disk(_) | Self::Memory(_) => Ok(()),
        }
    }

    /// Publishes records in order, and returns once all are safely stored. While the broker is away, it waits.
    pub async fn publish(&self, records: Vec<Record>) -> Result<()> {
        match self {
            Self::Kafka(kafka, _) => kafka.publish(records).await,
            Self::Disk(disk) => disk.publish(records).await,
            Self::Memory(memory) => {
                memory.publish(records).await;
                Ok(())
            }
        }
    }

    /// Publishes one topic's records that are only for information. It gives up on them within seconds.
    pub async fn publish_or_drop(&self, records: Vec<Record>) -> Result<()> {
        match self {
            Self::Kafka(kafka, _) => kafka.publish_or_drop(records).await,
            Self::Disk(_) | Self::Memory(_) => self.publish(records).await,
        }
    }

    /// The partition that takes the records routed by a switch.
    pub fn partition_of(&self, topic: &Topic, switch: &SwitchName) -> i32 {
        match self {
            Self::Kafka(kafka, _) => kafka.partition_of(topic, switch),
            Self::Disk(_) | Self::Memory(_) => 0,
        }
    }

    /// Says so if someone's open transaction has kept readers from the end of a topic for a second.
    pub async fn blockage(&self, topic: &Topic) -> Option<String> {
        let Self::Kafka(kafka, _) = self else { return None };
        let offset = kafka.blocked_at(topic).await.ok()??;
        tokio::time::sleep(Duration::from_secs(1)).await;
        (kafka.blocked_at(topic).await.ok()? == Some(offset)).then(|| {
            format!(
                "another producer has a transaction open at offset {offset} of {}, so later records take effect only \
                 when that ends; `kafka-transactions.sh describe-producers` names it",
                self.name_of(topic)
            )
        })
    }

    /// Publishes for someone who is waiting, and so does not wait long for the broker.
    pub async fn publish_soon(&self, records: Vec<Record>) -> Result<()> {
        let timeout = 2 * TIMEOUT + Duration::from_micros(100) * records.len() as u32;
        tokio::time::timeout(timeout, self.publish(records))
            .await
            .map_err(|_| Error::Outage("the broker did not confirm the change".to_owned()))?
    }

    /// Shuts out the prefix's earlier writer, and drops what it had not committed.
    pub async fn fence(&self) -> Result<SoleWriter> {
        match self {
            Self::Kafka(kafka, _) => kafka::Transactions::fence(Arc::clone(kafka)).await.map(SoleWriter::Kafka),
            Self::Disk(_) | Self::Memory(_) => Ok(SoleWriter::Local(self.clone())),
        }
    }

    /// Follows a topic. One that does not exist is taken for empty.
    pub async fn subscribe(&self, topic: Topic, selection: Selection) -> Result<Subscription> {
        match self {
            Self::Kafka(kafka, wait) => Ok(kafka.subscribe(vec![(topic, selection)], *wait).await?.remove(0)),
            Self::Disk(disk) => disk.subscribe(topic, selection).await,
            Self::Memory(memory) => Ok(memory.subscribe(&topic, selection)),
        }
    }

    /// Follows some topics on one client. All must be read, as each holds the others up, and the first gets any error.
    /// They are only for `next`: rdkafka does not say in which topic a reader has reached the end.
    pub async fn subscribe_together<const N: usize>(
        &self,
        topics: [(Topic, Selection); N],
    ) -> Result<[Subscription; N]> {
        let mut all = Vec::new();
        if let Self::Kafka(kafka, wait) = self {
            all = kafka.subscribe(topics.into(), *wait).await?;
        } else {
            for (topic, selection) in topics {
                all.push(self.subscribe(topic, selection).await?);
            }
        }
        Ok(std::array::from_fn(|_| all.remove(0)))
    }

    /// The offsets that each of a topic's partitions has.
    pub async fn extents(&self, topic: &Topic) -> Result<Vec<Range<i64>>> {
        match self {
            Self::Kafka(kafka, _) => kafka.extents(topic).await,
            Self::Disk(disk) => Ok(Vec::from([disk.extent(topic).await?])),
            Self::Memory(memory) => Ok(Vec::from([memory.extent(topic)])),
        }
    }

    /// Where each of them ends.
    pub async fn ends(&self, topic: &Topic) -> Result<Offsets> {
        Ok((0..).zip(self.extents(topic).await?).map(|(partition, extent)| (partition, extent.end)).collect())
    }

    /// What a topic holds now.
    pub async fn read_all(&self, topic: Topic, selection: Selection) -> Result<Vec<Delivered>> {
        self.subscribe(topic, selection).await?.catch_up().await
    }

    /// The last record of each key that has a value now.
    pub async fn read_live(&self, topic: Topic, selection: Selection) -> Result<BTreeMap<Vec<u8>, Delivered>> {
        let (mut subscription, mut live) = (self.subscribe(topic, selection).await?, BTreeMap::new());
        while let Some(records) = subscription.backlog().await? {
            for record in records {
                let key = record.key.clone().unwrap_or_default();
                if record.value.is_some() {
                    live.insert(key, record)
                } else {
                    live.remove(&key)
                };
            }
        }
        Ok(live)
    }
}

/// Waits for `work` on the bus for as long as it takes, but only briefly once `stop` is cancelled.
pub async fn within_timeout<T, E: From<Error>>(
    stop: &CancellationToken,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    tokio::select! {
        done = work => done,
        () = async { stop.cancelled().await; tokio::time::sleep(TIMEOUT).await } => {
            Err(Error::Outage(format!("the broker did not answer within {} seconds", TIMEOUT.as_secs())).into())
        }
    }
}
