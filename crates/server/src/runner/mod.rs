//! Connects a server's [`Core`] to the bus, the clock and its peers.

mod start;

use std::time::Duration;

use flowme_bus::briefing::Briefing;
use flowme_bus::{Bus, Delivered, Selection, Topic, within_timeout};
use flowme_common::clock;
use flowme_dataflows::answer::{CHECKPOINT_PARTS, Windowing};
use flowme_fleet::history::Retention;
use flowme_fleet::subscriptions::Subscriptions;
use flowme_model::Moment;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, info, warn};

use crate::briefer::Briefer;
use crate::cluster::{Peers, Stage};
use crate::core::{Core, Write};
use crate::election::Pulses;
use crate::error::Result;
use crate::lattices::{LatticeSettings, Lattices};
use crate::lease::Lease;
use crate::notices::Notices;
use crate::standby::{News, Standby};

/// A round of checkpoints takes half a minute, and a restart reads the readings of at most two rounds again.
const CHECKPOINT_PART_EVERY: Duration = Duration::from_millis(30_000 / CHECKPOINT_PARTS as u64);
/// A little under a second, so that windows of a second each get a heartbeat.
const HEARTBEAT_PAUSE: Duration = Duration::from_millis(900);
/// A window's end and its readings come close together, and each step has a fixed cost. So they wait for each other.
const LONGEST_GATHERING: Duration = Duration::from_millis(10);
pub const LOADING_STEPS: u64 = 128;

#[derive(Clone)]
pub struct Settings {
    pub workers: usize,
    pub windowing: Windowing,
    pub retention: Retention,
    pub is_simulated: bool,
    pub lattices: Option<LatticeSettings>,
    /// Whether it waits while another server is live.
    pub is_standby: bool,
}

pub struct Server {
    core: Core,
    bus: Bus,
    windowing: Windowing,
    peers: Peers,
    /// The leader has one.
    lease: Option<Lease>,
    /// Until it takes over.
    standby: Option<Standby>,
    pulses: Option<Pulses>,
    is_leading: watch::Sender<bool>,
    /// Whether it started as a standby, so that another may be waiting for it to stop.
    has_rivals: bool,
    briefer: Briefer,
    lattices: Option<Lattices>,
    subscriptions: Subscriptions,
    heartbeats: Notices,
    rejects: Notices,
    /// The earliest time for the next heartbeat, and whether a step has brought news for it.
    next_heartbeat: Instant,
    has_news: bool,
}

impl Server {
    /// Whether it serves, or else stands by.
    pub fn is_leading(&self) -> watch::Receiver<bool> {
        self.is_leading.subscribe()
    }

    /// Serves until `stop` is cancelled. It then hands over to a standby, or else stores a last checkpoint.
    pub async fn run(mut self, stop: CancellationToken) -> Result<()> {
        let (Windowing { interval, grace, .. }, leads) = (self.windowing, self.peers.process.leads());
        let _watchdog = leads.then(|| AbortOnDropHandle::new(tokio::spawn(warn_of_blockages(self.bus.clone()))));
        let mut checkpointed = Instant::now();
        while !stop.is_cancelled() {
            let now = within_timeout(&stop, self.advance(&mut checkpointed)).await?;
            if !self.core.is_adopting() {
                let deadline = now.next_boundary(interval).min((now - grace).next_boundary(interval) + grace);
                self.wait_for_work(deadline, &stop).await?;
            }
        }
        within_timeout(&stop, self.finish()).await
    }

    /// Takes a step with all that is waiting, and those that have to follow it. Returns the time that it went by.
    async fn advance(&mut self, checkpointed: &mut Instant) -> Result<Moment> {
        let now = self.gather().await?;
        let (was_adopting, answered) = (self.core.is_adopting(), self.core.answered());
        self.step().await?;
        // Just after a window has closed, the next is furthest away.
        let is_due = self.lease.is_some() && self.core.answered() != answered && !self.core.is_adopting();
        let parts = checkpointed.elapsed().div_duration_f64(CHECKPOINT_PART_EVERY) as u8;
        if is_due && parts > 0 {
            *checkpointed = Instant::now();
            debug!(parts, "checkpointing");
            self.core.request_checkpoint_parts(parts);
            self.step().await?;
        }
        while self.core.is_checkpointing() {
            self.step().await?;
        }
        if was_adopting && !self.core.is_adopting() {
            self.finish_takeover().await?;
        }
        self.publish_heartbeat_unless_committing().await?;
        Ok(now)
    }

    async fn gather(&mut self) -> Result<Moment> {
        if let Some(standby) = &mut self.standby
            && standby.follow_ready(&mut self.core)?
        {
            let news = standby.next().await?;
            self.hear(news).await?;
        }
        // Readings that are waiting go in before the time does, or their switches would seem to be late.
        for (topic, records) in self.subscriptions.ready()? {
            self.take(&topic, &records);
        }
        if self.core.may_have_missed_a_removal() {
            let records = self.bus.read_all(Topic::Queries, Selection::all()).await?;
            self.core.reconcile_queries(&records, clock::now());
        }
        let now = clock::now();
        if self.peers.have_caught_up() && !self.core.is_standby() {
            self.core.tick(now);
        }
        Ok(now)
    }

    fn take(&mut self, topic: &Topic, records: &[Delivered]) {
        if *topic == Topic::Switches && !self.core.is_standby() {
            records
                .iter()
                .filter_map(Briefing::asked_for)
                .for_each(|switch| self.briefer.send(self.core.briefing(switch)));
        }
        if *topic != Topic::Switches || self.peers.process.leads() {
            self.core.take(topic, records, clock::now());
        }
    }

    async fn hear(&mut self, news: News) -> Result<()> {
        match news {
            News::Written(topic, records) => Ok(self.core.follow(&topic, &records)?),
            News::Turn => self.take_over().await,
        }
    }

    async fn take_over(&mut self) -> Result<()> {
        let Some(standby) = self.standby.take() else { return Ok(()) };
        info!("taking over");
        if self.peers.process.leads() {
            self.pulses = Some(Pulses::start(self.bus.clone()));
            self.lease = Some(Lease::seize(&self.bus).await?);
        }
        self.peers.reach(Stage::TakenOver);
        standby.catch_up(&self.bus, &mut self.core, self.lease.as_ref()).await?;
        self.core.take_over(clock::now());
        self.is_leading.send_replace(true);
        Ok(())
    }

    async fn finish_takeover(&mut self) -> Result<()> {
        if self.peers.process.leads() {
            let queries = &mut self.subscriptions.fleet.queries;
            *queries = self.bus.patient().subscribe(Topic::Queries, Selection::all()).await?;
            self.core.resume_queries(&queries.catch_up().await?, clock::now());
        }
        self.lattices.iter_mut().for_each(|lattices| lattices.is_paused = false);
        info!("serving");
        self.step().await
    }

    async fn finish(mut self) -> Result<()> {
        if self.core.is_standby() {
            return Ok(());
        }
        self.gather().await?;
        if !self.has_rivals {
            self.core.request_checkpoint();
        }
        self.step().await?;
        while self.core.is_checkpointing() {
            self.step().await?;
        }
        if let Some(lease) = &mut self.lease {
            lease.settle().await?;
        }
        tokio::try_join!(self.heartbeats.finish(), self.rejects.finish())?;
        match self.pulses {
            Some(pulses) => Ok(pulses.resign().await?),
            None => Ok(()),
        }
    }

    /// Publishes heartbeats until there is a reason for a step.
    async fn wait_for_work(&mut self, deadline: Moment, stop: &CancellationToken) -> Result<()> {
        let interval = self.windowing.interval;
        let (gathering, mut gathered) = (LONGEST_GATHERING.min(interval / 100), None);
        loop {
            let is_committing = self.publish_heartbeat_unless_committing().await?;
            tokio::select! {
                next = self.subscriptions.next() => {
                    let (topic, records) = next?;
                    self.take(&topic, &records);
                    if topic == Topic::Readings {
                        gathered.get_or_insert_with(|| Instant::now() + gathering);
                        continue;
                    }
                }
                () = tokio::time::sleep_until(gathered.unwrap_or_else(Instant::now)), if gathered.is_some() => {}
                Some(news) = async { Some(self.standby.as_mut()?.next().await) } => {
                    within_timeout(stop, self.hear(news?)).await?;
                }
                () = tokio::time::sleep_until(self.next_heartbeat), if self.has_news && !is_committing => continue,
                Some(committed) = async { Some(self.lease.as_mut()?.settle().await) }, if is_committing => {
                    committed?;
                    continue;
                }
                () = self.peers.step_wanted() => {}
                () = clock::sleep_until(deadline + gathering, interval + gathering), if self.peers.process.leads() => {}
                () = stop.cancelled() => {}
            }
            return Ok(());
        }
    }

    /// Says whether a commit is under way.
    async fn publish_heartbeat_unless_committing(&mut self) -> Result<bool> {
        let is_committing = self.lease.as_ref().is_some_and(Lease::is_committing);
        if !is_committing {
            self.publish_heartbeat().await?;
        }
        Ok(is_committing)
    }

    /// Publishes one if it is due. It shows the last answers, so no commit may be under way.
    async fn publish_heartbeat(&mut self) -> Result<()> {
        if self.has_news && self.next_heartbeat <= Instant::now() {
            (self.has_news, self.next_heartbeat) = (false, Instant::now() + HEARTBEAT_PAUSE);
            self.heartbeats.publish(self.core.heartbeat(clock::now())).await?;
        }
        Ok(())
    }

    async fn step(&mut self) -> Result<()> {
        self.pulses.iter().for_each(|pulses| pulses.set_stepping(true));
        if let Some(write) = self.core.prepare() {
            self.store(write).await?;
        }
        // No process can finish a step without the leader, so this stops the others too.
        if let Some(lease) = &mut self.lease {
            lease.renew().await?;
        }
        let (start, mut took) = (Instant::now(), Duration::ZERO);
        self.peers.start_step();
        let (writes, echo) = block_in_place(|| self.core.step())?;
        self.lattices.iter().for_each(|lattices| lattices.follow(&echo));
        for write in writes {
            let has_plans = matches!(write, Write::Publish(_));
            self.store(write).await?;
            took = if has_plans { start.elapsed() } else { took };
        }
        self.core.acknowledge(took);
        self.has_news = true;
        self.pulses.iter().for_each(|pulses| pulses.set_stepping(false));
        Ok(())
    }

    async fn store(&mut self, write: Write) -> Result<()> {
        match write {
            Write::Rejects(records) => self.rejects.publish(records).await?,
            Write::Publish(records) => self.bus.publish(records).await?,
            Write::Commit { records, .. } if records.is_empty() => {}
            Write::Commit { records, is_awaited } => {
                if let Some(lease) = self.lease.as_mut().filter(|lease| lease.is_committing()) {
                    // With one commit on the heels of another, there is no other moment for a heartbeat.
                    lease.settle().await?;
                    self.publish_heartbeat().await?;
                }
                let Some(lease) = &mut self.lease else { return Ok(()) };
                if is_awaited { lease.commit(records).await } else { lease.start_commit(records).await }?;
            }
        }
        Ok(())
    }
}

/// Another producer's open transaction holds up the queries behind it, and nothing else would say so.
async fn warn_of_blockages(bus: Bus) {
    loop {
        tokio::time::sleep(Duration::from_secs(20)).await;
        bus.blockage(&Topic::Queries).await.into_iter().for_each(|blockage| warn!("{blockage}"));
    }
}
