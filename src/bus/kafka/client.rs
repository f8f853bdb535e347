//! How Kafka clients are set up, and what becomes of their complaints.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use flowme_model::TopicName;
use rdkafka::admin::AdminClient;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use rdkafka::error::KafkaError;
use rdkafka::producer::FutureProducer;
use rdkafka::types::RDKafkaErrorCode;
use rdkafka::{ClientConfig, ClientContext};
use tracing::{debug, warn};

use crate::failure::bad_input;

/// The least time between two warnings about the connection.
const QUIET: Duration = Duration::from_secs(10);

const PRODUCING: &[(&str, &str)] = &[
    ("enable.idempotence", "true"),
    // Java's way to hash keys, so that a key written by both keeps to one partition.
    ("partitioner", "murmur2_random"),
    ("queue.buffering.max.kbytes", "65536"),
    ("linger.ms", "1"),
    ("compression.type", "lz4"),
];

pub(crate) struct KafkaSettings {
    pub(crate) brokers: String,
    pub(crate) prefix: TopicName,
    /// For the topics that are spread by switch, when they are created.
    pub(crate) partitions: i32,
    /// The user's settings for librdkafka. They may hold secrets.
    pub(crate) overrides: Vec<(String, String)>,
}

impl KafkaSettings {
    pub(super) fn producer(&self, observer: &Observer) -> Result<FutureProducer<Observer>> {
        // Never give up on a record: a later one would then overtake it.
        self.client(&[PRODUCING, &[("message.timeout.ms", "0")]].concat(), observer)
    }

    pub(super) fn transactional_producer(&self, id: &str, observer: &Observer) -> Result<FutureProducer<Observer>> {
        self.client(&[PRODUCING, &[("transactional.id", id), ("retry.backoff.ms", "20")]].concat(), observer)
    }

    pub(super) fn consumer(&self, observer: &Observer) -> Result<BaseConsumer<Observer>> {
        let defaults = [
            // Partitions are assigned by hand and offsets never committed, but librdkafka wants a group all the same.
            ("group.id", self.prefix.as_str()),
            ("enable.auto.commit", "false"),
            ("enable.partition.eof", "true"),
            ("auto.offset.reset", "earliest"),
            ("queued.max.messages.kbytes", "16384"),
            ("fetch.wait.max.ms", "100"),
            ("fetch.queue.backoff.ms", "10"),
        ];
        self.client(&defaults, observer)
    }

    pub(super) fn admin(&self, observer: &Observer) -> Result<AdminClient<Observer>> {
        self.client(&[], observer)
    }

    fn client<C: FromClientConfigAndContext<Observer>>(
        &self,
        defaults: &[(&str, &str)],
        observer: &Observer,
    ) -> Result<C> {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", &self.brokers)
            .set("client.id", "flowme")
            .set("allow.auto.create.topics", "false");
        config.set("socket.nagle.disable", "true").set("reconnect.backoff.max.ms", "2000");
        // A connection that has gone dead is otherwise given a minute.
        config.set("socket.timeout.ms", "10000");
        let overrides = self.overrides.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        for (key, value) in defaults.iter().copied().chain(overrides) {
            config.set(key, value);
        }
        config.set_log_level(RDKafkaLogLevel::Warning).create_with_context(observer.clone()).map_err(
            |error| match error {
                // The error's own text would show the value.
                KafkaError::ClientConfig(_, cause, key, value) if !value.is_empty() => bad_input(format!(
                    "the Kafka setting `{key}` is refused: {}",
                    cause.replace(&format!("\"{value}\""), "given")
                )),
                error => bad_input(format!("the Kafka settings are refused: {error}")),
            },
        )
    }
}

/// Hears from all of a bus's clients. It keeps the last error, to explain a failure to connect.
#[derive(Clone, Default)]
pub(super) struct Observer(Arc<Mutex<Observed>>);

#[derive(Default)]
struct Observed {
    last_error: Option<String>,
    /// When the next warning may be logged. None are while connecting, as a failure then is reported whole.
    warn_from: Option<Instant>,
}

impl Observer {
    pub(super) fn last_error(&self) -> Option<String> {
        self.observed().last_error.clone()
    }

    pub(super) fn start_warning(&self) {
        self.observed().warn_from = Some(Instant::now());
    }

    fn observed(&self) -> MutexGuard<'_, Observed> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ClientContext for Observer {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        debug!(facility, "{message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // The first only sums up errors that have been reported, and the second is no error.
        if matches!(error.rdkafka_error_code(), Some(RDKafkaErrorCode::AllBrokersDown | RDKafkaErrorCode::PartitionEOF))
        {
            return;
        }
        let mut observed = self.observed();
        observed.last_error = Some(reason.to_owned());
        if observed.warn_from.is_some_and(|from| from <= Instant::now()) {
            observed.warn_from = Some(Instant::now() + QUIET);
            warn!("trouble with Kafka, still trying: {reason}");
        }
    }
}

impl ConsumerContext for Observer {}
