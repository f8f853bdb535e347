//! `flowme serve`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use flowme_bus::Bus;
use flowme_common::failure::bad_input;
use flowme_fleet::history::{History, Retention};
use flowme_model::record::FORMAT_VERSION;
use flowme_server::cluster::{self, Address, Alarm, Breakup, Membership, Peers, ProcessIndex, Secret, restart};
use flowme_server::{self as server, Server};
use flowme_web::Web;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::args::{KafkaArgs, ServerArgs, WebArgs, secret};
use super::data::{DataArgs, DataFolder};
use super::runtime;
use crate::input::Source;

const MAX_PROCESSES: usize = 256;
/// The pause before a restart, which keeps a lasting fault from becoming a busy loop.
const BREATHER: Duration = Duration::from_millis(500);

/// Plan counters and publish answers, for the agents and queries on a Kafka cluster
#[derive(Args)]
#[command(
    after_help = "Example: flowme serve --brokers kafka:9092 --peers a:7171,b:7171 --index 0 --secret-file secret"
)]
pub(super) struct Serve {
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    data: DataArgs,
    #[command(flatten)]
    web: WebArgs,
    #[command(flatten)]
    kafka: KafkaArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
struct ClusterArgs {
    /// Wait while another server is live on the prefix, and take over when it falls silent. Give it to every server
    #[arg(long, env = "FLOWME_STANDBY", value_parser = clap::builder::BoolishValueParser::new())]
    standby: bool,
    /// All of the server's processes, in the same order on each
    #[arg(long, env = "FLOWME_PEERS", value_name = "HOST:PORT", value_delimiter = ',', requires = "index")]
    peers: Vec<Address>,
    /// Which of them this is, from 0
    #[arg(long, env = "FLOWME_INDEX", value_name = "I", requires = "peers")]
    index: Option<usize>,
    /// A file with the secret that the processes share; FLOWME_SECRET may hold it instead. Without one, all must be on loopback
    #[arg(long, env = "FLOWME_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<Source>,
}

impl Serve {
    pub(super) fn execute(self) -> Result<()> {
        let settings = self.server.settings(self.data.retention(Retention::USUAL));
        let settings = server::Settings { is_standby: self.cluster.standby, ..settings };
        let membership = self.membership(&settings)?;
        let files = [&self.kafka.kafka_config, &self.cluster.secret_file, &self.web.token_file].into_iter().flatten();
        for pipe in files.filter(|file| file.file_size().is_none() && (file.is_stdin() || file.path().exists())) {
            warn!("{pipe} is no plain file, so it will be empty when the server starts over after a failure");
        }
        let data = self.data.lock()?;
        runtime::until_stopped(async |stop| {
            let web = self.web.start().await?.inspect(|web| info!("the web view is at {}", web.url));
            let alarm = Alarm::default();
            restart::catch_network_panics(alarm.clone());
            // In a task of its own, as a step that waits for a lost peer blocks for ever.
            let index = data.as_ref().map(DataFolder::index);
            let serving =
                tokio::spawn(serve(self.kafka, settings, membership, web, index, alarm.clone(), stop.clone()));
            let outcome = tokio::select! {
                outcome = serving => outcome?,
                breakup = alarm.raised() => Err(breakup.into()),
            };
            match outcome {
                Err(server::Error::Breakup(_)) if stop.is_cancelled() => Ok(()),
                Err(error) if !stop.is_cancelled() && error.may_pass(restart::is_restarted()) => {
                    warn!("starting over: {error:#}");
                    stop.run_until_cancelled(tokio::time::sleep(BREATHER))
                        .await
                        .map_or(Ok(()), |()| Err(restart::in_place()))
                }
                outcome => outcome.map_err(server::Error::into_cause),
            }
            .inspect(|()| info!("stopped"))
        })
    }

    fn membership(&self, settings: &server::Settings) -> Result<Option<Membership>> {
        let ClusterArgs { peers, index, secret_file, standby } = &self.cluster;
        let Some(index) = *index else { return Ok(None) };
        if index >= peers.len() || peers.len() > MAX_PROCESSES {
            let most = peers.len().min(MAX_PROCESSES);
            return Err(bad_input(format!(
                "--index must be below {most}, and --peers may name at most {MAX_PROCESSES}"
            )));
        }
        if let Some(twice) = peers.iter().enumerate().find_map(|(at, peer)| peers[..at].contains(peer).then_some(peer))
        {
            return Err(bad_input(format!("--peers names {twice} twice")));
        }
        let secret = secret(secret_file.as_ref(), "FLOWME_SECRET")?;
        let terms = [
            ("version", format!("{} (format {FORMAT_VERSION})", env!("CARGO_PKG_VERSION"))),
            ("number of loading steps", server::LOADING_STEPS.to_string()),
            ("--peers", peers.iter().map(Address::to_string).collect::<Vec<_>>().join(",")),
            ("--prefix", self.kafka.prefix.to_string()),
            ("--standby", standby.to_string()),
            ("--workers", settings.workers.to_string()),
            ("--interval", format!("{:?}", settings.windowing.interval)),
            ("--grace", format!("{:?}", settings.windowing.grace)),
            (
                "--lattice",
                settings
                    .lattices
                    .as_ref()
                    .and_then(|lattices| lattices.options.selector.as_ref())
                    .map_or("none".to_owned(), ToString::to_string),
            ),
        ];
        Ok(Some(Membership {
            addresses: peers.clone(),
            index,
            secret: secret.as_deref().map(Secret::new).transpose().map_err(bad_input)?,
            terms: BTreeMap::from(terms.map(|(name, value)| (name.to_owned(), value))),
        }))
    }
}

async fn serve(
    kafka: KafkaArgs,
    settings: server::Settings,
    membership: Option<Membership>,
    web: Option<Web>,
    index: Option<PathBuf>,
    alarm: Alarm,
    stop: CancellationToken,
) -> server::Result<()> {
    let start = async {
        let (bus, (peers, sockets)) = tokio::try_join!(async { Ok(Bus::connect(kafka.settings()?).await?) }, async {
            match membership {
                Some(membership) => cluster::form(membership, &alarm).await,
                None => Ok((Peers::new(ProcessIndex::ALONE), vec![None])),
            }
        })?;
        let started = Server::start(bus.clone(), settings, peers.clone(), sockets).await;
        if matches!(started, Err(server::Error::Breakup(Breakup::Deposed))) {
            peers.abdicate().await;
        }
        started.inspect(|server| {
            let history = History::new(bus.clone(), index);
            web.into_iter().for_each(|web| web.attach(bus.clone(), history.clone(), server.is_leading()));
        })
    };
    let Some(server) = stop.run_until_cancelled(start).await.transpose()? else { return Ok(()) };
    info!("{}", if *server.is_leading().borrow() { "serving" } else { "standing by" });
    server.run(stop).await
}
