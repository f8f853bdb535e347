//! Runs a command that waits on the outside world.

use anyhow::{Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Runs a command that goes on until it is told to stop. Ctrl-C or SIGTERM tells it; a second one ends it at once.
pub(super) fn until_stopped<F: Future<Output = Result<()>>>(
    command: impl FnOnce(CancellationToken) -> F,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let stop = CancellationToken::new();
        let mut command = std::pin::pin!(command(stop.clone()));
        loop {
            tokio::select! {
                outcome = &mut command => return outcome,
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if stop.is_cancelled() {
                bail!("interrupted again before it could end cleanly");
            }
            stop.cancel();
        }
    });
    // A request to a broker that does not answer must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Runs a command that ends by itself.
pub(super) fn to_completion(command: impl Future<Output = Result<()>>) -> Result<()> {
    until_stopped(async |stop| stop.run_until_cancelled(command).await.unwrap_or_else(|| bail!("interrupted")))
}
