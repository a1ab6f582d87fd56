//! `routewarden path-end publish`: sends signed records to repositories.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use routewarden_signed::{Document, Signed};
use routewarden_tables::{
    input::{self, PathEndFile},
    repository::Repositories,
};

#[derive(clap::Args)]
#[command(mut_arg("to", |to| to.required(true)))]
pub struct Args {
    #[command(flatten)]
    repositories: Repositories,
    /// Files of signed records or withdrawals
    #[arg(value_name = "SIGNED", required = true)]
    files: Vec<PathBuf>,
}

pub fn read_signed(path: &Path) -> Result<Vec<Signed>> {
    match input::read_path_end(path, input::open(path)?)? {
        PathEndFile::Signed(records) => Ok(records),
        PathEndFile::Plain(_) => bail!("{} is not signed: see `routewarden path-end sign`", path.display()),
    }
}

pub fn run(args: Args) -> Result<()> {
    let files: Vec<_> = args.files.iter().map(|path| read_signed(path)).collect::<Result<_>>()?;
    args.repositories.send(&Document::from_iter(files.into_iter().flatten()))
}
