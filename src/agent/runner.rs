//! Connects an agent to the bus and the clock.

use std::time::Duration;

use anyhow::{Context, Result};
use flowme_model::record::{Assembler, Incarnation, Message, PlanChange, Registration, decode_flow, encode_flow};
use flowme_model::{Entry, Profile, SwitchName};
use foldhash::HashMap;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Agent, Event, Outgoing, Status, drive};
use crate::bus::{Bus, Delivered, Record, Route, Selection, Topic, within_patience};
use crate::clock;
use crate::switch::{Switch, TableChange};

/// Serves one switch until `stop` is cancelled, and then publishes a last reading.
pub(crate) async fn run(
    bus: Bus,
    profile: Profile,
    mut switch: Box<dyn Switch>,
    interval: Duration,
    status: watch::Sender<Status>,
    stop: CancellationToken,
) -> Result<()> {
    let name = profile.name.clone();
    let own_keys = Selection::all().keys_starting(format!("{name}/"));
    let start = async {
        bus.ensure(&[Topic::Switches, Topic::Flows, Topic::Assignments, Topic::Readings]).await?;
        let mut plans = bus.subscribe(Topic::Assignments, own_keys.clone().partition_of(&name)).await?;
        tokio::try_join!(register(&bus, profile), bus.read_all(Topic::Flows, own_keys), plans.catch_up())
            .map(|read| (read, plans))
    };
    let Some(((registration, published, planned), mut plans)) = stop.run_until_cancelled(start).await.transpose()?
    else {
        return Ok(());
    };

    let mut link = Link { bus, name, assembler: Assembler::default(), published: Some(published) };
    let mut agent = Agent::new(registration);
    let changed = switch.on_change();
    let mut event = Some(Event::Plans(link.decode(planned)));
    let mut due = clock::now();
    loop {
        let is_stopping = matches!(event, Some(Event::Stop { .. }));
        let outgoing = block_in_place(|| drive(&mut agent, switch.as_mut(), event, clock::now()))?;
        // While the broker is away this waits, and the switch goes on counting.
        within_patience(&stop, link.publish(outgoing))
            .await
            .with_context(|| format!("{}: the last reading is lost", link.name))?;
        if let (None, Some(counters)) = (status.send_replace(agent.status()).counters, agent.status().counters) {
            info!(switch = %link.name, entries = agent.status().entries, counters, "counting");
        }
        if is_stopping {
            return Ok(());
        }
        event = tokio::select! {
            biased;
            () = stop.cancelled() => Some(Event::Stop { is_last: switch.stops_with_agent() }),
            () = clock::sleep_until(due, interval) => {
                due = clock::now().next_boundary(interval);
                Some(Event::Tick)
            }
            records = plans.next() => Some(Event::Plans(link.decode(records?))),
            () = changed.notified() => None,
        };
    }
}

/// Claims the switch with an incarnation above the last one, whatever the two hosts' clocks say.
async fn register(bus: &Bus, profile: Profile) -> Result<Registration> {
    let key = profile.name.as_str().as_bytes().to_vec();
    let earlier = bus.read_all(Topic::Switches, Selection::all().keys_starting(profile.name.to_string())).await?;
    let incarnations = earlier.iter().filter(|record| record.key.as_ref() == Some(&key)).filter_map(|record| {
        let registration: Registration = Assembler::default().push(&key, record.value.as_ref()?).ok()??;
        Some(registration.incarnation.next())
    });
    let incarnation = incarnations.fold(Incarnation::new(clock::now().millis()), Ord::max);
    let registration = Registration::new(profile, incarnation);
    bus.publish(
        registration.encode().into_iter().map(|value| Record::new(Topic::Switches, key.clone(), value)).collect(),
    )
    .await?;
    Ok(registration)
}

/// Translates between an agent's messages and records.
struct Link {
    bus: Bus,
    name: SwitchName,
    assembler: Assembler,
    /// What the flows topic held for the switch at the start, until the table has been reconciled with it.
    published: Option<Vec<Delivered>>,
}

impl Link {
    fn decode(&mut self, records: Vec<Delivered>) -> Vec<PlanChange> {
        let mut decode = |record: Delivered| {
            let change = self.assembler.push::<PlanChange>(&[], record.value.as_ref()?);
            change
                .inspect_err(|error| warn!(switch = %self.name, offset = record.offset, "ignoring a plan: {error}"))
                .ok()?
        };
        let changes: Vec<_> = records.into_iter().filter_map(&mut decode).collect();
        changes.into_iter().filter(|change| change.switch == self.name).collect()
    }

    async fn publish(&mut self, outgoing: Vec<Outgoing>) -> Result<()> {
        let mut stale = live_keys(self.published.take().unwrap_or_default());
        let route = Route::Switch(self.name.clone());
        let key_of = |entry: &Entry| format!("{}/{}", self.name, entry.id()).into_bytes();
        let mut records = Vec::new();
        for message in outgoing {
            match message {
                Outgoing::Table(TableChange::Added(entry)) => {
                    let key = key_of(&entry);
                    if stale.remove(&key).is_none_or(|(_, published)| published.as_ref() != Some(&entry)) {
                        records
                            .push(Record::new(Topic::Flows, key, encode_flow(&self.name, &entry)).via(route.clone()));
                    }
                }
                Outgoing::Table(TableChange::Removed(entry)) => {
                    records.push(Record::removal(Topic::Flows, key_of(&entry)).via(route.clone()))
                }
                Outgoing::Reading(reading) => {
                    let record = |value| Record::new(Topic::Readings, self.name.as_str(), value).via(route.clone());
                    records.extend(reading.encode().into_iter().map(record));
                }
            }
        }
        records.extend(
            stale
                .into_iter()
                .map(|(key, (partition, _))| Record::removal(Topic::Flows, key).via(Route::Partition(partition))),
        );
        self.bus.publish(records).await
    }
}

/// The keys that have a value, each with its partition and its entry if that can be read.
fn live_keys(records: Vec<Delivered>) -> HashMap<Vec<u8>, (i32, Option<Entry>)> {
    let mut live = HashMap::default();
    for record in records {
        let entry = decode_flow(record.key.as_deref(), record.value.as_deref()).ok().and_then(|flow| flow.1);
        match (record.key, record.value) {
            (Some(key), Some(_)) => drop(live.insert(key, (record.partition, entry))),
            (Some(key), None) => drop(live.remove(&key)),
            (None, _) => {}
        }
    }
    live
}
