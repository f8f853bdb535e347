//! The Debian package and the tarball, in `target/dist`.

mod debian;
mod licences;
mod tarball;

use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Shell, cmd};

pub(crate) const DIST: &str = "target/dist";
/// These keep their places, so that the links between them hold.
const MANUAL: [&str; 8] = [
    "README.md",
    "CONTRIBUTING.md",
    "LICENSE-APACHE",
    "LICENSE-MIT",
    "docs",
    "examples",
    "deploy/monitoring",
    "crates/fleet/src/history/index/schema.sql",
];
const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Copy)]
pub(crate) enum Profile {
    Release,
    /// For CI, which has no time for an optimised build.
    Dev,
}

pub(crate) fn make(shell: &Shell, profile: Profile) -> Result<()> {
    shell.remove_path(DIST)?;
    shell.create_dir(DIST)?;
    let licences = licences::of_dependencies(shell)?;
    for package in [debian::make(shell, profile, &licences)?, tarball::make(shell, profile, &licences)?] {
        println!("{package}");
    }
    Ok(())
}

/// Builds the binary, with these flags for its own crate alone.
fn build(shell: &Shell, profile: Profile, flags: &[&str]) -> Result<PathBuf> {
    let (name, folder) = match profile {
        Profile::Release => ("release", "release"),
        Profile::Dev => ("dev", "debug"),
    };
    cmd!(shell, "cargo rustc --locked --package flowme --bin flowme --profile {name} -- {flags...}").run()?;
    Ok(target_folder(shell).join(folder).join("flowme"))
}

fn target_folder(shell: &Shell) -> PathBuf {
    shell.current_dir().join(shell.var("CARGO_TARGET_DIR").unwrap_or_else(|_| "target".to_owned()))
}

/// Lays out what both packages have, as it lies under `/usr` or `/usr/local`.
fn install(shell: &Shell, binary: &Path, prefix: &Path, licences: &str) -> Result<()> {
    cmd!(shell, "install -D --strip {binary} {prefix}/bin/flowme").quiet().run()?;
    for (file, command) in [
        ("share/man/man1/flowme.1", "man"),
        ("share/bash-completion/completions/flowme", "completions bash"),
        ("share/zsh/vendor-completions/_flowme", "completions zsh"),
        ("share/fish/vendor_completions.d/flowme.fish", "completions fish"),
    ] {
        shell.write_file(prefix.join(file), cmd!(shell, "{binary}").args(command.split(' ')).output()?.stdout)?;
    }
    let (manual, units) = (prefix.join("share/doc/flowme"), shell.create_dir(prefix.join("lib/systemd"))?);
    shell.write_file(manual.join("LICENSE-THIRD-PARTY"), licences)?;
    cmd!(shell, "cp -r --parents {MANUAL...} {manual}").quiet().run()?;
    cmd!(shell, "cp -r deploy/systemd {units}/system").quiet().run()?;
    // The builder's umask must not decide who can read them.
    Ok(cmd!(shell, "chmod -R u=rwX,go=rX {prefix}").quiet().run()?)
}
