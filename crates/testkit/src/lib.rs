//! What tests and benchmarks share: sandboxes with real services, and naive oracles.
//!
//! This crate is internal to FlowME, and may change in any release.

#![allow(missing_docs)]
#![allow(clippy::unwrap_used)]

pub mod browser;
pub mod history;
pub mod http;
pub mod kafka;
pub mod nft;
pub mod oracle;
pub mod ovn;
pub mod ovs;
pub mod packets;
pub mod process;
pub mod questions;
pub mod secured;
pub mod specification;
pub mod tap;
pub mod tcpdump;

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};

use serde_json::Value;
use tempfile::TempDir;

/// The root of the repository.
pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The binary, run from the project's root, with no settings from the environment.
pub fn flowme(args: &[&str]) -> Command {
    let mut command =
        Command::new(std::env::var_os("CARGO_BIN_EXE_flowme").expect("only the tests of the binary can run it"));
    command.args(args).current_dir(ROOT).stdin(Stdio::null());
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("FLOWME_")) {
        command.env_remove(name);
    }
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ended {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub trait Finish {
    fn finish_with_input(&mut self, input: &[u8]) -> Ended;

    fn finish(&mut self) -> Ended {
        self.finish_with_input(b"")
    }

    #[track_caller]
    fn succeed(&mut self) -> Ended {
        let ended = self.finish();
        assert_eq!(ended.status, Some(0), "{}", ended.stderr);
        ended
    }

    /// Expects the status for bad input, and returns the message.
    #[track_caller]
    fn refuse(&mut self) -> String {
        let ended = self.finish();
        assert_eq!((ended.status, ended.stdout.as_str()), (Some(2), ""), "{}", ended.stderr);
        ended.stderr
    }
}

impl Finish for Command {
    fn finish_with_input(&mut self, input: &[u8]) -> Ended {
        let mut child = self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ended { status: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }
}

impl Ended {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    pub fn json_lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The last answer to a query, among the lines that `run` or `watch` printed.
    #[track_caller]
    pub fn last_answer(&self, query: &str) -> Value {
        self.json_lines().into_iter().rfind(|answer| answer["query"] == query).unwrap()
    }
}

/// An answer's total packets and bytes.
pub fn total(answer: &Value) -> (u64, u64) {
    (answer["total_packets"].as_u64().unwrap(), answer["total_bytes"].as_u64().unwrap())
}

pub fn window_end(answer: &Value) -> jiff::Timestamp {
    answer["end"].as_str().unwrap().parse().unwrap()
}

pub fn items(array: &Value) -> &[Value] {
    array.as_array().unwrap()
}

#[track_caller]
pub fn assert_has(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}

/// A folder for a test's files.
pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// Runs `flowme generate`, and returns the file that it wrote.
    pub fn generated(&self, name: &str, args: &[&str]) -> String {
        flowme(&["generate", "--output", &self.path(name)]).args(args).succeed();
        self.path(name)
    }
}

/// A file or folder of the public data sets.
pub fn corpus(path: &str) -> String {
    let root = PathBuf::from(std::env::var_os("FLOWME_CORPUS").expect("FLOWME_CORPUS is not set"));
    root.join(path).canonicalize().unwrap().to_str().unwrap().to_owned()
}

/// The frames of a pcap file.
pub fn frames(path: &str) -> Vec<Vec<u8>> {
    let mut reader = pcap_file::pcap::PcapReader::new(std::fs::File::open(path).unwrap()).unwrap();
    std::iter::from_fn(|| Some(reader.next_raw_packet()?.unwrap().data.into_owned())).collect()
}

/// The packets and bytes of some frames.
pub fn counts<'a>(frames: impl IntoIterator<Item = &'a Vec<u8>>) -> (u64, u64) {
    frames.into_iter().fold((0, 0), |(packets, bytes), frame| (packets + 1, bytes + frame.len() as u64))
}

/// A port on loopback that nothing listens on, and that no other test has been given. It lies below those that the
/// kernel hands out, so none takes it.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| AtomicU16::new(fastrand::u16(10_000..28_000)));
    let ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    ports.into_iter().find(|&port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}
