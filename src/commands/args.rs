//! Flags that several commands share.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use clap::{Args, value_parser};
use flowme_bus::{Bus, ClientSettings, KafkaSettings, TokenSource};
use flowme_common::failure::bad_input;
use flowme_dataflows::answer::Windowing;
use flowme_dataflows::lattice::Options;
use flowme_fleet::history::Retention;
use flowme_model::{Query, TopicName, limits};
use flowme_server as server;
use flowme_web::{self as web, Web};

use crate::input::{GivenQueries, Source, read_text};

const MAX_WORKERS: u64 = 256;

#[derive(Args)]
#[command(next_help_heading = "Kafka")]
pub(super) struct KafkaArgs {
    /// Kafka's bootstrap brokers, such as kafka1:9092,kafka2:9092
    #[arg(long, env = "FLOWME_BROKERS", value_name = "HOSTS")]
    pub(super) brokers: Option<String>,
    /// The start of every topic's name
    #[arg(long, env = "FLOWME_PREFIX", value_name = "NAME", default_value = "flowme")]
    pub(super) prefix: TopicName,
    /// A setting for librdkafka, such as security.protocol=ssl
    #[arg(long = "kafka", env = "FLOWME_KAFKA", hide_env_values = true, value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// A file of such settings, or a client.properties for Kafka's Java tools. Flags win over it
    #[arg(long, env = "FLOWME_KAFKA_CONFIG", value_name = "FILE")]
    pub(super) kafka_config: Option<Source>,
    /// A file with a token to log in by OAUTHBEARER. It is read again before the token expires
    #[arg(long, env = "FLOWME_KAFKA_TOKEN_FILE", value_name = "FILE")]
    kafka_token_file: Option<PathBuf>,
    /// A shell command that prints such a token
    #[arg(
        long,
        env = "FLOWME_KAFKA_TOKEN_COMMAND",
        hide_env_values = true,
        value_name = "COMMAND",
        conflicts_with = "kafka_token_file"
    )]
    kafka_token_command: Option<String>,
    /// Partitions for the topics that are spread by switch, if they have to be created
    #[arg(long, env = "FLOWME_PARTITIONS", value_name = "N", default_value_t = 8, value_parser = value_parser!(i32).range(1..=10_000))]
    partitions: i32,
}

impl KafkaArgs {
    pub(super) async fn connect(&self) -> Result<Bus> {
        Ok(Bus::connect(self.settings()?).await?)
    }

    pub(super) fn is_given(&self) -> bool {
        self.brokers.is_some() || self.kafka_config.is_some()
    }

    pub(super) fn settings(&self) -> Result<KafkaSettings> {
        let file =
            self.kafka_config.as_ref().map(|file| anyhow::Ok((file.to_string(), read_text(file)?))).transpose()?;
        let token = self.kafka_token_file.clone().map(TokenSource::File);
        let token = token.or(self.kafka_token_command.clone().map(TokenSource::Command));
        let client = ClientSettings::read(file, self.brokers.as_deref(), &self.settings, token)?;
        Ok(KafkaSettings { prefix: self.prefix.clone(), partitions: self.partitions, is_lean: false, client })
    }
}

#[derive(Args)]
pub(super) struct WorkersArg {
    /// Worker threads
    #[arg(long, env = "FLOWME_WORKERS", value_name = "N", default_value_t = 1, value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_WORKERS))]
    pub(super) workers: usize,
}

#[derive(Args)]
pub(super) struct BanksArg {
    /// Split the queries into so many sets, or banks, each with counters of its own. More need fewer counters in all, and more increments for each packet
    #[arg(long, env = "FLOWME_BANKS", value_name = "K", default_value_t = 1, value_parser = value_parser!(u8).range(1..=i64::from(limits::BANKS)))]
    pub(super) banks: u8,
}

#[derive(Args)]
pub(super) struct IntervalArg {
    /// The length of a window, and the time between readings: 500ms, 10s, 1m
    #[arg(long, env = "FLOWME_INTERVAL", value_name = "TIME", default_value = "1s", value_parser = duration)]
    pub(super) interval: Duration,
}

#[derive(Args)]
pub(super) struct ServerArgs {
    #[command(flatten)]
    interval: IntervalArg,
    /// How long after its end a window waits for a switch that has not reported
    #[arg(long, env = "FLOWME_GRACE", value_name = "TIME", default_value = "2s", value_parser = duration)]
    grace: Duration,
    #[command(flatten)]
    workers: WorkersArg,
    /// The switches whose lattices to keep: all, none, names with commas between, or terms such as switch.role=edge [default: all with --publish-concepts, and otherwise none]
    #[arg(long, env = "FLOWME_LATTICE", value_name = "SELECTOR", value_parser = selector)]
    lattice: Option<Selector>,
    #[command(flatten)]
    budget: ConceptBudgetArg,
    /// The most concepts of all switches together
    #[arg(long, env = "FLOWME_TOTAL_CONCEPT_BUDGET", value_name = "N", default_value_t = Options::default().total_budget)]
    total_concept_budget: usize,
    /// Publish the changes to the lattices on PREFIX.concepts
    #[arg(long, env = "FLOWME_PUBLISH_CONCEPTS", value_parser = clap::builder::BoolishValueParser::new())]
    publish_concepts: bool,
}

#[derive(Args)]
pub(super) struct ConceptBudgetArg {
    /// The most concepts that one switch's lattice may have
    #[arg(long, env = "FLOWME_CONCEPT_BUDGET", value_name = "N", default_value_t = Options::default().budget)]
    pub(super) concept_budget: usize,
}

/// A query that selects switches, unless none is wanted.
#[derive(Clone)]
struct Selector(Option<Query>);

fn selector(text: &str) -> Result<Selector, String> {
    let query = match text.trim() {
        "none" => return Ok(Selector(None)),
        "all" | "any" => "any".to_owned(),
        terms if terms.contains(['=', '~']) => terms.to_owned(),
        names => names.split(',').map(|name| format!("switch={:?}", name.trim())).collect::<Vec<_>>().join(" or "),
    };
    match query.parse::<Query>() {
        Ok(query) if query.is_about_switches() => Ok(Selector(Some(query))),
        Ok(_) => Err("a selector has only terms on `switch` and `switch.LABEL`".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

impl ServerArgs {
    pub(super) fn settings(&self, retention: Retention) -> server::Settings {
        let for_publishing = || self.publish_concepts.then(|| selector("all").ok()).flatten();
        let lattices = self.lattice.clone().or_else(for_publishing).and_then(|lattice| lattice.0).map(|selector| {
            let mut options = Options::default();
            (options.budget, options.total_budget) = (self.budget.concept_budget, self.total_concept_budget);
            options.selector = Some(selector);
            server::LatticeSettings { options, publishes: self.publish_concepts }
        });
        server::Settings {
            workers: self.workers.workers,
            windowing: Windowing::new(self.interval.interval, self.grace),
            retention,
            is_simulated: false,
            lattices,
            is_standby: false,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Web")]
pub(super) struct WebArgs {
    /// Where to serve the web view, the API, /metrics and the health checks, or `none` [default: 127.0.0.1:7170, or another port if that is taken; none for an agent]
    #[arg(long, env = "FLOWME_LISTEN", value_name = "ADDR", value_parser = listen)]
    listen: Option<Listen>,
    /// A file with the token that clients must give; FLOWME_TOKEN may hold it instead. Any address but loopback needs one
    #[arg(long, env = "FLOWME_TOKEN_FILE", value_name = "FILE")]
    pub(super) token_file: Option<Source>,
}

#[derive(Clone, Copy)]
struct Listen(Option<SocketAddr>);

fn listen(text: &str) -> Result<Listen, String> {
    let address = match text.trim() {
        "none" => return Ok(Listen(None)),
        port if port.parse::<u16>().is_ok() => format!("127.0.0.1:{port}"),
        port if port.starts_with(':') => format!("0.0.0.0{port}"),
        address => address.to_owned(),
    };
    let found = address.to_socket_addrs().ok().and_then(Iterator::min);
    found
        .map(Some)
        .map(Listen)
        .ok_or_else(|| "write an address and a port, such as 127.0.0.1:7170, or `none`".to_owned())
}

impl WebArgs {
    /// Nothing if there is to be no web server.
    pub(super) fn settings(&self, by_default: bool) -> Result<Option<web::Settings>> {
        const SHORTEST_TOKEN: usize = 16;
        let address = match self.listen {
            Some(Listen(None)) => return Ok(None),
            None if !by_default => return Ok(None),
            listen => listen.and_then(|listen| listen.0),
        };
        let token = secret(self.token_file.as_ref(), "FLOWME_TOKEN")?;
        if token
            .as_ref()
            .is_some_and(|token| token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            return Err(bad_input(format!(
                "the token must have at least {SHORTEST_TOKEN} ASCII characters and no space; `openssl rand -hex 32` makes one"
            )));
        }
        Ok(Some(web::Settings { address, token }))
    }

    pub(super) async fn start(&self) -> Result<Option<Web>> {
        let Some(settings) = self.settings(true)? else { return Ok(None) };
        Web::start(settings).await.map(Some)
    }
}

/// A secret from a file, or else from a variable. It has no flag, as any user can see a process's arguments.
pub(super) fn secret(file: Option<&Source>, variable: &str) -> Result<Option<String>> {
    Ok(file.map(read_text).transpose()?.or_else(|| std::env::var(variable).ok()).map(|text| text.trim().to_owned()))
}

#[derive(Args)]
#[group(required = true, multiple = true)]
pub(super) struct QueryArgs {
    /// The queries, one `name: expression` a line
    #[arg(long, env = "FLOWME_QUERIES", value_name = "FILE")]
    pub(super) queries: Option<Source>,
    /// One query, such as "dns: udp,tp_dst=53". It can be repeated
    #[arg(long, value_name = "NAME: EXPR")]
    query: Vec<String>,
}

impl QueryArgs {
    pub(super) fn load(&self) -> Result<GivenQueries> {
        GivenQueries::load(self.queries.as_ref(), &self.query)
    }
}

pub(super) fn duration(text: &str) -> Result<Duration, String> {
    const SHORTEST: Duration = Duration::from_millis(10);
    const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);
    let duration = text.parse::<jiff::SignedDuration>().ok().and_then(|duration| Duration::try_from(duration).ok());
    let duration =
        duration.filter(|duration| (SHORTEST..=LONGEST).contains(duration) && duration.subsec_nanos() % 1_000_000 == 0);
    duration.ok_or_else(|| "write a time from 10ms to 24h with its unit, such as 500ms, 10s or 1m".to_owned())
}

/// Reads `10%` or `0.1`.
pub(super) fn fraction(text: &str) -> Result<f64, String> {
    let number = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse::<f64>().map(|percent| percent / 100.0),
        None => text.parse(),
    };
    number
        .ok()
        .filter(|number| (0.0..=1.0).contains(number))
        .ok_or_else(|| "write a share such as 10% or 0.1".to_owned())
}
