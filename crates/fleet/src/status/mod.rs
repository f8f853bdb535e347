//! The fleet as its topics show it, from outside the server. So it looks the same from every process.

mod answers;
mod load;
mod overview;
mod pulse;
mod shares;
mod view;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use flowme_bus::{Bus, Result, Start, Topic};
use flowme_model::QueryName;
use flowme_model::record::{Answer, QuerySpec};
use tokio::sync::broadcast;
use tracing::debug;

pub use self::answers::AnswerFeed;
use self::load::{Loaded, lagging_ends, load};
pub use self::overview::{Overview, QueryRow, State, SwitchRow};
pub use self::pulse::{Pulse, Role};
pub use self::shares::answer_records;
pub use self::view::View;

/// A subscriber that is more windows behind than this misses some.
const WINDOWS_QUEUED: usize = 16;
/// Measuring the lag takes two requests for each partition, so it is done less often while there is none.
const LAG_EVERY: Duration = Duration::from_secs(4);
const NO_LAG_EVERY: Duration = Duration::from_secs(13);
/// Long enough for every process to have written a heartbeat.
const HEARTBEAT_WAIT: Duration = Duration::from_millis(1500);

/// Keeps a view up to date.
#[derive(Clone)]
pub struct StatusFollower {
    pub bus: Bus,
    view: Arc<Mutex<View>>,
    answers: broadcast::Sender<Arc<[Answer]>>,
}

/// The fleet as it is now.
pub async fn glance(bus: &Bus) -> Result<View> {
    let ends = lagging_ends(bus).await?;
    let Loaded { mut view, heartbeats, .. } = load(bus).await?;
    if view.measure_lag(&ends) == 0 {
        return Ok(view);
    }
    // What seems to be lag may only have come since the last heartbeat.
    let mut heartbeats = bus.subscribe(Topic::Heartbeats, heartbeats).await?;
    let deadline = tokio::time::Instant::now() + HEARTBEAT_WAIT;
    while view.measure_lag(&ends) > 0
        && let Ok(records) = tokio::time::timeout_at(deadline, heartbeats.next()).await
    {
        view.take(&Topic::Heartbeats, records?);
    }
    Ok(view)
}

impl StatusFollower {
    pub fn new(bus: Bus) -> Self {
        Self { bus, view: Arc::default(), answers: broadcast::Sender::new(WINDOWS_QUEUED) }
    }

    pub fn view(&self) -> MutexGuard<'_, View> {
        self.view.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The answers from now on, unless there are so many subscribers already. Nothing waits for a subscriber.
    pub fn subscribe(&self, limit: usize) -> Option<broadcast::Receiver<Arc<[Answer]>>> {
        Some(self.answers.subscribe()).filter(|_| self.answers.receiver_count() <= limit)
    }

    /// Waits a moment for the view to show a change that has been published, so that a client reads its own writes.
    pub async fn shows(&self, name: &QueryName, spec: Option<&QuerySpec>) {
        for _ in 0..100 {
            if self.view().queries.get(name).map(|asked| &asked.spec) == spec {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// Returns only if it fails.
    pub async fn follow(&self) -> Result<()> {
        let Loaded { view, queries, switches, rejects, heartbeats } = load(&self.bus).await?;
        let topics = [
            (Topic::Queries, queries),
            (Topic::Switches, switches),
            (Topic::Rejects, rejects),
            (Topic::Heartbeats, heartbeats),
        ];
        let [mut queries, mut switches, mut rejects, mut heartbeats] =
            self.bus.patient().subscribe_together(topics).await?;
        let mut feed = AnswerFeed::new(self.bus.patient(), Start::End);
        let mut wanted = Some(view.answer_topics());
        *self.view() = view;
        let following = async {
            loop {
                for topic in wanted.take().into_iter().flatten() {
                    // The server answers on the common topic if it cannot have this one either.
                    feed.follow(topic).await.unwrap_or_else(|error| debug!("cannot follow some answers: {error:#}"));
                }
                let (topic, records) = tokio::select! {
                    // A failure's cause comes with the queries.
                    biased;
                    records = queries.next() => (Topic::Queries, records?),
                    records = switches.next() => (Topic::Switches, records?),
                    records = heartbeats.next() => (Topic::Heartbeats, records?),
                    records = rejects.next() => (Topic::Rejects, records?),
                    answers = feed.next() => {
                        let answers: Arc<[Answer]> = answers?.into();
                        self.view().take_answers(&answers);
                        // It fails only if nobody subscribes.
                        let _ = self.answers.send(answers);
                        continue;
                    }
                };
                let mut view = self.view();
                view.take(&topic, records);
                wanted = (topic == Topic::Queries).then(|| view.answer_topics());
            }
        };
        tokio::select! {
            failed = following => failed,
            () = self.follow_lag() => Ok(()),
        }
    }

    async fn follow_lag(&self) {
        loop {
            let mut pause = LAG_EVERY;
            if let Ok(ends) = lagging_ends(&self.bus).await {
                tokio::time::sleep(HEARTBEAT_WAIT).await;
                if self.view().measure_lag(&ends) == 0 {
                    pause = NO_LAG_EVERY;
                }
            }
            tokio::time::sleep(pause).await;
        }
    }
}
