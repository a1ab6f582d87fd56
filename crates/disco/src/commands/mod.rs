//! `routewarden disco`: the commands of an owner, a registrar and a repository.

mod announce;
mod inspect;
mod registrar;
mod serve;
mod sign;

use std::path::Path;

use anyhow::{Context, Result};
use routewarden_base::runtime::block_on;
use routewarden_tables::input;

use crate::{Key, Registrars, Secret};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a key, for an owner or a registrar, and print its public half
    Keygen(sign::KeygenArgs),
    /// Announce prefixes to your router with a key attached, until SIGTERM
    Announce(announce::Args),
    /// Sign the origins of a certified prefix
    Roa(sign::RoaArgs),
    /// Sign the neighbours through which a certified prefix leaves its origin
    PathEnd(sign::PathEndArgs),
    /// Agree that a part of a certified prefix be certified to another key
    Delegate(sign::DelegateArgs),
    /// Send signed entries to repositories
    Publish(sign::PublishArgs),
    /// Show the approvals in repositories, and the certificates and ROAs that result
    List(inspect::ListArgs),
    /// Fail if another key is approved for your prefixes, or if the list has been rewritten
    Watch(inspect::WatchArgs),
    /// Approve the keys that the vantage points agree on
    Registrar(registrar::Args),
    /// Run a repository, until SIGTERM
    Serve(serve::Args),
}

impl Command {
    pub fn is_daemon(&self) -> bool {
        matches!(self, Command::Announce(_) | Command::Serve(_))
            || matches!(self, Command::Registrar(args) if args.is_daemon())
    }

    pub fn run(self) -> Result<()> {
        match self {
            Command::Keygen(args) => sign::keygen(args),
            Command::Announce(args) => block_on(announce::run(args)),
            Command::Roa(args) => sign::roa(args),
            Command::PathEnd(args) => sign::path_end(args),
            Command::Delegate(args) => sign::delegate(args),
            Command::Publish(args) => sign::publish(args),
            Command::List(args) => block_on(inspect::list(args)),
            Command::Watch(args) => block_on(inspect::watch(args)),
            Command::Registrar(args) => block_on(registrar::run(args)),
            Command::Serve(args) => block_on(serve::run(args)),
        }
    }
}

#[derive(clap::Args)]
struct Trusted {
    /// The public key of a registrar. Repeat it for each
    #[arg(long, value_name = "KEY", required = true)]
    registrar: Vec<Key>,
    /// How many of them a certificate needs [default: the least majority]
    #[arg(long, value_name = "K")]
    threshold: Option<usize>,
}

impl Trusted {
    fn registrars(&self) -> Result<Registrars> {
        Registrars::new(&self.registrar, self.threshold)
    }
}

fn read_secret(path: &Path) -> Result<Secret> {
    Secret::from_pem(&input::read_text(path)?).with_context(|| path.display().to_string())
}
