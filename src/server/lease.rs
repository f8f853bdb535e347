//! The leader's hold on a prefix. Only its holder can publish answers, so two servers never both do.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use flowme_model::record::{Assembler, Claimant, Message};

use crate::bus::{Bus, Record, Route, Selection, SoleWriter, Topic};
use crate::cluster::{Breakup, restart};

const KEY: &str = "claimant/";
/// A server that has been shut out finds out at its next commit, so it starts no step later than this.
const RENEW_EVERY: Duration = Duration::from_millis(1500);

pub(super) struct Lease {
    writer: SoleWriter,
    renewed: Instant,
}

impl Lease {
    /// A server that has just been started takes the prefix. One that restarts by itself only takes it back.
    pub(super) async fn take(bus: &Bus) -> Result<Self> {
        if restart::has_led() && Self::is_anothers(bus).await? {
            bail!(Breakup::Deposed);
        }
        let lease = Self { writer: bus.fence().await?, renewed: Instant::now() };
        lease.writer.commit(claim()).await?;
        restart::note_leading();
        Ok(lease)
    }

    async fn is_anothers(bus: &Bus) -> Result<bool> {
        let claims = bus.read_all(Topic::Checkpoints, Selection::all().keys_starting(KEY.to_owned())).await?;
        let last =
            claims.last().and_then(|claim| Assembler::default().push::<Claimant>(&[], claim.value.as_ref()?).ok()?);
        Ok(last.is_some_and(|last| last != Claimant::new(restart::identity())))
    }

    /// Publishes all of the records or none.
    pub(super) async fn commit(&mut self, records: Vec<Record>) -> Result<()> {
        let start = Instant::now();
        if !records.is_empty() {
            self.writer.commit(records).await?;
            self.renewed = start;
        }
        Ok(())
    }

    /// Makes sure that the prefix was ours a moment ago.
    pub(super) async fn renew(&mut self) -> Result<()> {
        if self.renewed.elapsed() < RENEW_EVERY { Ok(()) } else { self.commit(claim()).await }
    }
}

fn claim() -> Vec<Record> {
    let record = |value| Record::new(Topic::Checkpoints, KEY, value).via(Route::Partition(0));
    Claimant::new(restart::identity()).encode().into_iter().map(record).collect()
}
