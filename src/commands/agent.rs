//! `flowme agent`

use anyhow::Result;
use clap::Args;
use flowme_model::SwitchName;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::args::{IntervalArg, KafkaArgs};
use super::runtime;
use super::simulated::{SwitchArgs, play_when_planned};
use crate::agent::{self, Status};
use crate::failure::bad_input;
use crate::input::check_one_stdin;

/// Serve one switch: publish its table, apply its plan, and publish its readings
#[derive(Args)]
#[command(
    after_help = "Example: flowme agent --brokers kafka:9092 --switch edge1 --flows edge1.flows --pcap traffic.pcap"
)]
pub(super) struct Agent {
    /// The switch's name in the fleet
    #[arg(long, env = "FLOWME_SWITCH", value_name = "NAME")]
    switch: SwitchName,
    #[command(flatten)]
    interval: IntervalArg,
    #[command(flatten)]
    source: SwitchArgs,
    #[command(flatten)]
    kafka: KafkaArgs,
}

impl Agent {
    pub(super) fn execute(self) -> Result<()> {
        check_one_stdin(self.source.sources())?;
        let switch = match &self.source.load_tables()?[..] {
            [table] => self.source.switch(table),
            tables => {
                return Err(bad_input(format!(
                    "an agent serves one switch, but --flows gives {} tables",
                    tables.len()
                )));
            }
        };
        let playback = self.source.playback()?;
        let profile = self.source.profile(self.switch.clone());

        runtime::until_stopped(async |stop| {
            let Some(bus) = stop.run_until_cancelled(self.kafka.connect()).await.transpose()? else { return Ok(()) };
            let (status, watched) = watch::channel(Status::default());
            // The traffic stops first, so that the last reading has all of it.
            let stop_agent = CancellationToken::new();
            let traffic = async {
                let _then_stop_agent = stop_agent.clone().drop_guard();
                if let Some(playback) = playback {
                    play_when_planned(playback, switch.clone(), watched, stop.clone()).await?;
                    let traffic = switch.traffic();
                    let (packets, unmatched) = (traffic.received.packets, traffic.unmatched.packets);
                    info!(switch = %self.switch, packets, unmatched, looped = traffic.looped, "played the capture");
                }
                stop.cancelled().await;
                anyhow::Ok(())
            };
            let serving = async {
                let _then_stop_traffic = stop.clone().drop_guard();
                agent::run(bus, profile, Box::new(switch.clone()), self.interval.interval, status, stop_agent.clone())
                    .await
            };
            let (played, served) = tokio::join!(traffic, serving);
            served.and(played)
        })
    }
}
