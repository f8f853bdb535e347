//! Runs a command that waits on the outside world.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Signals that come within this time are one request. `timeout` signals its command and then the whole process group.
const REPEATS_WITHIN: Duration = Duration::from_secs(1);

/// Runs a command that goes on until it is told to stop. Ctrl-C or SIGTERM tells it; a later one ends it at once.
pub(super) fn until_stopped<F: Future<Output = Result<()>>>(
    command: impl FnOnce(CancellationToken) -> F,
) -> Result<()> {
    until_stopped_on(cores(), command)
}

/// The same, on so many threads.
pub(super) fn until_stopped_on<F: Future<Output = Result<()>>>(
    threads: usize,
    command: impl FnOnce(CancellationToken) -> F,
) -> Result<()> {
    on_threads(threads, async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let (stop, mut first_signal) = (CancellationToken::new(), None);
        let mut command = std::pin::pin!(command(stop.clone()));
        loop {
            tokio::select! {
                outcome = &mut command => return outcome,
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if first_signal.get_or_insert_with(Instant::now).elapsed() > REPEATS_WITHIN {
                bail!("interrupted again before it could end cleanly");
            }
            stop.cancel();
        }
    })
}

/// Runs a command that ends by itself. It has nothing to clean up, so signals are left to end the process.
pub(super) fn to_completion<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    on_threads(cores(), command)
}

pub(super) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn on_threads<T>(threads: usize, command: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A request to a broker that does not answer must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
