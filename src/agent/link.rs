//! Translates between an agent's messages and records.

use anyhow::{Result, bail};
use flowme_model::record::{Assembler, Handover, Message, PlanChange, WireError, decode_flow, encode_flow};
use flowme_model::{Entry, SwitchName};
use foldhash::HashMap;
use tracing::warn;

use super::{Inheritance, Outgoing, claim};
use crate::bus::{Bus, Delivered, Journal, Record, Route, Selection, Subscription, Topic};
use crate::switch::TableChange;

pub(super) struct Link {
    bus: Bus,
    name: SwitchName,
    plans: Subscription,
    assembler: Assembler,
    handovers: Journal,
    /// What the flows topic held for the switch at the start, until the table has been reconciled with it.
    published: Vec<Delivered>,
}

impl Link {
    /// Also returns the switch's plan so far.
    pub(super) async fn open(bus: Bus, name: SwitchName) -> Result<(Self, Vec<PlanChange>)> {
        let mut plans = bus.subscribe(Topic::Assignments, own_keys(&name).partition_of(&name)).await?;
        let (published, planned) = tokio::try_join!(bus.read_all(Topic::Flows, own_keys(&name)), plans.catch_up())?;
        let (assembler, handovers) = (Assembler::default(), Journal::new(Topic::Handovers));
        let mut link = Self { bus, name, plans, assembler, handovers, published };
        let planned = link.decode(planned)?;
        Ok((link, planned))
    }

    pub(super) async fn inherit(&mut self) -> Result<Inheritance> {
        let selection = own_keys(&self.name).partition_of(&self.name);
        let mut handovers = self.bus.subscribe(Topic::Handovers, selection).await?;
        let (mut inheritance, mut assembler) = (Inheritance::default(), Assembler::default());
        while let Some(records) = handovers.backlog().await? {
            for record in records {
                let Some(handover) = self.read::<Handover>(&mut assembler, &record)? else { continue };
                let is_snapshot = handover.base.is_none();
                if inheritance.follow(handover) && is_snapshot {
                    self.handovers.found_snapshot(record.key.as_deref().unwrap_or_default());
                }
            }
        }
        Ok(inheritance)
    }

    /// Nothing is lost if the wait is cancelled.
    pub(super) async fn next_plans(&mut self) -> Result<Vec<PlanChange>> {
        let records = self.plans.next().await?;
        self.decode(records)
    }

    pub(super) fn ready_plans(&mut self) -> Result<Vec<PlanChange>> {
        let records = self.plans.ready()?;
        self.decode(records)
    }

    fn decode(&mut self, records: Vec<Delivered>) -> Result<Vec<PlanChange>> {
        let mut assembler = std::mem::take(&mut self.assembler);
        let changes = records.iter().filter_map(|record| self.read(&mut assembler, record).transpose());
        let mut changes: Vec<PlanChange> = changes.collect::<Result<_>>()?;
        self.assembler = assembler;
        changes.retain(|change| change.switch == self.name);
        Ok(changes)
    }

    fn read<M: Message>(&self, assembler: &mut Assembler, record: &Delivered) -> Result<Option<M>> {
        match record.value.as_ref().map_or(Ok(None), |value| assembler.push(&[], value)) {
            Ok(message) => Ok(message),
            Err(error @ WireError::NewerFormat(_)) => bail!("cannot read the {} of {}: {error}", M::NAME, self.name),
            Err(error) => {
                warn!(switch = %self.name, offset = record.offset, "passing over a record: {error}");
                Ok(None)
            }
        }
    }

    pub(super) async fn publish(&mut self, outgoing: Vec<Outgoing>) -> Result<()> {
        let mut stale = live_keys(std::mem::take(&mut self.published));
        let route = Route::Switch(self.name.clone());
        let key_of = |entry: &Entry| format!("{}/{}", self.name, entry.id()).into_bytes();
        let mut records = Vec::new();
        for message in outgoing {
            match message {
                Outgoing::Registration(registration) => records.extend(claim::records(&registration)),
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
                Outgoing::Handover(handover) => {
                    let parts = self.handovers.append(self.name.as_str(), &*handover, handover.base.is_none());
                    // The readings before it are not in it, so they too must be stored before a successor can see it.
                    self.bus.publish(std::mem::take(&mut records)).await?;
                    self.bus.publish(parts.into_iter().map(|part| part.via(route.clone())).collect()).await?;
                }
                Outgoing::Reading(reading) => {
                    let record = |value| Record::new(Topic::Readings, self.name.as_str(), value).via(route.clone());
                    records.extend(reading.encode().into_iter().map(record));
                }
            }
        }
        let removal = |(key, (partition, _))| Record::removal(Topic::Flows, key).via(Route::Partition(partition));
        records.extend(stale.into_iter().map(removal));
        self.bus.publish(records).await
    }
}

fn own_keys(switch: &SwitchName) -> Selection {
    Selection::all().keys_starting(format!("{switch}/"))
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
