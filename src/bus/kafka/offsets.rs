//! Where a topic's partitions start and end.

use std::ops::Range;

use anyhow::{Context, Result};
use rdkafka::producer::Producer;

use super::{Kafka, REQUEST_TIMEOUT};
use crate::bus::Topic;

impl Kafka {
    pub(in crate::bus) async fn extents(&self, topic: &Topic) -> Result<Vec<Range<i64>>> {
        let (topic, producer) = (self.name_of(topic), self.producer.clone());
        let partitions = self.partitions(&topic);
        let fetch = move || {
            let extent = |partition| {
                producer.client().fetch_watermarks(&topic, partition, REQUEST_TIMEOUT).map(|(low, high)| low..high)
            };
            (0..partitions).map(extent).collect::<Result<_, _>>().with_context(|| format!("cannot read {topic}"))
        };
        tokio::task::spawn_blocking(fetch).await?
    }
}
