//! What the topics hold for some switches. Kafka cannot look a key up, so finding that takes a pass over the whole fleet.
//! In a large fleet an agent therefore asks, and each process of the server sends it a briefing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use flowme_model::record::{Message, Offsets};
use flowme_model::{EntryId, SwitchName};
use serde::{Deserialize, Serialize};

use crate::{Bus, Delivered, Journal, Record, Result, Route, Selection, Topic};

const INQUIRY: &str = "/inquiry";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Briefing {
    pub switch: SwitchName,
    /// The sender's index, and the number of the server's processes.
    pub process: (usize, usize),
    /// The switch's keys in the sender's partitions of the flows topic, up to these offsets.
    pub flows: (FlowKeys, Offsets),
    /// From the first process, if it may read those topics.
    pub backlog: Option<Backlog>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FlowKeys {
    /// The entries that are under the key that an agent gives them, all in one partition.
    pub usual: Vec<EntryId>,
    pub partition: i32,
    /// The other keys, each with its partition.
    pub strays: BTreeMap<Vec<u8>, i32>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Backlog {
    pub claims: Excerpt,
    pub plans: Excerpt,
    pub handovers: Excerpt,
}

/// What compaction would leave of one switch's records in a topic, and the offsets to go on from.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Excerpt {
    pub records: Vec<Delivered>,
    pub ends: Offsets,
}

impl Message for Briefing {
    const KIND: u8 = b'I';
    const NAME: &'static str = "briefing";
}

impl Briefing {
    /// It is a removal, so it leaves no trace, and a server of the first release passes over it.
    pub fn inquiry(switch: &SwitchName) -> Record {
        Record::removal(Topic::Switches, format!("{switch}{INQUIRY}"))
    }

    /// The switch that a record of the switches topic asks about, if it does.
    pub fn asked_for(record: &Delivered) -> Option<SwitchName> {
        str::from_utf8(record.key.as_deref()?).ok()?.strip_suffix(INQUIRY)?.parse().ok()
    }

    /// Its records, and then their removals.
    pub fn records(&self) -> impl Iterator<Item = Record> + use<> {
        let key = |part| format!("{}/briefing-{}/{part}", self.switch, self.process.0);
        let parts = self.encode().into_iter().enumerate();
        let parts = Vec::from_iter(parts.map(|(part, value)| Record::new(Topic::Assignments, key(part), value)));
        let removals = (0..parts.len()).map(|part| Record::removal(Topic::Assignments, key(part)));
        let (removals, route) = (Vec::from_iter(removals), Route::Switch(self.switch.clone()));
        parts.into_iter().chain(removals).map(move |record| record.via(route.clone()))
    }

    /// Tells a briefing's record from a plan's.
    pub fn is_in(record: &Delivered) -> bool {
        record.key.as_deref().and_then(Journal::stream_of).is_some_and(|stream| stream.contains('/'))
    }
}

impl Backlog {
    pub async fn scan(bus: &Bus, switches: &Arc<BTreeSet<SwitchName>>) -> Result<BTreeMap<SwitchName, Self>> {
        let (claims, plans, handovers) = tokio::try_join!(
            excerpts(bus, Topic::Switches, switches),
            excerpts(bus, Topic::Assignments, switches),
            excerpts(bus, Topic::Handovers, switches)
        )?;
        let all = claims.into_iter().zip(plans).zip(handovers);
        let backlogs = all.map(|((claims, plans), handovers)| Self { claims, plans, handovers });
        Ok(switches.iter().cloned().zip(backlogs).collect())
    }
}

/// One for each switch, in their order.
async fn excerpts(bus: &Bus, topic: Topic, switches: &Arc<BTreeSet<SwitchName>>) -> Result<Vec<Excerpt>> {
    let (ends, all) = (bus.ends(&topic).await?, Selection::all());
    let selection = if topic.is_partitioned() { all.routed_by(switches) } else { all.keys_of(switches) };
    let (mut subscription, mut last) = (bus.subscribe(topic, selection).await?, BTreeMap::<_, BTreeMap<_, _>>::new());
    while let Some(records) = subscription.backlog().await? {
        for record in records.into_iter().filter(|record| record.is_before(&ends) && !Briefing::is_in(record)) {
            if let Some(switch) = record.switch().and_then(|name| switches.get(name)) {
                last.entry(switch).or_default().insert(record.key.clone(), record);
            }
        }
    }
    let excerpt = |switch| {
        let mut records = Vec::from_iter(last.remove(switch).unwrap_or_default().into_values());
        records.sort_by_key(|record| record.offset);
        Excerpt { records, ends: ends.clone() }
    };
    Ok(switches.iter().map(excerpt).collect())
}

#[test]
fn the_stored_bytes_open() {
    const SAMPLE: &[u8] = b"\x01\x49\x6f\xaa\x37\xec\x15\xbb\xcc\x8f\x00\x00\x00\x01\x02\x73\x31\x00\x02\x01\xaa\xaa\
        \xaa\xaa\xaa\xaa\xaa\xaa\xaa\xaa\xaa\xaa\xaa\xaa\xaa\xaa\x02\x01\x04\x73\x31\x2f\x78\x04\
        \x01\x02\x0c\x01\x00\x00\x01\x06\x08\x01\x02\x73\x31\x00\x01\x06\x0a\x00\x00";
    let usual = vec![EntryId::from_text(&[b'a'; 32]).unwrap()];
    let keys = FlowKeys { usual, partition: 1, strays: [(b"s1/x".to_vec(), 2)].into() };
    let records = vec![Delivered { partition: 3, offset: 4, key: Some(b"s1".to_vec()), value: None }];
    let backlog = Some(Backlog { plans: Excerpt { records, ends: [(3, 5)].into() }, ..Backlog::default() });
    let briefing = Briefing { switch: "s1".parse().unwrap(), process: (0, 2), flows: (keys, [(1, 6)].into()), backlog };
    assert_eq!(flowme_model::record::Assembler::default().push(b"", SAMPLE), Ok(Some(briefing)));
}
