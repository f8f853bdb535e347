//! `flowme completions` and `flowme man`

use anyhow::Result;
use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::Cli;
use crate::output;

/// Print the script that makes a shell complete FlowME's commands and flags
#[derive(Args)]
#[command(after_help = "Example: flowme completions bash > ~/.local/share/bash-completion/completions/flowme")]
pub(super) struct Completions {
    shell: Shell,
}

/// Print the man page
#[derive(Args)]
#[command(after_help = "Example: flowme man | man -l -")]
pub(super) struct Manual {}

impl Completions {
    pub(super) fn execute(self) -> Result<()> {
        // The generator panics if it cannot write, so it gets a buffer.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "flowme", &mut script);
        output::stdout(|out| out.write_all(&script))
    }
}

impl Manual {
    /// One page, with a section for each command.
    pub(super) fn execute(self) -> Result<()> {
        let mut command = Cli::command().disable_help_subcommand(true);
        command.build();
        let (mut page, top) = (Vec::new(), Man::new(command.clone()));
        top.render_title(&mut page)?;
        top.render_name_section(&mut page)?;
        top.render_synopsis_section(&mut page)?;
        command.get_subcommands().try_for_each(|command| describe(command, &mut page))?;
        page.extend(b".SH \"EXIT STATUS\"\n0 for success, 2 for bad usage or input, and 1 for any other failure.\n");
        output::stdout(|out| out.write_all(&page))
    }
}

fn describe(command: &Command, page: &mut Vec<u8>) -> Result<()> {
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|command| describe(command, page));
    }
    let (mut sections, man) = (Vec::new(), Man::new(command.clone()));
    man.render_description_section(&mut sections)?;
    man.render_synopsis_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    man.render_extra_section(&mut sections)?;
    let title = command.get_bin_name().unwrap_or(command.get_name()).to_uppercase();
    let sections = String::from_utf8(sections)?
        .replace(".SH DESCRIPTION\n", "")
        .replace(".SH EXTRA", ".PP")
        .replace(".SH ", ".SS ");
    page.extend(format!(".SH \"{title}\"\n{sections}").bytes());
    Ok(())
}
