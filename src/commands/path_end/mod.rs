//! `routewarden path-end`: writes, signs and publishes path-end records.

mod draft;
mod publish;
mod serve;
mod sign;
mod verify;

use anyhow::Result;
use routewarden_base::runtime::block_on;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Propose a record for an AS, or list the routes that a record would reject
    Draft(draft::Args),
    /// Make a key, and the request that an RPKI CA needs to certify it
    Keygen(sign::KeygenArgs),
    /// Sign a record, and print the result
    Sign(sign::SignArgs),
    /// Test signed records against the RPKI's router keys, or against pinned keys
    Verify(verify::Args),
    /// Send signed records to repositories
    Publish(publish::Args),
    /// Sign a withdrawal of an AS's record, and print it or send it to repositories
    Withdraw(sign::WithdrawArgs),
    /// Run a repository of signed records, until SIGTERM
    Serve(serve::Args),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Command::Draft(args) => block_on(draft::run(args)),
            Command::Keygen(args) => sign::keygen(args),
            Command::Sign(args) => sign::sign(args),
            Command::Verify(args) => block_on(verify::run(args)),
            Command::Publish(args) => publish::run(args),
            Command::Withdraw(args) => sign::withdraw(args),
            Command::Serve(args) => block_on(serve::run(args)),
        }
    }
}
