//! Simulated switches, as `run` and `agent` set them up.

use std::num::NonZeroU32;

use anyhow::Result;
use clap::Args;
use flowme_model::{Label, Moment, Profile, SwitchName};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::args::TableArgs;
use crate::agent::Status;
use crate::clock;
use crate::input::{Capture, SavedTable, Source, load_tables};
use crate::output;
use crate::switch::simulated::{self, DEFAULT_BUDGET, Playback, SimulatedSwitch};

#[derive(Args)]
#[command(next_help_heading = "Switches")]
pub(super) struct SwitchArgs {
    /// Tables to load into simulated switches, one switch a table
    #[arg(long, env = "FLOWME_FLOWS", value_name = "FILE", num_args = 1.., required = true)]
    flows: Vec<Source>,
    /// A capture to play into each simulated switch, once its plan is applied
    #[arg(long, env = "FLOWME_PCAP", value_name = "FILE")]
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
    /// The most counters that a switch may use
    #[arg(long, env = "FLOWME_COUNTER_BUDGET", value_name = "N", default_value_t = DEFAULT_BUDGET)]
    counter_budget: usize,
    #[command(flatten)]
    tables: TableArgs,
}

impl SwitchArgs {
    pub(super) fn sources(&self) -> impl Iterator<Item = &Source> {
        self.flows.iter().chain(&self.pcap)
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

    pub(super) fn profile(&self, name: SwitchName) -> Profile {
        Profile::new(name).with_labels(self.labels.iter().cloned()).with_budget(Some(self.counter_budget))
    }

    pub(super) fn switch(&self, table: &SavedTable) -> SimulatedSwitch {
        SimulatedSwitch::new(self.counter_budget, &table.rows)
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
        tokio::task::spawn_blocking(move || simulated::play(&playback, &switch, &stop)).await??;
    }
    Ok(clock::now())
}
