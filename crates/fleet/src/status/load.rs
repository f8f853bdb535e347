//! Reads what the fleet's topics hold now into a view.

use flowme_bus::{Bus, Delivered, Result, Selection, Start, Topic};
use flowme_model::record::Offsets;

use super::view::{LAGGING_TOPICS, REJECTS_KEPT, View};
use crate::StoredFleet;

/// A view, and all that each of its topics gets after it.
pub(super) struct Loaded {
    pub(super) view: View,
    pub(super) queries: Selection,
    pub(super) switches: Selection,
    pub(super) rejects: Selection,
    pub(super) heartbeats: Selection,
}

pub(super) async fn load(bus: &Bus) -> Result<Loaded> {
    let (queries, switches, rejects) = tokio::try_join!(
        read_from(bus, Topic::Queries, Offsets::new()),
        read_from(bus, Topic::Switches, Offsets::new()),
        read_last(bus, Topic::Rejects, REJECTS_KEPT as i64)
    )?;
    let mut view = View::default();
    for query in StoredFleet::overwritten_queries(bus, &queries.records).await {
        view.set_query(query.name, Some(query.spec), -1);
    }
    view.take(&Topic::Queries, queries.records);
    view.take(&Topic::Switches, switches.records);
    view.take(&Topic::Rejects, rejects.records);
    let heartbeats = load_heartbeats(bus, &mut view).await?;
    Ok(Loaded { view, queries: queries.rest, switches: switches.rest, rejects: rejects.rest, heartbeats })
}

/// How far back each process's last heartbeat lies depends on their number and size.
async fn load_heartbeats(bus: &Bus, view: &mut View) -> Result<Selection> {
    let mut count = 8;
    loop {
        let Excerpt { records, rest } = read_last(bus, Topic::Heartbeats, count).await?;
        let is_all = (records.len() as i64) < count || count > 4096;
        view.take(&Topic::Heartbeats, records);
        if is_all || view.has_all_heartbeats() {
            return Ok(rest);
        }
        count *= 8;
    }
}

/// The ends of the partitions that have records, for each of the topics in which the server can fall behind.
pub(super) async fn lagging_ends(bus: &Bus) -> Result<Vec<Offsets>> {
    let mut all = Vec::new();
    for topic in &LAGGING_TOPICS {
        let filled = (0..).zip(bus.extents(topic).await?).filter(|(_, extent)| !extent.is_empty());
        all.push(filled.map(|(partition, extent)| (partition, extent.end)).collect());
    }
    Ok(all)
}

struct Excerpt {
    records: Vec<Delivered>,
    rest: Selection,
}

async fn read_from(bus: &Bus, topic: Topic, mut offsets: Offsets) -> Result<Excerpt> {
    let records = bus.read_all(topic, Start::At(offsets.clone()).into()).await?;
    records.iter().for_each(|record| record.advance(&mut offsets));
    Ok(Excerpt { records, rest: Start::At(offsets).into() })
}

async fn read_last(bus: &Bus, topic: Topic, count: i64) -> Result<Excerpt> {
    let extents = (0..).zip(bus.extents(&topic).await?);
    read_from(bus, topic, extents.map(|(partition, all)| (partition, all.start.max(all.end - count))).collect()).await
}
