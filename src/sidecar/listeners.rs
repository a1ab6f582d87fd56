//! Keeps HTTP, and the API over TCP, listening where the policy says.

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Context, Result};
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{net::TcpListener, task::JoinHandle};

use super::Shared;
use crate::{api, monitoring, net::tls::MutualTls, policy_file::PolicyFile};

#[derive(Default)]
pub struct Listeners {
    http: Option<Open<()>>,
    api: Option<Open<MutualTls>>,
}

struct Open<S> {
    settings: (SocketAddr, S),
    task: JoinHandle<()>,
}

impl Listeners {
    /// Returns the outcome for each, by its name in the policy file.
    pub async fn follow(
        &mut self,
        file: &PolicyFile,
        shared: &Arc<Shared>,
    ) -> [(&'static str, Result<()>); 2] {
        let http = follow(&mut self.http, file.http_listen.map(|address| (address, ())), |listener, ()| {
            tracing::info!("serving the status page and metrics on http://{}/", listener.local_addr()?);
            Ok(monitoring::http::serve(listener, shared.clone()).boxed())
        });
        let api = follow(&mut self.api, file.api.clone(), |listener, tls| {
            tls.config()?;
            tracing::info!("serving the API on {}", listener.local_addr()?);
            Ok(api::serve(api::over_tls(listener, tls), shared.clone())?.boxed())
        });
        [("http", http.await), ("api", api.await)]
    }
}

/// After an error it listens where it did before, unless it had to give up that port.
async fn follow<S: Clone + PartialEq>(
    open: &mut Option<Open<S>>,
    wanted: Option<(SocketAddr, S)>,
    serve: impl FnOnce(TcpListener, S) -> Result<BoxFuture<'static, ()>>,
) -> Result<()> {
    if open.as_ref().map(|open| &open.settings) == wanted.as_ref() {
        return Ok(());
    }
    if let Some(old) =
        open.take_if(|old| wanted.as_ref().is_none_or(|(new, _)| new.port() == old.settings.0.port()))
    {
        old.task.abort();
        _ = old.task.await;
    }
    let Some(settings) = wanted else { return Ok(()) };
    let listener =
        TcpListener::bind(settings.0).await.with_context(|| format!("cannot listen on {}", settings.0))?;
    let task = tokio::spawn(serve(listener, settings.1.clone())?);
    open.replace(Open { settings, task }).inspect(|old| old.task.abort());
    Ok(())
}
