//! `flowme serve`

use anyhow::Result;
use clap::Args;
use tracing::info;

use super::args::{KafkaArgs, ServerArgs};
use super::runtime;
use crate::server::Server;

/// Plan counters and publish answers, for the agents and queries on a Kafka cluster
#[derive(Args)]
#[command(after_help = "Example: flowme serve --brokers kafka:9092 --interval 10s")]
pub(super) struct Serve {
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    kafka: KafkaArgs,
}

impl Serve {
    pub(super) fn execute(self) -> Result<()> {
        runtime::until_stopped(async |stop| {
            let start = async { Server::start(self.kafka.connect().await?, self.server.settings()).await };
            let Some(server) = stop.run_until_cancelled(start).await.transpose()? else { return Ok(()) };
            info!("serving");
            server.run(stop).await.inspect(|()| info!("stopped"))
        })
    }
}
