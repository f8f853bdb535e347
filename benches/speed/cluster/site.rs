//! Apache Kafka on loopback, and FlowME's processes on it.

use std::collections::HashMap;
use std::net::TcpListener;
use std::time::Duration;

use anyhow::{Context, Result};
use flowme_model::record::encode_query;
use flowme_model::{Entry, SwitchName};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};
use serde_json::Value;
use tempfile::TempDir;

use crate::fleet::Fleet;
use crate::harness::{FLOWME, ROOT, entries_in, json, queries_in};
use crate::process::{Running, output};

pub(super) const TIMEOUT: Duration = Duration::from_secs(60);
const PARTITIONS: usize = 8;

pub(super) struct Site {
    folder: TempDir,
    pub(super) brokers: String,
    pub(super) producer: BaseProducer,
}

impl Site {
    /// A new broker with FlowME's topics, and the fleet's queries in theirs.
    pub(super) fn start(fleet: &Fleet) -> Result<Self> {
        Self::with_queries(&fleet.queries)
    }

    pub(super) fn with_queries(queries: &str) -> Result<Self> {
        let (folder, port) = (TempDir::new()?, free_ports()?);
        let brokers = format!("127.0.0.1:{port}");
        let producer = client(&brokers).set("compression.type", "lz4").set("enable.idempotence", "true").create()?;
        let site = Self { folder, brokers, producer };
        site.kafka("start", &port.to_string()).context("this part needs Java 17 and Maven")?;
        site.serve(&[])?;
        for query in queries_in(queries)? {
            site.send("queries", 0, query.name.as_str(), Some(&encode_query(&query.spec)))?;
        }
        site.producer.flush(TIMEOUT)?;
        Ok(site)
    }

    pub(super) fn spawn(&self, args: &[&str]) -> Result<Running> {
        Running::start(&[&[FLOWME], args, &["--brokers", &self.brokers]].concat())
    }

    /// Returns once the server has loaded the fleet.
    pub(super) fn serve(&self, flags: &[&str]) -> Result<Running> {
        let server = self.spawn(&[&["serve", "--listen=127.0.0.1:0"], flags].concat())?;
        server.await_log("serving").map(|_| server)
    }

    /// Returns once each of the fleet's switches is counting.
    pub(super) fn agents(&self, fleet: &Fleet, flags: &[&str]) -> Result<Vec<Running>> {
        let start = |switch| {
            self.spawn(
                &[&["agent", "--switch", Fleet::name(switch).as_str(), "--flows", fleet.table(switch)], flags].concat(),
            )
        };
        let agents: Vec<_> = (0..fleet.switches).map(start).collect::<Result<_>>()?;
        agents.iter().try_for_each(|agent| agent.await_log("counting").map(drop))?;
        Ok(agents)
    }

    /// Waits until the server has read everything, and has so many counters on each switch.
    pub(super) fn await_counters(&self, switches: usize, counters: impl Fn(usize) -> Result<usize>) -> Result<()> {
        let wanted: Vec<usize> = (0..switches).map(counters).collect::<Result<_>>()?;
        let is_right = |row: &Value| {
            let switch = row["switch"].as_str().and_then(|name| Fleet::number(name).ok());
            switch.is_some_and(|switch| row["counters"] == wanted[switch])
        };
        for _ in 0..TIMEOUT.as_secs() {
            let status = json(&["status", "--brokers", &self.brokers])?;
            let rows = status["switches"].as_array().map_or(&[][..], Vec::as_slice);
            if status["lag"]["flows"] == 0 && rows.len() == switches && rows.iter().all(is_right) {
                return Ok(());
            }
            std::thread::sleep(Duration::from_secs(1));
        }
        anyhow::bail!("the floor and the server disagree")
    }

    /// Publishes an entry of a switch under a number, or removes that key.
    pub(super) fn send_flow(&self, switch: usize, number: usize, flow: Option<&str>) -> Result<()> {
        self.send_under(&Fleet::name(switch), (switch % PARTITIONS) as i32, &format!("{number:032x}"), flow)
    }

    fn send_under(&self, switch: &SwitchName, partition: i32, id: &str, flow: Option<&str>) -> Result<()> {
        let value = flow.map(|flow| format!(r#"{{"switch":"{switch}","flow":"{flow}"}}"#));
        self.send("flows", partition, &format!("{switch}/{id}"), value.as_ref().map(String::as_bytes))
    }

    /// Publishes the fleet's tables under the keys that their agents would give them.
    pub(super) fn send_tables(&self, fleet: &Fleet) -> Result<()> {
        let mut tables = HashMap::new();
        for switch in 0..fleet.switches {
            let (name, table) = (Fleet::name(switch), fleet.table(switch));
            if !tables.contains_key(table) {
                let spell = |entry: &Entry| (entry.id().to_string(), entry.to_string());
                tables.insert(table, Vec::from_iter(entries_in(table)?.iter().map(spell)));
            }
            for (id, flow) in &tables[table] {
                self.send_under(&name, (switch % PARTITIONS) as i32, id, Some(flow))?;
            }
        }
        Ok(self.producer.flush(TIMEOUT)?)
    }

    fn send(&self, topic: &str, partition: i32, key: &str, value: Option<&[u8]>) -> Result<()> {
        let topic = format!("flowme.{topic}");
        let mut record = BaseRecord::<str, [u8]>::to(&topic).partition(partition).key(key);
        record.payload = value;
        loop {
            match self.producer.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), refused)) => record = refused,
                Err((error, _)) => return Err(error.into()),
            }
            self.producer.poll(Duration::from_millis(10));
        }
    }

    /// Clients of a topic that nothing else uses. Neither waits to fill a batch.
    pub(super) fn private_topic(&self, topic: &str) -> Result<(BaseProducer, BaseConsumer)> {
        let (script, tool) = (script(), "org.apache.kafka.tools.TopicCommand");
        output(&[&script, "tool", tool, "--bootstrap-server", &self.brokers, "--create", "--topic", topic])?;
        let consumer: BaseConsumer =
            client(&self.brokers).set("group.id", topic).set("enable.auto.commit", "false").create()?;
        let mut partitions = TopicPartitionList::new();
        partitions.add_partition_offset(topic, 0, Offset::Beginning)?;
        consumer.assign(&partitions)?;
        Ok((client(&self.brokers).set("linger.ms", "0").create()?, consumer))
    }

    fn kafka(&self, action: &str, port: &str) -> Result<String> {
        output(&[&script(), action, &self.folder.path().display().to_string(), port])
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = self.kafka("stop", "");
    }
}

/// The first of two free ports in a row.
fn free_ports() -> Result<u16> {
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
    (20_000..30_000).step_by(2).find(|&port| is_free(port) && is_free(port + 1)).context("no port is free")
}

fn script() -> String {
    format!("{ROOT}/scripts/kafka")
}

fn client(brokers: &str) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", brokers).set("socket.nagle.disable", "true");
    config
}
