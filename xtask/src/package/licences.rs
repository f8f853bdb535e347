//! The notices that must go with a binary, for the code of others in it.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Shell, cmd};

/// Each distinct text once, under the names of the crates that have it.
pub(super) fn of_dependencies(shell: &Shell) -> Result<String> {
    let tree = cmd!(shell, "cargo tree --locked --package flowme --edges normal,no-proc-macro --prefix none").read()?;
    let linked = HashSet::<_>::from_iter(tree.lines().map(|line| line.trim_end_matches(" (*)")));
    let metadata = cmd!(shell, "cargo metadata --locked --format-version 1 --filter-platform host-tuple").read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;

    let mut texts = BTreeMap::from([(shell.read_file("crates/web/src/page/uplot/LICENSE")?, vec!["uPlot".to_owned()])]);
    for package in metadata["packages"].as_array().context("cargo lists no packages")? {
        let [name, version, licence, manifest] =
            ["name", "version", "license", "manifest_path"].map(|key| package[key].as_str().unwrap_or_default());
        if !linked.contains(format!("{name} v{version}").as_str()) {
            continue;
        }
        // The depth reaches the C libraries that some crates bring along.
        let folder = Path::new(manifest).with_file_name("");
        let files = cmd!(shell, "find {folder} -maxdepth 4 -type f ( -iname licen[cs]e* -o -name NOTICE* )").read()?;
        let mut found = files.lines().map(|file| shell.read_binary_file(file)).collect::<Result<Vec<_>, _>>()?;
        found.extend(found.is_empty().then(|| format!("Licensed under {licence}.\n").into_bytes()));
        for text in found {
            texts.entry(String::from_utf8_lossy(&text).into_owned()).or_default().push(format!("{name} {version}"));
        }
    }
    Ok(texts.into_iter().map(|(text, crates)| format!("\n==== {}\n\n{text}", crates.join(", "))).collect())
}
