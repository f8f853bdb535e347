//! The one writer of a prefix's totals and answers. Kafka shuts out the one before it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::Producer as _;
use rdkafka::types::RDKafkaErrorCode;
use tracing::warn;

use super::producer::Producer;
use super::rights::{Denied, is_denial};
use super::{Kafka, REQUEST_TIMEOUT};
use crate::bus::{Fenced, Record};

const RETRY_AFTER: Duration = Duration::from_millis(200);

pub(crate) struct Transactions {
    kafka: Arc<Kafka>,
    producer: Producer,
    id: String,
}

impl Transactions {
    pub(in crate::bus) async fn fence(kafka: Arc<Kafka>) -> Result<Self> {
        let id = format!("{}.server", kafka.settings.prefix);
        let transactions = Self { producer: kafka.settings.transactional_producer(&id, &kafka.observer)?, kafka, id };
        let begun = transactions.persist(|producer| producer.init_transactions(REQUEST_TIMEOUT)).await?;
        begun.map_err(|error| transactions.explain(error))?;
        Ok(transactions)
    }

    /// Publishes all of the records or none. While the broker is away, it waits.
    pub(in crate::bus) async fn commit(&self, records: &[Record]) -> Result<()> {
        loop {
            self.producer.begin_transaction().map_err(|error| self.explain(error))?;
            // A record that fails also fails the commit, which says what can be done about it.
            let sent = self.kafka.publish_with(&self.producer, records).await;
            let error = match (sent, self.persist(|producer| producer.commit_transaction(REQUEST_TIMEOUT))) {
                (Err(error), _) if is_lasting(&error) => return Err(error),
                (Err(error), _) if is_purged(&error) && self.was_denied().await? => return Err(self.denial(records)),
                (Err(error), _) => format!("{error:#}"),
                (Ok(()), committed) => match committed.await? {
                    Ok(()) => return Ok(()),
                    Err(KafkaError::Transaction(error)) if error.txn_requires_abort() => error.to_string(),
                    Err(error) => return Err(self.explain(error)),
                },
            };
            let aborted = self.persist(|producer| producer.abort_transaction(REQUEST_TIMEOUT)).await?;
            aborted.map_err(|error| self.explain(error))?;
            warn!("trying a transaction again: {error}");
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    /// Whether the transaction has failed for want of a right. Only an attempt to commit it, which must fail, says so.
    async fn was_denied(&self) -> Result<bool> {
        let outcome = self.persist(|producer| producer.commit_transaction(REQUEST_TIMEOUT)).await?;
        Ok(matches!(outcome, Err(KafkaError::Transaction(error)) if is_denial(error.code())))
    }

    /// librdkafka does not pass on which of a transaction's topics was refused.
    fn denial(&self, records: &[Record]) -> anyhow::Error {
        let topics: BTreeSet<String> = records.iter().map(|record| self.kafka.name_of(&record.topic)).collect();
        Denied::Write(Vec::from_iter(topics).join(" or ")).into()
    }

    /// Makes a blocking call until it ends in something other than a passing fault.
    async fn persist(&self, call: fn(&Producer) -> KafkaResult<()>) -> Result<KafkaResult<()>> {
        loop {
            let producer = self.producer.clone();
            match tokio::task::spawn_blocking(move || call(&producer)).await.context("a call to Kafka has failed")? {
                Err(KafkaError::Transaction(error)) if error.is_retriable() => {}
                Err(KafkaError::Flush(RDKafkaErrorCode::OperationTimedOut)) => {}
                outcome => return Ok(outcome),
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    fn explain(&self, error: KafkaError) -> anyhow::Error {
        let fatal = self.producer.client().fatal_error().map(|fatal| fatal.0);
        let code =
            if let KafkaError::Transaction(error) = &error { Some(error.code()) } else { error.rdkafka_error_code() };
        if [code, fatal].contains(&Some(RDKafkaErrorCode::TransactionalIdAuthorizationFailed)) {
            return Denied::Transact(self.id.clone()).into();
        }
        // Kafka also shuts out a writer whose transaction took too long, and does not say which it was.
        anyhow::Error::from(error).context(Fenced)
    }
}

/// Whether librdkafka has dropped a record because its transaction had failed already.
fn is_purged(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(KafkaError::MessageProduction(RDKafkaErrorCode::PurgeQueue)))
}

/// Whether trying again would not help.
fn is_lasting(error: &anyhow::Error) -> bool {
    use RDKafkaErrorCode::{InvalidRecord, MessageSizeTooLarge};
    let code = error.downcast_ref::<KafkaError>().and_then(KafkaError::rdkafka_error_code);
    error.is::<Denied>() || matches!(code, Some(InvalidRecord | MessageSizeTooLarge))
}
