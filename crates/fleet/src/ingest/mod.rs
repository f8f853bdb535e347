//! Turns records into changes to the dataflows' collections. This is the one place where offsets meet steps.

mod entry_set;
mod queries;
mod rejects;
mod table;

use std::time::Duration;

use anyhow::Result;
use differential_dataflow::consolidation::consolidate;
use flowme_bus::briefing::FlowKeys;
use flowme_bus::{Delivered, Topic};
use flowme_common::process::ProcessIndex;
use flowme_dataflows::answer::Event;
use flowme_engine::Batch;
use flowme_model::record::{Assembler, FlowDecoder, Progress, Reading, Registration};
use flowme_model::{Entry, Moment, Profile, SwitchName};
use foldhash::HashMap;
use tracing::warn;

pub use self::queries::Queries;
pub use self::rejects::Rejects;
use self::table::Table;

pub struct Ingest {
    pub queries: Queries,
    pub rejects: Rejects,
    flows: HashMap<SwitchName, Table>,
    decoder: FlowDecoder,
    profiles: HashMap<Vec<u8>, Profile>,
    readings: Assembler,
    /// Where each reading that lacks some parts began.
    unfinished: HashMap<Vec<u8>, (i32, i64)>,
    /// How far the last server came. It has reported the bad records before this.
    reported: Progress,
    interval: Duration,
    progress: Progress,
}

impl Ingest {
    pub fn new(process: ProcessIndex, queries: Queries, mut progress: Progress, interval: Duration) -> Self {
        // Each process stores its progress in its own partitions only.
        progress.readings.retain(|&partition, _| process.reads_partition(partition));
        progress.flows.retain(|&partition, _| process.reads_partition(partition));
        progress.switches.retain(|_, _| process.leads());
        Self {
            queries,
            rejects: Rejects::default(),
            flows: HashMap::default(),
            decoder: FlowDecoder::default(),
            profiles: HashMap::default(),
            readings: Assembler::default(),
            unfinished: HashMap::default(),
            reported: progress.clone(),
            interval,
            progress,
        }
    }

    /// Takes the whole of the switches topic. Returns the live queries and profiles.
    pub fn restore(&mut self, switches: &[Delivered], now: Moment) -> Batch {
        let mut batch =
            Batch { queries: self.queries.iter().map(|query| (query.clone(), 1)).collect(), ..Batch::default() };
        self.take(&Topic::Switches, switches, now, &mut batch);
        consolidate(&mut batch.profiles);
        batch
    }

    pub fn entry_count(&self) -> usize {
        self.flows.values().map(Table::len).sum()
    }

    /// The live entries of some switches.
    pub fn entries(&self, wants: impl Fn(&SwitchName) -> bool) -> impl Iterator<Item = (SwitchName, Entry)> {
        let tables = self.flows.iter().filter(move |table| wants(table.0));
        tables.flat_map(|(switch, table)| table.entries().map(|entry| (switch.clone(), entry.clone())))
    }

    pub fn flow_keys(&self, switch: &SwitchName) -> FlowKeys {
        self.flows.get(switch).map(Table::keys).unwrap_or_default()
    }

    pub fn take(&mut self, topic: &Topic, records: &[Delivered], now: Moment, batch: &mut Batch) {
        for record in records {
            let (taken, reported, progress) = match topic {
                Topic::Flows => (self.take_flow(record, batch), &self.reported.flows, &mut self.progress.flows),
                Topic::Switches => {
                    (self.take_switch(record, batch), &self.reported.switches, &mut self.progress.switches)
                }
                Topic::Readings => {
                    if self.progress.readings.get(&record.partition).is_some_and(|&next| next < record.offset) {
                        warn!(partition = record.partition, "readings have expired unread");
                        batch.events.push(Event::ReadingsExpired(now));
                    }
                    let reading = self.take_reading(record);
                    let taken = reading
                        .map(|whole| batch.events.extend(whole.map(|whole| Event::Reading(Box::new(whole), now))));
                    (taken, &self.reported.readings, &mut self.progress.readings)
                }
                _ => {
                    self.queries.take(record, now, &mut batch.queries, &mut self.rejects);
                    continue;
                }
            };
            record.advance(progress);
            if let Some(error) = taken.err().filter(|_| !record.is_before(reported)) {
                self.rejects.add(topic, record, error);
            }
        }
    }

    /// Where to resume from, once the switch checkpoints that cover all readings so far are stored.
    pub fn progress(&self) -> Progress {
        let mut progress = self.progress.clone();
        for &(partition, first) in self.unfinished.values() {
            progress.readings.entry(partition).and_modify(|offset| *offset = first.min(*offset));
        }
        progress
    }

    fn take_flow(&mut self, record: &Delivered, batch: &mut Batch) -> Result<()> {
        let (switch, entry) = self.decoder.decode(record.key.as_deref(), record.value.as_deref())?;
        let key = record.key.as_deref().unwrap_or_default();
        let table = self.flows.entry(switch.clone()).or_insert_with(|| Table::new(record.partition));
        batch.entries.extend(entry.clone().map(|entry| ((switch.clone(), entry), 1)));
        let old = table.set(key, record.partition, entry);
        if table.len() == 0 {
            self.flows.remove(&switch);
        }
        batch.entries.extend(old.map(|old| ((switch, old), -1)));
        Ok(())
    }

    fn take_switch(&mut self, record: &Delivered, batch: &mut Batch) -> Result<()> {
        let key = record.key.clone().unwrap_or_default();
        let old = match &record.value {
            None => self.profiles.remove(&key),
            Some(value) => {
                let registration: Option<Registration> = Assembler::default().push(&key, value)?;
                let profile = registration
                    .map(|registration| registration.profile)
                    .filter(|profile| profile.name.as_str().as_bytes() == key);
                let profile = profile.ok_or_else(|| {
                    anyhow::anyhow!("the record is not a whole registration of the switch in its key")
                })?;
                batch.profiles.push((profile.clone(), 1));
                self.profiles.insert(key, profile)
            }
        };
        batch.profiles.extend(old.map(|old| (old, -1)));
        Ok(())
    }

    fn take_reading(&mut self, record: &Delivered) -> Result<Option<Reading>> {
        let key = record.key.as_deref().unwrap_or_default();
        let reading: Option<Reading> = self.readings.push(key, record.value.as_deref().unwrap_or_default())?;
        if let Some(Reading { switch, interval: Some(theirs), .. }) = &reading
            && let (theirs, ours) = (Duration::from_millis(*theirs), self.interval)
            && theirs != ours
        {
            warn!(%switch, "the agent's --interval is {theirs:?} and the server's {ours:?}, so windows may be uneven");
        }
        match reading {
            Some(_) => drop(self.unfinished.remove(key)),
            None => drop(self.unfinished.entry(key.to_vec()).or_insert((record.partition, record.offset))),
        }
        Ok(reading)
    }
}
