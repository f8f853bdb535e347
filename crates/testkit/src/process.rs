//! Processes that run beside a test. None outlives it.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::window_end;

/// Only a test that fails waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(90);

pub struct Process {
    child: Child,
    stdout: Receiver<String>,
    stderr: Receiver<String>,
    /// Every line of JSON that it has been seen to print.
    pub seen: Vec<Value>,
}

fn lines(pipe: impl Read + Send + 'static, echo: bool) -> Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        for line in BufReader::new(pipe).lines().map_while(Result::ok) {
            if echo {
                eprintln!("{line}");
            }
            let _ = sender.send(line);
        }
    });
    receiver
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (stdout, stderr) = (lines(child.stdout.take().unwrap(), false), lines(child.stderr.take().unwrap(), true));
        Self { child, stdout, stderr, seen: Vec::new() }
    }

    /// Waits for a line of JSON that meets a condition.
    #[track_caller]
    pub fn await_json(&mut self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        let deadline = Instant::now() + TIMEOUT;
        while let Ok(line) = self.stdout.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            let value: Value = serde_json::from_str(&line).unwrap();
            self.seen.push(value.clone());
            if is_wanted(&value) {
                return value;
            }
        }
        panic!("the line never came; the last were {:#?}", &self.seen[self.seen.len().saturating_sub(3)..]);
    }

    /// Waits for a complete answer for a window that ends after this call.
    #[track_caller]
    pub fn await_complete(&mut self, query: &str) -> Value {
        self.await_later(|answer| answer["query"] == query && answer["complete"] == true)
    }

    /// Waits for such an answer that lacks just this switch. An earlier one may lack it because it was starting.
    #[track_caller]
    pub fn await_missing(&mut self, switch: &str) -> Value {
        self.await_later(|answer| answer["missing"] == json!([switch]))
    }

    #[track_caller]
    pub fn await_later(&mut self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        let now = jiff::Timestamp::now();
        self.await_json(|answer| is_wanted(answer) && window_end(answer) > now)
    }

    /// Waits for a line of its log.
    #[track_caller]
    pub fn await_log(&self, wanted: &str) -> String {
        self.log().find(|line| line.contains(wanted)).unwrap_or_else(|| panic!("{wanted:?} was never logged"))
    }

    /// The next lines of its log, until it ends or the time is up.
    pub fn log(&self) -> impl Iterator<Item = String> {
        let deadline = Instant::now() + TIMEOUT;
        std::iter::from_fn(move || self.stderr.recv_timeout(deadline.checked_duration_since(Instant::now())?).ok())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends a signal, and returns the exit status.
    #[track_caller]
    pub fn end_with(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.await_exit()
    }

    #[track_caller]
    pub fn await_exit(&mut self) -> Option<i32> {
        eventually(|| self.exit_status()).code()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(20));
    }
}
