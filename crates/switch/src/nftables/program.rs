//! Runs the `nft` program.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use flowme_model::nftables::{Listing, Sets, Table};
use serde_json::{Value as Json, json};

use super::Target;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("cannot run `nft`: {0} (install nftables, and put its folder on PATH)")]
    Missing(io::Error),
    #[error("`nft` is not permitted to do this (it takes CAP_NET_ADMIN, and a table that no other process owns)")]
    Forbidden,
    #[error("`nft` finds no such table, rule or counter")]
    Absent,
    #[error("`nft` failed: {0}")]
    Refused(String),
    #[error("cannot read what `nft` printed: {0}")]
    Unreadable(#[from] serde_json::Error),
}

/// The numbers of a release of `nft`.
pub(super) type Version = (u32, u32, u32);

/// The release of `nft`, or zeros if it does not say.
pub(super) fn version() -> Result<Version, Error> {
    let banner = run(&["--version"], None)?;
    let mut numbers = banner.split(|c: char| !c.is_ascii_digit()).filter_map(|number| number.parse().ok());
    Ok([(); 3].map(|()| numbers.next().unwrap_or(0)).into())
}

/// A program that prints in English, and that Ctrl-C leaves alone, as a last reading is still to come then.
pub(super) fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("LC_ALL", "C").process_group(0).stdin(Stdio::null()).stdout(Stdio::piped());
    command
}

/// The table, with the elements of its named sets taken from `sets`, as listing those can take long.
pub(super) fn list_table(target: &Target, sets: &Sets) -> Result<Table, Error> {
    let listing = run(&["-j", "--terse", "list", "table", &target.family, &target.name], None)?;
    Ok(Listing::read_terse(&listing, sets)?.tables.pop().unwrap_or_default())
}

pub(super) fn list_table_with_elements(target: &Target) -> Result<Table, Error> {
    list(&["-j", "list", "table", &target.family, &target.name])
}

/// Whether any table has a flowtable.
pub(super) fn has_flowtable() -> Result<bool, Error> {
    list(&["-j", "list", "flowtables"]).map(|table| table.has_flowtable())
}

/// The table's named counters alone.
pub(super) fn list_counters(target: &Target) -> Result<Table, Error> {
    list(&["-j", "list", "counters", "table", &target.family, &target.name])
}

/// Carries out all of a batch of commands, or none.
pub(super) fn commit(batch: &[Json]) -> Result<(), Error> {
    run(&["-j", "-f", "-"], Some(&as_json(batch))).map(drop)
}

/// Has the kernel check a batch, and returns the instructions that its rules compile to.
pub(super) fn rehearse(batch: &[Json]) -> Result<String, Error> {
    run(&["--check", "--debug=netlink", "-j", "-f", "-"], Some(&as_json(batch)))
}

/// The instructions that the kernel has for the table's rules.
pub(super) fn disassemble(target: &Target) -> Result<String, Error> {
    run(&["--debug=netlink", "--terse", "list", "table", &target.family, &target.name], None)
}

/// Carries out all of a script, or none.
pub(super) fn run_script(script: &str) -> Result<(), Error> {
    run(&["-f", "-"], Some(script)).map(drop)
}

/// Has the kernel check a script, and changes nothing.
pub(super) fn check_script(script: &str) -> Result<(), Error> {
    run(&["--check", "-f", "-"], Some(script)).map(drop)
}

/// What a `list` command prints, without the elements of sets.
pub(super) fn list_text(command: &str) -> Result<String, Error> {
    run(&["--terse", command], None)
}

/// The same, with the elements of sets, and with numbers in place of names.
pub(super) fn list_numbers(command: &str) -> Result<String, Error> {
    run(&["--numeric", command], None)
}

/// The number that tells a table from an earlier one of its name, if there is such a table.
pub(super) fn table_handle(family: &str, name: &str) -> Result<Option<u64>, Error> {
    let listing: Listing = serde_json::from_str(&run(&["-j", "list", "tables", family], None)?)?;
    Ok(listing.tables.iter().find(|table| table.name == name).and_then(|table| table.handle))
}

/// Handles start afresh when the kernel does, so they only mean something together with this.
pub(super) fn boot_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
}

fn as_json(batch: &[Json]) -> String {
    json!({ "nftables": batch }).to_string()
}

fn list(args: &[&str]) -> Result<Table, Error> {
    let mut listing: Listing = serde_json::from_str(&run(args, None)?)?;
    Ok(listing.tables.pop().unwrap_or_default())
}

fn run(args: &[&str], input: Option<&str>) -> Result<String, Error> {
    let mut nft = command("nft");
    let mut child = nft.args(args).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(Error::Missing)?;
    let stdin = child.stdin.take();
    let output = std::thread::scope(|scope| {
        if let Some((mut stdin, input)) = stdin.zip(input) {
            // If the pipe breaks, the exit status says why.
            scope.spawn(move || stdin.write_all(input.as_bytes()));
        }
        child.wait_with_output().map_err(|error| Error::Refused(error.to_string()))
    })?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(match complaint.lines().find(|line| !line.trim().is_empty()) {
        Some(line) if line.contains("Operation not permitted") => Error::Forbidden,
        Some(line) if line.contains("Error: No such file or directory") => Error::Absent,
        Some(line) => Error::Refused(line.replace(flowme_model::is_control, " ")),
        None => Error::Refused(output.status.to_string()),
    })
}
