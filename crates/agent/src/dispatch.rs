//! Follows the plans and the claims of all of a process's switches on one client, and hands each its own.

use std::collections::BTreeMap;

use flowme_bus::briefing::{Backlog, Briefing};
use flowme_bus::{Bus, Delivered, Result, Subscription, Topic};
use flowme_model::SwitchName;
use flowme_model::record::Offsets;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::start::{Switches, earliest};

/// One switch's records of one topic. It has no bound, so that a switch that is stuck holds up no other.
pub(super) type Inbox = UnboundedReceiver<Delivered>;

pub(super) struct Dispatcher {
    plans: Route,
    claims: Route,
}

struct Route {
    subscription: Subscription,
    /// For each switch: how far its backlog reaches, and its inbox.
    outlets: BTreeMap<SwitchName, (Offsets, UnboundedSender<Delivered>)>,
}

impl Dispatcher {
    pub(super) async fn open(bus: &Bus, switches: &Switches, backlogs: &BTreeMap<SwitchName, Backlog>) -> Result<Self> {
        let plans = earliest(backlogs.values().map(|backlog| &backlog.plans.ends)).routed_by(switches);
        let claims = earliest(backlogs.values().map(|backlog| &backlog.claims.ends)).keys_of(switches);
        let both = bus.patient().subscribe_together([(Topic::Assignments, plans), (Topic::Switches, claims)]).await?;
        let [plans, claims] = both.map(|subscription| Route { subscription, outlets: BTreeMap::new() });
        Ok(Self { plans, claims })
    }

    /// The inboxes for the plans and the claims that come after a switch's backlog.
    pub(super) fn add(&mut self, switch: &SwitchName, backlog: &Backlog) -> [Inbox; 2] {
        [(&mut self.plans, &backlog.plans), (&mut self.claims, &backlog.claims)].map(|(route, excerpt)| {
            let (sender, inbox) = unbounded_channel();
            route.outlets.insert(switch.clone(), (excerpt.ends.clone(), sender));
            inbox
        })
    }

    /// Returns only if it fails.
    pub(super) async fn run(&mut self) -> Result<()> {
        loop {
            let (records, route) = tokio::select! {
                // A failure's cause comes with the plans.
                biased;
                records = self.plans.subscription.next() => (records?, &self.plans),
                records = self.claims.subscription.next() => (records?, &self.claims),
            };
            for record in records.into_iter().filter(|record| !Briefing::is_in(record)) {
                if let Some((ends, inbox)) = record.switch().and_then(|switch| route.outlets.get(switch))
                    && !record.is_before(ends)
                {
                    // Its agent may have ended.
                    let _ = inbox.send(record);
                }
            }
        }
    }
}

/// Waits for records, and returns all that have come. Nothing is lost if the wait is cancelled.
pub(super) async fn receive(inbox: &mut Inbox) -> Vec<Delivered> {
    let mut records = Vec::new();
    if inbox.recv_many(&mut records, usize::MAX).await == 0 {
        return std::future::pending().await;
    }
    records
}
