//! The bus on Kafka.

mod client;
mod consumer;
mod offsets;
mod rights;
mod topics;
mod transactions;

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use flowme_model::SwitchName;
use foldhash::HashMap;
use rdkafka::error::KafkaError;
use rdkafka::metadata::Metadata;
use rdkafka::producer::{FutureProducer, FutureRecord, Producer};
use rdkafka::types::RDKafkaErrorCode;

pub(crate) use self::client::KafkaSettings;
use self::client::Observer;
use self::rights::{Denied, cannot_write};
pub(crate) use self::transactions::Transactions;
use super::{Outage, Record, Route, Topic};

/// How long a request may take. It leaves room to say within ten seconds that no broker is in reach.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(6);

pub(crate) struct Kafka {
    settings: KafkaSettings,
    observer: Observer,
    /// Asks about topics. The producer cannot: it stops for good if its user may write to none.
    scout: FutureProducer<Observer>,
    producer: FutureProducer<Observer>,
    cluster: Mutex<Cluster>,
    /// The topics that have been created or checked.
    ensured: tokio::sync::Mutex<HashSet<Topic>>,
}

/// What the brokers last said of themselves.
#[derive(Default)]
struct Cluster {
    brokers: usize,
    partitions: HashMap<String, i32>,
}

impl Kafka {
    pub(super) async fn connect(settings: KafkaSettings) -> Result<Self> {
        let observer = Observer::default();
        let (scout, producer) = (settings.scout(&observer)?, settings.producer(&observer)?);
        let kafka = Self {
            settings,
            observer,
            scout,
            producer,
            cluster: Mutex::default(),
            ensured: tokio::sync::Mutex::default(),
        };
        kafka.refresh().await?;
        kafka.observer.start_warning();
        Ok(kafka)
    }

    pub(super) fn name_of(&self, topic: &Topic) -> String {
        topic.name(self.settings.prefix.as_str())
    }

    pub(super) async fn publish(&self, records: Vec<Record>) -> Result<()> {
        self.publish_with(&self.producer, &records).await
    }

    async fn publish_with(&self, producer: &FutureProducer<Observer>, records: &[Record]) -> Result<()> {
        let failure = |topic: &str, error| cannot_write(topic, error, producer.client().fatal_error());
        let mut deliveries = Vec::with_capacity(records.len());
        for run in records.chunk_by(|a, b| a.topic == b.topic) {
            let topic: Arc<str> = self.name_of(&run[0].topic).into();
            let partitions = self.partitions(&topic);
            for record in run {
                let mut next = FutureRecord::<[u8], [u8]>::to(&topic).key(&record.key);
                next.payload = record.value.as_deref();
                next.partition = match &record.route {
                    Route::Key => None,
                    Route::Switch(switch) => Some(partition_of(switch, partitions)),
                    Route::Partition(partition) => Some(*partition),
                };
                let delivery = loop {
                    match producer.send_result(next) {
                        Ok(delivery) => break delivery,
                        Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), refused)) => next = refused,
                        Err((error, _)) => return Err(failure(&topic, error)),
                    }
                    tokio::time::sleep(Duration::from_millis(5)).await;
                };
                deliveries.push((Arc::clone(&topic), delivery));
            }
        }
        for (topic, delivery) in deliveries {
            delivery.await?.map_err(|(error, _)| failure(&topic, error))?;
        }
        Ok(())
    }

    /// The number of a topic's partitions: none if it does not exist.
    fn partitions(&self, topic: &str) -> i32 {
        self.cluster().partitions.get(topic).copied().unwrap_or(0)
    }

    fn cluster(&self) -> std::sync::MutexGuard<'_, Cluster> {
        self.cluster.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks about all topics. The broker leaves out those that this user may not describe.
    async fn refresh(&self) -> Result<()> {
        let metadata = self.metadata(None).await?;
        let ready = metadata.topics().iter().filter(|topic| topic.error().is_none());
        let partitions = ready.map(|topic| (topic.name().to_owned(), topic.partitions().len() as i32)).collect();
        *self.cluster() = Cluster { brokers: metadata.brokers().len(), partitions };
        Ok(())
    }

    /// The number of a topic's partitions: none if it does not exist, and `denied` if it is hidden from this user.
    async fn look_up(&self, name: &str, denied: fn(String) -> Denied) -> Result<i32> {
        if let known @ 1.. = self.partitions(name) {
            return Ok(known);
        }
        let metadata = self.metadata(Some(name.to_owned())).await?;
        let topic = metadata.topics().first().ok_or_else(|| Outage(format!("the broker says nothing of {name}")))?;
        match topic.error().map(RDKafkaErrorCode::from) {
            None => {
                let count = topic.partitions().len() as i32;
                self.cluster().partitions.insert(name.to_owned(), count);
                Ok(count)
            }
            Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(0),
            Some(RDKafkaErrorCode::TopicAuthorizationFailed) => Err(denied(name.to_owned()).into()),
            Some(code) => Err(Outage(format!("cannot look up the topic {name}: {code}")).into()),
        }
    }

    async fn metadata(&self, topic: Option<String>) -> Result<Metadata> {
        let scout = self.scout.clone();
        let fetch = move || scout.client().fetch_metadata(topic.as_deref(), REQUEST_TIMEOUT);
        let fetched = tokio::task::spawn_blocking(fetch).await?;
        Ok(fetched.map_err(|error| Outage(self.observer.explain(&self.settings.brokers, &error)))?)
    }
}

pub(super) fn is_uncreatable(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Denied::Create(_)))
}

pub(super) fn is_passing(error: &anyhow::Error) -> bool {
    matches!(
        error.downcast_ref(),
        Some(KafkaError::MetadataFetch(_) | KafkaError::AdminOp(RDKafkaErrorCode::OperationTimedOut))
    )
}

/// The partition of a switch's records. Agents and servers of all releases must agree on it.
fn partition_of(switch: &SwitchName, partitions: i32) -> i32 {
    (xxhash_rust::xxh3::xxh3_64(switch.as_str().as_bytes()) % partitions.max(1) as u64) as i32
}
