//! `routewarden path-end publish`: sends signed records to repositories.

use std::{
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use routewarden_signed::{Document, Signed};
use ureq::http::Uri;

use crate::{
    commands::output::{self, printable},
    input::{self, PathEndFile},
    net::{client, tls::ClientTls},
};

#[derive(clap::Args)]
pub struct Repositories {
    /// The URL of a repository. Repeat it for several
    #[arg(long, value_name = "URL")]
    pub to: Vec<Uri>,
    /// The authority of their TLS certificates, in place of the system's
    #[arg(long, value_name = "FILE", requires = "to")]
    ca: Option<PathBuf>,
}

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
    args.repositories.send(&files.into_iter().flatten().collect())
}

impl Repositories {
    /// Tries every repository, and fails if any did not take the whole document.
    pub fn send(&self, document: &Document) -> Result<()> {
        let mut failures = Vec::new();
        for url in &self.to {
            let name = client::shown(&url.to_string());
            match self.post(url, document) {
                Ok(()) => output::print_text(&format!("{name}: published\n"))?,
                Err(error) => failures.push(format!("{name}: {error:#}")),
            }
        }
        ensure!(failures.is_empty(), "{}", failures.join("; "));
        Ok(())
    }

    fn post(&self, url: &Uri, document: &Document) -> Result<()> {
        let agent =
            client::agent(url, &ClientTls { ca: self.ca.clone(), identity: None }, Duration::from_secs(60))?;
        // A client that follows a redirect turns a POST into a GET, which would seem to succeed.
        let request = agent.post(url).config().max_redirects(0).build().content_type("application/json");
        let response = request.send(serde_json::to_vec(document)?)?;
        let status = response.status();
        let mut reason = Vec::new();
        response
            .into_body()
            .into_reader()
            .take(500)
            .read_to_end(&mut reason)
            .context("the reply is cut short")?;
        let reason = String::from_utf8_lossy(&reason);
        ensure!(status == super::serve::PUBLISHED, "{status}: {}", printable(reason.trim()));
        Ok(())
    }
}
