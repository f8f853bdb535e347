//! From an entry's record to its counter, under steady churn.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use jiff::Timestamp;
use rdkafka::consumer::BaseConsumer;
use rdkafka::producer::{BaseProducer, BaseRecord};

use super::AGENTS;
use super::site::{Site, TIMEOUT};
use crate::fleet::Fleet;
use crate::harness::{Bench, percentile, timed};
use crate::process::Running;
use crate::report::Bound::AtMost;
use crate::report::{Table, count, target, time};

/// The entries that each agent's switch replaces in a second.
const CHURN: usize = 10;
const WARM_UP: Duration = Duration::from_secs(20);
/// As long as it takes for two checkpoints and a round of full readings to fall into it.
const DURATION: Duration = Duration::from_secs(60);
const TOPIC: &str = "round-trip";

pub(crate) fn latency(bench: &Bench) -> Result<()> {
    let fleet = Fleet::of(AGENTS, bench)?;
    let site = Site::start(&fleet)?;
    let (producer, consumer) = site.private_topic(TOPIC)?;
    let _server = site.serve(&[])?;
    let agents = site.agents(&fleet, &["--log=debug", "--churn", &CHURN.to_string()])?;

    round_trips(&producer, &consumer, WARM_UP)?;
    let start = Timestamp::now();
    let trips = round_trips(&producer, &consumer, DURATION)?;
    let end = Timestamp::now();
    site.await_counters(AGENTS, |switch| Ok(fleet.counters(switch)))?;
    let waits = agents.iter().map(|agent| waits(agent, start, end)).collect::<Result<Vec<_>>>()?.concat();
    ensure!(waits.len() * 100 >= 99 * AGENTS * CHURN * DURATION.as_secs() as usize, "the churn was not steady");

    let mut figures = Table::new(&["Wait", ">Samples", ">Median", ">p99", ">Slowest"]);
    for (name, times) in [("The broker's round trip", &trips), ("From publishing an entry to its counter", &waits)] {
        let percentiles = [50, 99, 100].map(|percent| time(percentile(times.iter().copied(), percent)));
        figures.row([name.to_owned(), count(times.len())].into_iter().chain(percentiles));
    }
    figures.publish("latency")?;
    let ratio = percentile(waits, 99) / percentile(trips, 99);
    target("From an entry's record to its counter, p99", &AtMost(5.0, "× the broker's round trip"), &[ratio])
}

/// The milliseconds from producing a record to consuming it, at random moments.
fn round_trips(producer: &BaseProducer, consumer: &BaseConsumer, duration: Duration) -> Result<Vec<f64>> {
    let (start, mut rng, mut trips) = (Instant::now(), Rng::with_seed(1), Vec::new());
    let mut due = Duration::ZERO;
    while due < duration {
        // A trip that starts late counts from when it was due, or a stall would spoil only one sample.
        let late = start.elapsed().saturating_sub(due);
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        let (received, took) = timed(|| {
            producer.send(BaseRecord::<(), _>::to(TOPIC).payload(&[0; 256])).map_err(|error| error.0)?;
            anyhow::Ok(consumer.poll(TIMEOUT).context("the record did not come back")?.map(drop)?)
        });
        received?;
        producer.poll(Duration::ZERO);
        trips.push(took + 1000.0 * late.as_secs_f64());
        due += Duration::from_micros(rng.u64(10_000..30_000));
    }
    Ok(trips)
}

/// The milliseconds, by an agent's log, that each entry which it published between two moments waited for its counter.
fn waits(agent: &Running, start: Timestamp, end: Timestamp) -> Result<Vec<f64>> {
    let (mut published, mut waits) = (HashMap::new(), Vec::new());
    for line in agent.logged.try_iter() {
        let [at, _, event, entry] = line.split_whitespace().collect::<Vec<_>>()[..] else { continue };
        let at: Timestamp = at.parse()?;
        match event {
            "publishing" if (start..end).contains(&at) => drop(published.insert(entry.to_owned(), at)),
            "assigned" => waits.extend(published.remove(entry).map(|then| at.duration_since(then).as_millis_f64())),
            _ => {}
        }
    }
    ensure!(published.is_empty(), "{} entries never got their counters", published.len());
    Ok(waits)
}
