//! How a failure becomes a message and an exit status.

use std::io;
use std::process::ExitCode;

use crate::output;

/// A fault in what the user gave us, which ends the command with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct BadInput(String);

pub(crate) fn bad_input(message: impl Into<String>) -> anyhow::Error {
    BadInput(message.into()).into()
}

pub(crate) fn is_bad_input(error: &anyhow::Error) -> bool {
    error.is::<BadInput>()
}

pub(crate) fn exit_code(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.is::<output::ClosedPipe>() {
        return ExitCode::SUCCESS;
    }
    output::error(format_args!("{error:#}"));
    ExitCode::from(if is_bad_input(&error) { 2 } else { 1 })
}

/// Prints help, or what is wrong with the command line. The latter quotes an argument, which may hold anything.
pub(crate) fn usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() {
        error.exit();
    }
    output::note(error.to_string().trim_end());
    ExitCode::from(2)
}

/// Blames a file that cannot be read on the user's input.
pub(crate) fn unreadable(name: &str, error: &io::Error) -> anyhow::Error {
    bad_input(format!("cannot read {name}: {error}"))
}
