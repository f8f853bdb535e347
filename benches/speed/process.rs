//! Runs and measures whole processes.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use flowme_common::clock;
use flowme_model::Moment;
use flowme_model::record::Answer;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{median, timed};

/// The longest wait for a line.
const TIMEOUT: Duration = Duration::from_secs(300);

/// A process that is killed when this is dropped.
pub(crate) struct Running {
    child: Child,
    printed: Receiver<String>,
    pub(crate) logged: Receiver<String>,
}

impl Running {
    pub(crate) fn start(command: &[&str]) -> Result<Self> {
        let mut child = build(command).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (stdout, stderr) = child.stdout.take().zip(child.stderr.take()).context("no output")?;
        Ok(Self { child, printed: lines(stdout), logged: lines(stderr) })
    }

    /// The next window in which so many queries all have a complete answer.
    pub(crate) fn complete_window(&self, queries: usize) -> Result<Vec<Value>> {
        let mut window: Vec<Value> = Vec::new();
        while window.len() < queries {
            let answer: Value = serde_json::from_str(&self.next_line()?)?;
            if window.first().is_some_and(|first| first["end"] != answer["end"]) {
                window.clear();
            }
            window.extend((answer["complete"] == true).then_some(answer));
        }
        Ok(window)
    }

    fn next_line(&self) -> Result<String> {
        self.printed.recv_timeout(TIMEOUT).context("no answer came")
    }

    pub(crate) fn next_answer(&self) -> Result<Answer> {
        Ok(Answer::decode(self.next_line()?.as_bytes())?)
    }

    /// The answers that are printed in some time, each with the moment at which it was.
    pub(crate) fn answers_for(&self, time: Duration) -> Result<Vec<(Moment, Answer)>> {
        let deadline = Instant::now() + time;
        let lines =
            std::iter::from_fn(|| self.printed.recv_timeout(deadline.checked_duration_since(Instant::now())?).ok());
        lines.map(|line| Ok((clock::now(), Answer::decode(line.as_bytes())?))).collect()
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// The next line of the log that has `text` in it.
    pub(crate) fn await_log(&self, text: &str) -> Result<String> {
        let mut line = String::new();
        while !line.contains(text) {
            line = self.logged.recv_timeout(TIMEOUT).with_context(|| format!("`{text}` never came after `{line}`"))?;
        }
        Ok(line)
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// The seconds of processor time that it has used.
    pub(crate) fn processor_time(&self) -> Result<f64> {
        const TICKS_A_SECOND: f64 = 100.0;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id()))?;
        let user_and_system = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
        Ok(user_and_system.map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_A_SECOND)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A process's resident memory in bytes.
pub(crate) struct Memory {
    pub(crate) now: f64,
    pub(crate) peak: f64,
}

impl Memory {
    pub(crate) fn of(process: u32) -> Result<Self> {
        let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
        let bytes = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name)).context("the process has ended")?;
            anyhow::Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
        };
        Ok(Self { now: bytes("VmRSS:")?, peak: bytes("VmHWM:")? })
    }
}

pub(crate) fn output(command: &[&str]) -> Result<String> {
    let output = build(command).output().with_context(|| format!("cannot run {}", command[0]))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The median time of each command in milliseconds. They take turns, so that a busy moment falls on all alike.
pub(crate) fn times<const N: usize>(rounds: usize, commands: [&[&str]; N]) -> Result<[f64; N]> {
    let mut times = [const { Vec::new() }; N];
    for _ in 0..rounds {
        for (command, times) in commands.iter().zip(&mut times) {
            let (status, time) = timed(|| build(command).stdout(Stdio::null()).stderr(Stdio::null()).status());
            ensure!(status?.success(), "{command:?} failed");
            times.push(time);
        }
    }
    Ok(times.map(median))
}

/// Does some work with this thread, and every process that it starts, held to one core.
pub(crate) fn on_one_core<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let thread = std::process::id().to_string();
    let allowed = output(&["taskset", "--cpu-list", "--pid", &thread])?;
    let all = allowed.trim_end().rsplit(' ').next().unwrap_or_default();
    let pin = |cores| output(&["taskset", "--cpu-list", "--pid", cores, &thread]);
    pin(all.split([',', '-']).next().unwrap_or_default())?;
    let outcome = work();
    pin(all).and(outcome)
}

/// A command's peak memory in MiB, by GNU time.
pub(crate) fn peak_memory(command: &[&str]) -> Result<f64> {
    let report = tempfile::NamedTempFile::new()?;
    output(&[&["time", "--format=%M", "--output", &report.path().display().to_string()], command].concat())?;
    Ok(std::fs::read_to_string(report)?.trim().parse::<f64>()? / 1024.0)
}

/// The milliseconds of processor time that a command and its children take, by GNU time.
pub(crate) fn processor_time(command: &[&str]) -> Result<f64> {
    let report = tempfile::NamedTempFile::new()?;
    output(&[&["time", "--format=%U %S", "--output", &report.path().display().to_string()], command].concat())?;
    Ok(1000.0 * std::fs::read_to_string(report)?.split_whitespace().map(str::parse::<f64>).sum::<Result<f64, _>>()?)
}

fn build(command: &[&str]) -> Command {
    let mut built = Command::new(command[0]);
    // Cargo's search path for libraries would slow every start.
    built.args(&command[1..]).env_remove("LD_LIBRARY_PATH");
    built
}

fn lines(pipe: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, lines) = mpsc::channel();
    std::thread::spawn(move || {
        BufReader::new(pipe).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    lines
}
