//! The linters, and the checks of what is shipped.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::RELEASE;

pub(crate) fn scripts(shell: &Shell) -> Result<()> {
    let shebang = "^#!.*[/ ](ba)?sh$";
    let scripts = cmd!(shell, "git grep --files-with-matches --extended-regexp {shebang} -- :!*.md :!*.rs").read()?;
    cmd!(shell, "shellcheck").args(scripts.lines()).run()?;

    cmd!(shell, "python3 -m venv target/venv").run()?;
    cmd!(shell, "target/venv/bin/pip install --quiet --requirement .ci/requirements.txt").run()?;
    let python = cmd!(shell, "git ls-files *.py").read()?;
    let rules = "--extend-select=ANN,B,E,I,UP";
    cmd!(shell, "target/venv/bin/ruff check --no-cache --line-length 120 {rules}").args(python.lines()).run()?;
    Ok(cmd!(shell, "target/venv/bin/mypy --strict --cache-dir /dev/null").args(python.lines()).run()?)
}

pub(crate) fn page(shell: &Shell) -> Result<()> {
    let (page, tools) =
        ("crates/web/src/page", ["typescript@7.1.2", "eslint@10.17.0", "prettier@3.10.3", "uplot@1.6.32"]);
    cmd!(shell, "npm install --silent --no-save --no-package-lock --prefix target/node {tools...}").run()?;
    for (copy, published) in [("uPlot.iife.min.js", "dist/"), ("uPlot.min.css", "dist/"), ("LICENSE", "")] {
        cmd!(shell, "cmp {page}/uplot/{copy} target/node/node_modules/uplot/{published}{copy}").run()?;
    }
    let (bin, files) = ("target/node/node_modules/.bin", format!("{page}/*.{{js,mjs,ts,css,html,json}}"));
    cmd!(shell, "{bin}/tsc --project {page}").run()?;
    cmd!(shell, "{bin}/eslint --max-warnings 0 {page}").run()?;
    Ok(cmd!(shell, "{bin}/prettier --check --print-width 120 {files}").run()?)
}

pub(crate) fn rust(shell: &Shell) -> Result<()> {
    for manifest in ["--manifest-path=Cargo.toml", "--manifest-path=fuzz/Cargo.toml"] {
        cmd!(shell, "cargo fmt --all --check {manifest}").run()?;
        cmd!(
            shell,
            "cargo clippy --locked --workspace --all-targets {manifest} --target-dir target -- --deny warnings"
        )
        .run()?;
    }
    let document = cmd!(shell, "cargo doc --locked --no-deps --package flowme-model --package flowme-dataflows");
    Ok(document.env("RUSTDOCFLAGS", "--deny warnings").run()?)
}

pub(crate) fn dependencies(shell: &Shell) -> Result<()> {
    let cache = shell.var("XDG_CACHE_HOME").or_else(|_| shell.var("HOME").map(|home| home + "/.cache"))?;
    let tool = format!("{cache}/flowme/cargo-deny");
    // conda-forge's build saves some minutes.
    let download = cmd!(shell, "micromamba create --quiet --yes --prefix {tool} --channel conda-forge cargo-deny");
    if !shell.path_exists(format!("{tool}/bin/cargo-deny")) && download.run().is_err() {
        cmd!(shell, "cargo install --locked --debug cargo-deny --root {tool}").run()?;
    }
    Ok(cmd!(shell, "{tool}/bin/cargo-deny --locked check licenses bans").run()?)
}

pub(crate) fn semver(shell: &Shell) -> Result<()> {
    let release = cmd!(shell, ".ci/build-release {RELEASE}").read()?;
    Ok(cmd!(shell, ".ci/check-semver {release}/source").run()?)
}

pub(crate) fn deploy(shell: &Shell) -> Result<()> {
    let _path =
        shell.push_env("PATH", format!("{}/target/venv/bin:{}", shell.current_dir().display(), shell.var("PATH")?));
    Ok(cmd!(shell, ".ci/check-deploy target/debug/flowme").run()?)
}

pub(crate) fn install(shell: &Shell) -> Result<()> {
    Ok(cmd!(shell, ".ci/check-install").run()?)
}

/// It takes the packages that are in `target/dist`.
pub(crate) fn units(shell: &Shell) -> Result<()> {
    as_root(shell, ".ci/check-package")
}

pub(crate) fn image(shell: &Shell) -> Result<()> {
    as_root(shell, ".ci/check-image")
}

fn as_root(shell: &Shell, script: &str) -> Result<()> {
    let is_root = cmd!(shell, "id --user").read()? == "0";
    let sudo = if is_root { Vec::new() } else { vec!["sudo", "--preserve-env=PATH,HOME"] };
    Ok(cmd!(shell, "env {sudo...} {script}").run()?)
}
