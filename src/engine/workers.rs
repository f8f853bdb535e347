//! Runs a dataflow on timely's worker threads, one step at a time.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, anyhow};
use flowme_dataflows::Step;
use timely::communication::WorkerGuards;
use timely::dataflow::ProbeHandle;
use timely::worker::Worker;

/// One worker's handles on a dataflow.
pub(crate) trait Dataflow: 'static {
    type Input: Send + 'static;
    type Output: Send + 'static;

    /// Feeds in this worker's share of a step, and moves the inputs on to the step `next`.
    fn feed(&mut self, input: Self::Input, next: Step);

    /// Takes what has come out on this worker.
    fn drain(&mut self) -> Self::Output;
}

/// Workers that sleep between steps, and so cost nothing when idle. At most one step is under way, which bounds every
/// queue inside the dataflow.
pub(crate) struct Workers<D: Dataflow> {
    inputs: Vec<Sender<D::Input>>,
    /// A worker that panics sends nothing in place of its output.
    outputs: Receiver<Option<D::Output>>,
    threads: Option<WorkerGuards<()>>,
}

impl<D: Dataflow> Workers<D> {
    /// Starts workers. `build` must attach the probe to every output.
    pub(crate) fn start(
        count: usize,
        build: impl Fn(&mut Worker, &ProbeHandle<Step>) -> D + Send + Sync + 'static,
    ) -> Result<Self> {
        let (inputs, queues): (Vec<_>, Vec<_>) =
            (0..count).map(|_| mpsc::channel()).map(|(send, queue)| (send, Mutex::new(queue))).unzip();
        let (sender, outputs) = mpsc::channel();
        let config = if count == 1 { timely::Config::thread() } else { timely::Config::process(count) };
        let threads = timely::execute(config, move |worker| {
            let reply = Reply(sender.clone());
            let probe = ProbeHandle::new();
            let mut dataflow = build(worker, &probe);
            let queue = queues[worker.index()].lock().unwrap_or_else(PoisonError::into_inner);
            for (next, input) in (1..).zip(queue.iter()) {
                dataflow.feed(input, next);
                worker.step_or_park_while(None, || probe.less_than(&next));
                if reply.0.send(Some(dataflow.drain())).is_err() {
                    break;
                }
            }
        });
        Ok(Self {
            inputs,
            outputs,
            threads: Some(threads.map_err(|cause| anyhow!("cannot start the workers: {cause}"))?),
        })
    }

    pub(crate) fn count(&self) -> usize {
        self.inputs.len()
    }

    /// Gives each worker its share of a step, and waits until all that follows from it has come out.
    pub(crate) fn step(&mut self, shares: Vec<D::Input>) -> Result<Vec<D::Output>> {
        let sent = self.inputs.iter().zip(shares).all(|(worker, share)| worker.send(share).is_ok());
        let outputs = sent.then(|| self.outputs.iter().take(self.count()).collect::<Option<Vec<_>>>()).flatten();
        outputs.ok_or_else(|| {
            // The other workers would wait for the failed one for ever, so they must not be joined.
            std::mem::forget(self.threads.take());
            anyhow!("a dataflow worker has failed")
        })
    }
}

impl<D: Dataflow> Drop for Workers<D> {
    fn drop(&mut self) {
        // With their queues closed the workers end, and the guards can join them.
        self.inputs.clear();
    }
}

struct Reply<T>(Sender<Option<T>>);

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.0.send(None);
        }
    }
}
