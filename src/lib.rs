//! The inside of the program, with no interface for other crates. It reads the command line,
//! runs one command, and turns its outcome into an exit code.

mod alarms;
mod allocator;
mod api;
mod commands;
#[cfg(feature = "consent")]
mod consent;
#[cfg(feature = "disco")]
mod disco;
mod doctor;
mod downgrades;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod input;
mod monitoring;
mod net;
mod offline;
mod plugins;
mod policy_file;
mod progress;
#[cfg(test)]
mod promises;
mod report;
#[cfg(feature = "rover")]
mod rover;
mod sidecar;
mod simulator;
mod state_dir;
mod status_page;
mod stored;
mod study;
mod tables;
mod unsaved;
mod watched;

use std::{io, io::Write, process::ExitCode};

use clap::Parser;

/// Gives unmodified BGP routers ROV, path-end validation and ROV++.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

#[doc(hidden)]
pub fn main() -> ExitCode {
    // On a wrong call, clap exits with 2.
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(err) if err.is::<commands::output::Closed>() => ExitCode::SUCCESS,
        Err(err) => {
            // `eprintln!` would panic if standard error were closed too.
            let _ = writeln!(io::stderr(), "error: {err:#}");
            ExitCode::FAILURE
        }
    }
}
