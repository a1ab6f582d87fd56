//! How a command reaches a running sidecar.

use std::path::PathBuf;

use anyhow::{Error, Result, anyhow};
use tonic::transport::Channel;

use crate::{
    api::{self, pb::routewarden_client::RoutewardenClient},
    policy_file::PolicyFile,
    state_dir::{SYSTEM_SOCKET, StateDir},
};

#[derive(clap::Args)]
pub struct Sidecar {
    /// The policy file that the sidecar runs with
    #[arg(long, value_name = "FILE", conflicts_with = "socket")]
    config: Option<PathBuf>,
    /// The sidecar's API socket
    #[arg(long, value_name = "PATH", default_value = SYSTEM_SOCKET)]
    socket: PathBuf,
}

impl Sidecar {
    pub async fn connect(&self) -> Result<RoutewardenClient<Channel>> {
        match &self.config {
            Some(path) => api::connect(&StateDir::find_socket(&PolicyFile::load(path)?)).await,
            None => api::connect(&self.socket).await,
        }
    }
}

pub fn failed(status: tonic::Status) -> Error {
    anyhow!("{}", status.message())
}
