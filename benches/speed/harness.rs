//! Runs and measures whole processes.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const FLOWME: &str = env!("CARGO_BIN_EXE_flowme");

pub(crate) struct Bench(TempDir);

impl Bench {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(TempDir::new()?))
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// A table of the paper's benchmark, and queries for it.
    pub(crate) fn workload(&self, entries: usize, queries: usize, wildcards: &str) -> Result<(String, String)> {
        let (table, file) =
            (self.path(&format!("{entries}.flows")), self.path(&format!("{entries}-{queries}-{wildcards}")));
        output(&[FLOWME, "generate", "flows", "--count", &entries.to_string(), "--output", &table])?;
        output(&[
            FLOWME,
            "generate",
            "queries",
            "--flows",
            &table,
            "--count",
            &queries.to_string(),
            "--wildcards",
            wildcards,
            "--output",
            &file,
        ])?;
        Ok((table, file))
    }

    /// A command's peak memory in MiB, by GNU time.
    pub(crate) fn memory(&self, command: &[&str]) -> Result<f64> {
        let report = self.path("memory");
        output(&[&["time", "--format=%M", "--output", &report], command].concat())?;
        Ok(std::fs::read_to_string(report)?.trim().parse::<f64>()? / 1024.0)
    }
}

/// A process that prints answers, and is killed when this is dropped.
pub(crate) struct Running(Child, Receiver<String>);

impl Running {
    pub(crate) fn start(command: &[&str]) -> Result<Self> {
        let mut child =
            Command::new(command[0]).args(&command[1..]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (stdout, (sender, lines)) = (child.stdout.take().context("no output")?, mpsc::channel());
        std::thread::spawn(move || {
            BufReader::new(stdout).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Ok(Self(child, lines))
    }

    /// The next window in which so many queries all have a complete answer.
    pub(crate) fn complete_window(&self, queries: usize) -> Result<Vec<Value>> {
        let mut window: Vec<Value> = Vec::new();
        while window.len() < queries {
            let answer: Value = serde_json::from_str(&self.1.recv().context("the process has ended")?)?;
            if window.first().is_some_and(|first| first["end"] != answer["end"]) {
                window.clear();
            }
            window.extend((answer["complete"] == true).then_some(answer));
        }
        Ok(window)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) fn output(command: &[&str]) -> Result<String> {
    let output =
        Command::new(command[0]).args(&command[1..]).output().with_context(|| format!("cannot run {}", command[0]))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The median time of each command in milliseconds. They take turns, so that a busy moment falls on all alike.
pub(crate) fn times<const N: usize>(rounds: usize, commands: [&[&str]; N]) -> Result<[f64; N]> {
    let mut times = [const { Vec::new() }; N];
    for _ in 0..rounds {
        for (command, times) in commands.iter().zip(&mut times) {
            let start = Instant::now();
            let status =
                Command::new(command[0]).args(&command[1..]).stdout(Stdio::null()).stderr(Stdio::null()).status()?;
            ensure!(status.success(), "{command:?} failed");
            times.push(start.elapsed().as_secs_f64() * 1000.0);
        }
    }
    Ok(times.map(median))
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
