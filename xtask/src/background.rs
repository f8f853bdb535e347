//! Steps that run beside the others, on processor time that those leave over.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

pub(crate) struct Background {
    steps: Child,
    log: PathBuf,
}

impl Background {
    /// They get a copy of what has been built, as they would otherwise replace the binary under the tests.
    pub(crate) fn start(shell: &Shell, steps: &[&str]) -> Result<Self> {
        let target = shell.current_dir().join("target/background");
        shell.remove_path(&target)?;
        let copy = shell.create_dir(target.join("debug"))?;
        cmd!(shell, "cp --archive target/debug/.fingerprint target/debug/build target/debug/deps {copy}").run()?;

        let (log, xtask) = (target.join("log"), std::env::current_exe()?);
        let output = File::create(&log)?;
        let mut command =
            Command::from(cmd!(shell, "chrt --idle 0 {xtask} {steps...}").env("CARGO_TARGET_DIR", target));
        Ok(Self { steps: command.stdout(output.try_clone()?).stderr(output).process_group(0).spawn()?, log })
    }

    /// Waits for the steps, and shows what they have printed.
    pub(crate) fn finish(mut self) -> Result<()> {
        let status = self.steps.wait()?;
        print!("{}", String::from_utf8_lossy(&std::fs::read(&self.log)?));
        ensure!(status.success(), "a step in the background has failed");
        Ok(())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Ok(None) = self.steps.try_wait() {
            let _ = Command::new("kill").args(["--", &format!("-{}", self.steps.id())]).status();
            let _ = self.steps.wait();
        }
    }
}
