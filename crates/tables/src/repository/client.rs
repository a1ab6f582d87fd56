//! Sends signed documents to repositories.

use std::{io::Read, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use routewarden_base::{
    net::{client, tls::ClientTls},
    output,
    text::printable,
};
use serde::Serialize;
use ureq::http::Uri;

#[derive(clap::Args)]
pub struct Repositories {
    /// The URL of a repository. Repeat it for several
    #[arg(long, value_name = "URL")]
    pub to: Vec<Uri>,
    /// The authority of their TLS certificates, in place of the system's
    #[arg(long, value_name = "FILE", requires = "to")]
    tls_ca: Option<PathBuf>,
}

impl Repositories {
    /// Tries every repository, and fails if any did not take the whole document.
    pub fn send(&self, document: &impl Serialize) -> Result<()> {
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

    pub fn tls(&self) -> ClientTls {
        ClientTls { ca: self.tls_ca.clone(), identity: None }
    }

    pub fn post(&self, url: &Uri, document: &impl Serialize) -> Result<()> {
        let agent = client::agent(url, &self.tls(), Duration::from_secs(60))?;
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
        ensure!(status == super::PUBLISHED, "{status}: {}", printable(reason.trim()));
        Ok(())
    }
}
