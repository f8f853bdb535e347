//! The server: feeds the topics into the dataflows, and publishes what comes out.

mod answers;
mod concepts;
mod intake;
mod lattices;
mod queries;
mod rejects;
mod store;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use flowme_dataflows::answer::{Event, Windowing};
use flowme_model::record::{LiveQuery, PlanVersion, QueryId};
use foldhash::HashMap;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub(crate) use self::intake::StoredFleet;
use self::intake::{Intake, Subscriptions};
pub(crate) use self::lattices::LatticeSettings;
use self::lattices::Lattices;
use self::queries::Queries;

use self::store::{Store, Stored};
use crate::bus::{Bus, Record, Topic, within_patience};
use crate::clock;
use crate::engine::{Batch, Engine, Outcome};
use crate::output::units::counted;

/// How often ledgers are stored. A restart reads the readings of about this long again.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) workers: usize,
    pub(crate) windowing: Windowing,
    pub(crate) lattices: Option<LatticeSettings>,
}

pub(crate) struct Server {
    bus: Bus,
    windowing: Windowing,
    engine: Engine,
    lattices: Option<Lattices>,
    subscriptions: Subscriptions,
    intake: Intake,
    store: Store,
}

impl Server {
    /// Picks up where the last server left off. On return, every switch's plan is published and up to date.
    pub(crate) async fn start(bus: Bus, settings: Settings) -> Result<Self> {
        use Topic::{Answers, Assignments, Checkpoints, Flows, Queries as QueriesTopic, Readings, Rejects, Switches};
        bus.ensure(&[QueriesTopic, Flows, Switches, Assignments, Readings, Checkpoints, Answers(None), Rejects])
            .await?;
        let (store, stored) = Store::open(&bus).await?;
        let Stored { roster, progress, plans, ledgers, totals } = stored;
        let mut subscriptions = Subscriptions::open(&bus, &progress).await?;
        let mut intake = Intake::new(&bus, Queries::new(roster), progress);

        // Plans can only be resumed in the step that brings their entries and queries.
        let mut batch = intake.catch_up(&mut subscriptions.fleet).await?;
        info!(entries = batch.entries.len(), queries = batch.queries.len(), plans = plans.len(), "loaded the fleet");
        batch.resumed = plans;
        batch.events.extend(ledgers.into_iter().map(|ledger| Event::ResumeLedger(Box::new(ledger))));
        batch.events.extend(totals.map(Event::ResumeTotals));

        // Versions that start from the clock stay ahead of those that agents have seen, even if the topic was lost.
        let first_version = PlanVersion::new(clock::now().millis().saturating_mul(1000));
        let engine = Engine::start(settings.workers, first_version, Some(settings.windowing))?;
        let lattices = match settings.lattices {
            Some(settings) => Some(Lattices::start(&bus, settings).await?),
            None => None,
        };
        let mut server = Self { bus, windowing: settings.windowing, engine, lattices, subscriptions, intake, store };
        server.step(batch).await?;
        while let Some(records) = server.subscriptions.readings.backlog().await? {
            let mut batch = Batch::default();
            server.intake.take(&Topic::Readings, records, &mut batch);
            server.step(batch).await?;
        }
        Ok(server)
    }

    /// Serves until `stop` is cancelled, and then stores a last checkpoint.
    pub(crate) async fn run(mut self, stop: CancellationToken) -> Result<()> {
        let Windowing { interval, grace, .. } = self.windowing;
        let mut last_checkpoint = Instant::now();
        let mut batch = Batch::default();
        loop {
            // Readings that are waiting go in before the time does, or their switches would seem to be late.
            for (topic, records) in self.subscriptions.ready()? {
                self.intake.take(&topic, records, &mut batch);
            }
            let (now, is_stopping) = (clock::now(), stop.is_cancelled());
            batch.events.push(Event::Tick(now));
            if is_stopping || last_checkpoint.elapsed() >= CHECKPOINT_EVERY {
                last_checkpoint = Instant::now();
                batch.events.push(Event::Checkpoint);
            }
            within_patience(&stop, self.step(std::mem::take(&mut batch))).await.context("the server cannot publish")?;
            if is_stopping {
                return Ok(());
            }

            let next_deadline = now.next_boundary(interval).min((now - grace).next_boundary(interval) + grace);
            tokio::select! {
                next = self.subscriptions.next() => {
                    let (topic, records) = next?;
                    self.intake.take(&topic, records, &mut batch);
                }
                () = clock::sleep_until(next_deadline, interval) => {}
                () = stop.cancelled() => {}
            }
        }
    }

    /// Runs one step. Each `publish` waits for the broker, so the order here is the order in which things are stored.
    async fn step(&mut self, batch: Batch) -> Result<()> {
        // A query's id is stored before anything refers to it.
        if let Some(roster) = self.intake.queries.take_changed() {
            self.bus.publish(self.store.roster(&roster)).await?;
        }
        let is_checkpoint = batch.events.iter().any(|event| matches!(event, Event::Checkpoint));
        let added: Vec<LiveQuery> =
            batch.queries.iter().filter(|update| update.1 > 0).map(|update| update.0.clone()).collect();
        self.lattices.iter().for_each(|lattices| lattices.follow(&batch));
        let outcome = block_in_place(|| self.engine.step(batch))?;
        warn_of_straddling(&added, &outcome);

        let mut records = self.intake.rejects.take();
        outcome.plans.iter().for_each(|change| records.extend(self.store.plan(change)));
        records.extend(answers::records(&self.bus, &self.intake.queries, outcome.answers).await);
        self.bus.publish(records).await?;

        // A crash just here makes the next server answer the window again, rather than leave it out.
        let mut records: Vec<Record> = outcome.totals.iter().flat_map(|totals| self.store.totals(totals)).collect();
        outcome.ledgers.iter().for_each(|ledger| records.extend(self.store.ledger(ledger)));
        if is_checkpoint {
            // All of these share a partition, so the progress is never stored without the ledgers that it vouches for.
            records.extend(self.store.progress(&self.intake.progress()));
        }
        self.bus.publish(records).await
    }
}

fn warn_of_straddling(added: &[LiveQuery], outcome: &Outcome) {
    if added.is_empty() {
        return;
    }
    let mut counts: HashMap<QueryId, isize> = HashMap::default();
    outcome.straddling.iter().for_each(|&((_, query), _, change)| *counts.entry(query).or_default() += change);
    for query in added {
        if let Some(&count @ 1..) = counts.get(&query.id) {
            warn!(query = %query.name, "{} it", counted(count, "entry straddles", "entries straddle"));
        }
    }
}
