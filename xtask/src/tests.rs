//! The test suites, and the services that they need.

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use crate::RELEASE;

/// These tests mostly wait for Open vSwitch to collect its counts, so more of them run at once than there are cores.
const WAITING: [&str; 3] = ["open_vswitch_read::", "open_vswitch_shared::", "probes::open_vswitch::"];

/// The README's command. It uses rdkafka's mock cluster.
pub(crate) fn without_services(shell: &Shell) -> Result<()> {
    Ok(cmd!(shell, "cargo test --locked").run()?)
}

pub(crate) fn with_services(shell: &Shell) -> Result<()> {
    let release = cmd!(shell, ".ci/build-release {RELEASE}").read()?;
    let folder = shell.create_temp_dir()?;
    let folder = folder.path();
    let brokers = cmd!(shell, "scripts/kafka start {folder} 29092").read()?;
    let _settings =
        [shell.push_env("FLOWME_RELEASE", release + "/flowme"), shell.push_env("FLOWME_TEST_BROKERS", brokers)];
    let outcome = on_kafka(shell);
    cmd!(shell, "scripts/kafka stop {folder}").run()?;
    outcome?;

    let cluster = cmd!(shell, "deploy/local-cluster dns --json --windows 8");
    let answers = cluster.envs([("FLOWME", "target/debug/flowme"), ("PORT", "29094")]).read()?;
    let has_traffic = |answer: &str| answer.contains(r#""complete":true"#) && !answer.contains(r#""total_packets":0"#);
    ensure!(answers.lines().any(has_traffic), "the local cluster counts no traffic:\n{answers}");
    Ok(())
}

fn on_kafka(shell: &Shell) -> Result<()> {
    cmd!(shell, "cargo test --locked --test blackbox -- cluster::").run()?;
    cmd!(shell, "cargo test --locked --no-fail-fast -- --ignored --test-threads=8 {WAITING...}").run()?;
    let skipped = WAITING.map(|filter| format!("--skip={filter}"));
    let ignored = cmd!(shell, "cargo test --locked --no-fail-fast -- --ignored --show-output {skipped...}");
    // The data sets are not part of the repository: docs/testing.md lists them.
    let corpus = shell.current_dir().join(shell.var("FLOWME_CORPUS").unwrap_or_else(|_| "../shared/data".to_owned()));
    let Ok(corpus) = corpus.canonicalize() else {
        eprintln!("FLOWME_CORPUS names no folder, so the tests on real data are left out");
        return Ok(ignored.args(["--skip", "corpus"]).run()?);
    };
    Ok(ignored.env("FLOWME_CORPUS", corpus).run()?)
}
