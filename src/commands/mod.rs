//! The subcommands, one module each.

mod check;
mod cleanup;
mod client;
mod diff;
mod holds;
pub mod output;
mod path_end;
mod setup;
mod simulate;
mod status;
mod study;
mod trust;

use std::path::PathBuf;

use anyhow::Result;
use tracing::Level;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Protect the routers of a policy file, until SIGTERM
    Run {
        /// The policy file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Print the hook to paste into a router's configuration
    Setup(setup::Args),
    /// Show the state of a running sidecar, or its overrides, rejected routes, downgrades or holds
    Status(status::Args),
    /// Let through the removal of VRPs that the brake holds back
    Confirm(holds::Confirm),
    /// End the holds on a prefix or an origin, and clear their alarms
    Release(holds::Release),
    /// Remove all that a sidecar left in its routers and in the kernel
    Cleanup(cleanup::Args),
    /// Judge routes from files against VRPs, ASPAs and path-end records, without a router
    Check(check::Args),
    /// Show which routes a change of VRPs downgrades
    Diff(diff::Args),
    /// Draft, sign and publish path-end records, or run a repository of them
    #[command(subcommand)]
    PathEnd(path_end::Command),
    /// Show where packets end in each scenario of a file
    Simulate(simulate::Args),
    /// Measure what adopting a policy would gain, by seeded trials on a graph of ASes
    Study(study::Args),
    /// Remove the discards of the sidecar that started this process, once it has gone
    #[command(name = routewarden_gobgp::JANITOR_COMMAND, hide = true)]
    Janitor,
}

impl Command {
    pub fn run(self) -> Result<()> {
        // Events are logged with their time by the sidecar, and bare by the short commands.
        let log = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        if matches!(self, Command::Run { .. } | Command::PathEnd(path_end::Command::Serve(_))) {
            log.init()
        } else {
            let level = if matches!(self, Command::Cleanup(_)) { Level::INFO } else { Level::WARN };
            log.without_time().with_max_level(level).init()
        }
        match self {
            Command::Run { config } => {
                crate::allocator::give_back_freed_tables();
                block_on(crate::sidecar::run(&config))
            }
            Command::Setup(args) => block_on(setup::run(args)),
            Command::Status(args) => block_on(status::run(args)),
            Command::Cleanup(args) => block_on(cleanup::run(args)),
            Command::Confirm(args) => block_on(holds::confirm(args)),
            Command::Release(args) => block_on(holds::release(args)),
            Command::Diff(args) => diff::run(args),
            Command::Check(args) => check::run(args),
            Command::PathEnd(command) => command.run(),
            Command::Simulate(args) => simulate::run(args),
            Command::Study(args) => study::run(args),
            Command::Janitor => block_on(routewarden_gobgp::run_janitor()),
        }
    }
}

fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    // Enough threads that a router's long turn with its engine leaves some for the others.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(4).enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name lookup that hangs must not keep the process.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    outcome
}
