//! The switches of `run` and `agent`, as their flags set them up.

use std::num::NonZeroU32;

use anyhow::Result;
use clap::{ArgGroup, Args};
use flowme_model::{Label, Moment, Profile, SwitchName};
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::args::{BanksArg, TableArgs};
use crate::agent::Status;
use crate::clock;
use crate::input::{Capture, SavedTable, Source, load_tables};
use crate::output;
use crate::switch::simulated::{self, DEFAULT_BUDGET, Playback, SimulatedSwitch};
use crate::switch::{Switch, Uninstalled, nftables, openflow};

#[derive(Args)]
#[command(next_help_heading = "Switches")]
#[command(group(ArgGroup::new("switches").args(["flows", "ovs", "nft"]).required(true).multiple(true)))]
#[command(group(ArgGroup::new("real").args(["ovs", "nft"]).multiple(true)))]
pub(super) struct SwitchArgs {
    /// An OpenFlow switch: a bridge's name, unix:PATH, tcp:HOST:PORT or ptcp:PORT[:IP]
    #[arg(long, env = "FLOWME_OVS", value_name = "TARGET", num_args = 1..)]
    ovs: Vec<openflow::Target>,
    /// An nftables table, such as "inet filter"
    #[arg(long, env = "FLOWME_NFT", value_name = "FAMILY TABLE")]
    nft: Vec<nftables::Target>,
    /// Write shared counters into real switches. Without this, FlowME only reads them
    #[arg(long, env = "FLOWME_SHARE_COUNTERS", value_parser = clap::builder::BoolishValueParser::new())]
    share_counters: bool,
    /// Tables to load into simulated switches, one switch a table
    #[arg(long, env = "FLOWME_FLOWS", value_name = "FILE", num_args = 1..)]
    flows: Vec<Source>,
    /// A capture to play into each simulated switch, once its plan is applied
    #[arg(long, env = "FLOWME_PCAP", value_name = "FILE", conflicts_with = "real")]
    pcap: Option<Source>,
    /// The port at which the capture enters
    #[arg(long, env = "FLOWME_IN_PORT", value_name = "N", default_value_t = 1)]
    in_port: u32,
    /// Play so many packets a second, and not as fast as they go
    #[arg(long, env = "FLOWME_RATE", value_name = "N", requires = "pcap")]
    rate: Option<NonZeroU32>,
    /// Play the capture so many times; 0 is without end
    #[arg(long, env = "FLOWME_REPEAT", value_name = "N", default_value_t = 1, requires = "pcap")]
    repeat: u32,
    /// A label for `switch.KEY=VALUE` terms to test
    #[arg(long = "label", env = "FLOWME_LABEL", value_name = "KEY=VALUE", value_delimiter = ',')]
    labels: Vec<Label>,
    /// The most counters that a switch may use [default: 8192 if it is simulated, otherwise no limit]
    #[arg(long, env = "FLOWME_COUNTER_BUDGET", value_name = "N")]
    counter_budget: Option<usize>,
    #[command(flatten)]
    banks: BanksArg,
    #[command(flatten)]
    tables: TableArgs,
}

/// A switch that is ready for its agent.
pub(super) struct Opened {
    pub(super) profile: Profile,
    pub(super) switch: Box<dyn Switch>,
    /// A second handle on it, if it is simulated.
    pub(super) simulated: Option<SimulatedSwitch>,
}

impl Opened {
    pub(super) fn simulated(profile: Profile, switch: SimulatedSwitch) -> Self {
        Self { profile, switch: Box::new(switch.clone()), simulated: Some(switch) }
    }
}

impl SwitchArgs {
    pub(super) fn sources(&self) -> impl Iterator<Item = &Source> {
        self.flows.iter().chain(&self.pcap)
    }

    pub(super) fn real_switches(&self) -> usize {
        self.ovs.len() + self.nft.len()
    }

    pub(super) fn load_tables(&self) -> Result<Vec<SavedTable>> {
        let tables = load_tables(&self.flows, self.tables.skip_bad_lines)?;
        for table in tables.iter().filter(|_| self.pcap.is_some()) {
            simulated::caveats(&table.rows)
                .iter()
                .for_each(|caveat| output::warning(format_args!("{}: {caveat}", table.switch)));
        }
        Ok(tables)
    }

    pub(super) fn playback(&self) -> Result<Option<Playback>> {
        let playback = |capture| Playback {
            capture,
            in_port: self.in_port,
            rate: self.rate,
            rounds: NonZeroU32::new(self.repeat),
        };
        Ok(self.pcap.as_ref().map(Capture::open).transpose()?.map(playback))
    }

    /// Sets up the simulated switches and connects to the real ones. Nothing is written to them yet.
    pub(super) async fn open(&self, tables: &[SavedTable]) -> Result<Vec<Opened>> {
        let budget = self.counter_budget.unwrap_or(DEFAULT_BUDGET);
        let simulate = |table: &SavedTable| {
            let profile = self.profile(table.switch.clone()).with_budget(Some(budget));
            Opened::simulated(profile, SimulatedSwitch::new(budget, &table.rows))
        };
        let mut opened: Vec<_> = tables.iter().map(simulate).collect();
        let mut add = |name, switch| opened.push(Opened { profile: self.profile(name), switch, simulated: None });
        let shares = self.share_counters;
        for target in self.ovs.iter().cloned() {
            let switch = spawn_blocking(move || openflow::OpenFlowSwitch::open(target, shares)).await??;
            add(switch.name()?, Box::new(switch));
        }
        for target in self.nft.iter().cloned() {
            let switch = spawn_blocking(move || nftables::NftablesSwitch::open(target, shares)).await??;
            add(switch.name()?, Box::new(switch));
        }
        Ok(opened)
    }

    /// Takes the shared counters out of the real switches.
    pub(super) fn uninstall(&self) -> Result<Vec<Uninstalled>> {
        self.ovs
            .iter()
            .cloned()
            .map(openflow::uninstall)
            .chain(self.nft.iter().cloned().map(nftables::uninstall))
            .collect()
    }

    fn profile(&self, name: SwitchName) -> Profile {
        Profile::new(name)
            .with_labels(self.labels.iter().cloned())
            .with_budget(self.counter_budget)
            .with_banks(self.banks.banks)
    }
}

/// Plays a capture once the switch's plan is applied. Returns when the last packet went in.
pub(super) async fn play_when_planned(
    playback: Playback,
    switch: SimulatedSwitch,
    mut status: watch::Receiver<Status>,
    stop: CancellationToken,
) -> Result<Moment> {
    let planned = async { status.wait_for(|status| status.counters.is_some()).await.is_ok() };
    if stop.run_until_cancelled(planned).await == Some(true) {
        // Players may never end, and a large fleet of them would fill the runtime's pool of blocking threads.
        let (done, played) = oneshot::channel();
        std::thread::Builder::new()
            .name("player".to_owned())
            .spawn(move || done.send(simulated::play(&playback, &switch, &stop)))?;
        played.await??;
    }
    Ok(clock::now())
}
