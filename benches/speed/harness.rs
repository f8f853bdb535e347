//! The workloads and the floor, which all parts share.

use std::path::Path;

use anyhow::{Context, Result};
use flowme_model::record::{LiveQuery, QueryId, QuerySpec};
use flowme_model::{Entry, Moment, read_queries, read_tables};
use serde_json::Value;
use tempfile::TempDir;

use crate::process::output;

pub(crate) const FLOWME: &str = env!("CARGO_BIN_EXE_flowme");
pub(crate) const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The sizes of the paper's benchmark.
pub(crate) const ENTRIES: usize = 10_000;
pub(crate) const QUERIES: usize = 1000;
pub(crate) const WILDCARDS: [&str; 3] = ["90%", "50%", "10%"];

pub(crate) struct Bench {
    folder: TempDir,
    pub(crate) floor: String,
}

impl Bench {
    pub(crate) fn new() -> Result<Self> {
        let manifest = format!("{ROOT}/Cargo.toml");
        output(&[env!("CARGO"), "build", "--profile=bench", "--example=floor", "--manifest-path", &manifest])?;
        let floor = Path::new(FLOWME).with_file_name("examples").join("floor").display().to_string();
        Ok(Self { folder: TempDir::new()?, floor })
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    pub(crate) fn write(&self, name: &str, content: &str) -> Result<String> {
        std::fs::write(self.path(name), content)?;
        Ok(self.path(name))
    }

    /// A table of the paper's benchmark, and queries for it.
    pub(crate) fn workload(&self, entries: usize, queries: usize, wildcards: &str) -> Result<(String, String)> {
        let table = self.table(entries, 1)?;
        Ok((table.clone(), self.queries(&table, queries, wildcards)?))
    }

    pub(crate) fn table(&self, entries: usize, seed: usize) -> Result<String> {
        self.generate(&["flows", "--count", &entries.to_string(), "--seed", &seed.to_string()])
    }

    /// Queries drawn from a table. A smaller count gives the first of a larger one.
    pub(crate) fn queries(&self, table: &str, count: usize, wildcards: &str) -> Result<String> {
        self.generate(&["queries", "--flows", table, "--count", &count.to_string(), "--wildcards", wildcards])
    }

    /// A capture that is aimed at each entry in turn.
    pub(crate) fn traffic(&self, table: &str, packets: usize) -> Result<String> {
        self.generate(&["traffic", "--flows", table, "--count", &packets.to_string()])
    }

    fn generate(&self, args: &[&str]) -> Result<String> {
        let file = self.path(&format!("{:x}", xxhash_rust::xxh3::xxh3_64(args.join(" ").as_bytes())));
        if !Path::new(&file).exists() {
            output(&[&[FLOWME, "generate", "--output", &file], args].concat())?;
        }
        Ok(file)
    }

    /// The number of counters, by the floor.
    pub(crate) fn grounds(&self, table: &str, queries: &str) -> Result<usize> {
        Ok(output(&[&self.floor, table, queries])?.trim().parse()?)
    }
}

/// A file of the public data sets.
pub(crate) fn corpus(file: &str) -> Result<String> {
    let folder = std::env::var("FLOWME_CORPUS").context("this part needs FLOWME_CORPUS; see docs/testing.md")?;
    Ok(format!("{folder}/{file}"))
}

/// What a command prints with `--json`.
pub(crate) fn json(args: &[&str]) -> Result<Value> {
    Ok(serde_json::from_str(&output(&[&[FLOWME, "--json"], args].concat())?)?)
}

/// The numbers of entries and of counters in the plan for one table.
pub(crate) fn planned(table: &str, queries: &str) -> Result<(usize, usize)> {
    let switch = &json(&["plan", table, "--queries", queries])?["switches"][0];
    let (entries, counters) = switch["entries"].as_u64().zip(switch["counters"].as_array()).context("no plan")?;
    Ok((entries as usize, counters.len()))
}

pub(crate) fn entries_in(table: &str) -> Result<Vec<Entry>> {
    let tables = read_tables(&std::fs::read_to_string(table)?).tables;
    Ok(tables.into_iter().flat_map(|table| table.rows).map(|row| row.entry).collect())
}

/// The match of each entry in the text of a generated table.
pub(crate) fn matches_in(table: &str) -> impl Iterator<Item = &str> {
    table.lines().map(|line| line.trim_end_matches(",actions=drop"))
}

/// A file's queries, with their positions for ids.
pub(crate) fn queries_in(file: &str) -> Result<Vec<LiveQuery>> {
    let lines = (0..).zip(read_queries(&std::fs::read_to_string(file)?)?);
    Ok(lines
        .map(|(id, line)| LiveQuery::new(QueryId::new(id), line.name, Moment::default(), QuerySpec::new(line.query)))
        .collect())
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    percentile(values, 50)
}

/// Not a number, if there are no values.
pub(crate) fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len() * percent / 100).or(values.last()).copied().unwrap_or(f64::NAN)
}

/// What some work returns, and the milliseconds that it takes.
pub(crate) fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = std::time::Instant::now();
    (work(), start.elapsed().as_secs_f64() * 1000.0)
}
