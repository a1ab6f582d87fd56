//! Shell completions and man pages, made from the command line's own definition.

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use routewarden_base::output;

use crate::Cli;

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "routewarden", &mut script);
    output::print_text(&String::from_utf8(script)?)
}

pub fn pages(directory: &Path) -> Result<()> {
    clap_mangen::generate_to(Cli::command(), directory)
        .with_context(|| format!("cannot write in {}", directory.display()))
}

#[test]
fn the_command_line_is_consistent() {
    Cli::command().debug_assert();
}
