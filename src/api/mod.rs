//! The gRPC API, on a Unix socket.

mod limits;
mod messages;
mod service;

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use tokio::net::UnixListener;
use tonic::{
    server::NamedService,
    transport::{Channel, Endpoint, Server},
};
use tonic_health::ServingStatus;

use self::{
    pb::{routewarden_client::RoutewardenClient, routewarden_server::RoutewardenServer},
    service::Service,
};
use crate::{sidecar::Shared, state_dir::ShortPath};

pub mod pb {
    tonic::include_proto!("routewarden.v1");
}

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The server, with the health and reflection services. Health says SERVING while we are ready.
pub fn serve(listener: UnixListener, shared: Arc<Shared>) -> Result<impl Future<Output = ()>> {
    let reflection = || {
        let builder =
            tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(DESCRIPTORS);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (reporter, health) = tonic_health::server::health_reporter();
    let service = Service(shared, limits::Lists::default());
    let server = Server::builder()
        .max_concurrent_streams(limits::MOST_CALLS_PER_CONNECTION)
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .add_service(RoutewardenServer::new(service.clone()))
        .serve_with_incoming(limits::connections(listener));
    let report_health = async move {
        let mut reported = None;
        loop {
            let ready = tokio::task::block_in_place(|| service.is_ready());
            if reported.replace(ready) != Some(ready) {
                for name in ["", RoutewardenServer::<Service>::NAME] {
                    reporter
                        .set_service_status(
                            name,
                            if ready { ServingStatus::Serving } else { ServingStatus::NotServing },
                        )
                        .await;
                }
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    };
    Ok(async move {
        tokio::select! {
            biased;
            () = report_health => {}
            outcome = server => outcome.unwrap_or_else(|error| tracing::error!("the API has stopped: {error}")),
        }
    })
}

pub async fn connect(socket: &Path) -> Result<RoutewardenClient<Channel>> {
    let connect = async {
        let short = ShortPath::to(socket)?;
        let endpoint =
            Endpoint::from_shared(format!("unix:{}", short.path.display()))?.timeout(Duration::from_secs(30));
        endpoint.connect().await.map_err(|error| anyhow!("{}", anyhow::Error::from(error).root_cause()))
    };
    let channel = connect.await.with_context(|| format!("cannot reach a sidecar at {}", socket.display()))?;
    Ok(RoutewardenClient::new(channel))
}
