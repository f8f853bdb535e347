//! Where a topic's partitions start and end.

use std::ops::Range;

use anyhow::Result;
use rdkafka::producer::Producer;

use super::rights::{Denied, cannot_read};
use super::{Kafka, REQUEST_TIMEOUT};
use crate::bus::Topic;

impl Kafka {
    pub(in crate::bus) async fn extents(&self, topic: &Topic) -> Result<Vec<Range<i64>>> {
        let (topic, scout) = (self.name_of(topic), self.scout.clone());
        let partitions = self.look_up(&topic, Denied::Describe).await?;
        let fetch = move || {
            let extent = |partition| {
                scout.client().fetch_watermarks(&topic, partition, REQUEST_TIMEOUT).map(|(low, high)| low..high)
            };
            (0..partitions).map(extent).collect::<Result<_, _>>().map_err(|error| cannot_read(&topic, error))
        };
        tokio::task::spawn_blocking(fetch).await?
    }
}
