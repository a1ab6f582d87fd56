//! Calls to gobgpd, in the version of the API that it speaks.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::{Stream, TryStreamExt, stream};
use prost::Message;
use routewarden_core::{Family, Prefix};
use tonic::{
    Code, Request, Status, Streaming,
    client::Grpc,
    transport::{Channel, Endpoint},
};

pub mod pb {
    tonic::include_proto!("gobgp");
}

/// gobgpd answers nothing while it filters a full table again, which can take a minute.
const PATIENCE: Duration = Duration::from_secs(180);
/// The largest message that gobgpd sends. One can hold a whole prefix set.
const MESSAGE_LIMIT: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V3,
    V4,
}

impl Version {
    /// The value of an enum that version 3 numbers from 0 and version 4 from 1.
    pub fn number(self, in_v3: i32) -> i32 {
        in_v3 + i32::from(self == Version::V4)
    }
}

#[derive(Clone, Copy)]
pub enum Table {
    Global = 0,
    AdjIn = 2,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Watch {
    Best = 0,
    AdjIn = 1,
    PostPolicy = 2,
}

#[derive(Clone, Copy)]
pub enum Direction {
    In = 0,
    Out = 1,
}

#[derive(Clone)]
pub struct Api {
    pub version: Version,
    endpoint: Endpoint,
    channel: Channel,
}

/// Reads `HOST:PORT`, or `unix://PATH`.
pub fn endpoint(address: &str) -> Result<Endpoint> {
    let hint = || {
        format!(
            "api = {address:?} is not an address: write \"127.0.0.1:50051\" or \"unix:///run/gobgpd.sock\""
        )
    };
    let endpoint = if address.starts_with("unix://") {
        Endpoint::from_shared(address.to_string())
    } else {
        let port = address.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
        ensure!(port.is_some() && !address.contains('/'), hint());
        Endpoint::from_shared(format!("http://{address}"))
    };
    Ok(endpoint
        .with_context(hint)?
        .connect_timeout(Duration::from_secs(3))
        .timeout(PATIENCE)
        .tcp_keepalive(Some(Duration::from_secs(10))))
}

pub fn family(family: Family) -> pb::Family {
    pb::Family { afi: if family == Family::Ipv4 { 1 } else { 2 }, safi: 1 }
}

pub fn describe(method: &str, status: &Status) -> anyhow::Error {
    anyhow!("{method} failed: {}", status.message())
}

impl Api {
    /// Connects, and finds the version: the wrong service answers UNIMPLEMENTED.
    pub async fn connect(address: &str) -> Result<(Api, pb::Global)> {
        let endpoint = endpoint(address)?;
        let channel = endpoint.connect().await.map_err(|error| {
            anyhow!("cannot connect to gobgpd at {address}: {}", anyhow::Error::from(error).root_cause())
        })?;
        for version in [Version::V3, Version::V4] {
            let api = Api { version, endpoint: endpoint.clone(), channel: channel.clone() };
            match api.send::<_, pb::GetBgpResponse>("GetBgp", pb::Empty {}).await {
                Ok(mut replies) => {
                    let global = replies
                        .message()
                        .await?
                        .and_then(|reply| reply.global)
                        .filter(|global| global.asn != 0);
                    return Ok((api, global.context("gobgpd has not started BGP yet")?));
                }
                Err(status) if status.code() == Code::Unimplemented => {}
                Err(status) => return Err(describe("GetBgp", &status)),
            }
        }
        Err(anyhow!("{address} speaks neither version 3 nor version 4 of GoBGP's API"))
    }

    /// The same API on a connection of its own, so that an unread stream holds up no other call.
    pub async fn another(&self) -> Result<Api> {
        Ok(Api { channel: self.endpoint.connect().await?, ..self.clone() })
    }

    /// Sends one message. On the wire, every kind of call can take this form.
    pub async fn send<Q, R>(&self, method: &str, request: Q) -> Result<Streaming<R>, Status>
    where
        Q: Message + 'static,
        R: Message + Default + 'static,
    {
        let service = if self.version == Version::V3 { "apipb.GobgpApi" } else { "api.GoBgpService" };
        let path = format!("/{service}/{method}").parse().map_err(|_| Status::internal("bad method name"))?;
        let mut grpc = Grpc::new(self.channel.clone()).max_decoding_message_size(MESSAGE_LIMIT);
        grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let request = Request::new(stream::iter([request]));
        Ok(grpc.streaming(request, path, tonic_prost::ProstCodec::default()).await?.into_inner())
    }

    pub async fn stream<Q, R>(
        &self,
        method: &'static str,
        request: Q,
    ) -> Result<impl Stream<Item = Result<R>> + use<Q, R>>
    where
        Q: Message + 'static,
        R: Message + Default + 'static,
    {
        let replies = self.send(method, request).await.map_err(|status| describe(method, &status))?;
        Ok(replies.map_err(move |status| describe(method, &status)))
    }

    pub async fn list<R: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<Vec<R>> {
        self.stream(method, request).await?.try_collect().await
    }

    pub async fn command(&self, method: &'static str, request: impl Message + 'static) -> Result<()> {
        self.list::<pb::Empty>(method, request).await.map(drop)
    }

    pub fn exact(&self, prefix: Prefix) -> pb::list_path_request::Lookup {
        pb::list_path_request::Lookup { prefix: prefix.to_string(), r#type: self.version.number(0) }
    }

    /// The paths of each destination, in the router's order. No `prefixes` means all.
    pub async fn paths(
        &self,
        table: Table,
        name: &str,
        of: Family,
        prefixes: &[Prefix],
    ) -> Result<impl Stream<Item = Result<Vec<pb::Path>>> + use<>> {
        let request = pb::ListPathRequest {
            table_type: self.version.number(table as i32),
            name: name.into(),
            family: Some(family(of)),
            prefixes: prefixes.iter().map(|prefix| self.exact(*prefix)).collect(),
            enable_attribute_binary: false,
        };
        let replies = match self.send::<_, pb::ListPathResponse>("ListPath", request).await {
            // A router or a session need not have both families.
            Err(status) if status.message().contains("not supported") => None,
            other => Some(other.map_err(|status| describe("ListPath", &status))?),
        };
        let replies = futures_util::StreamExt::flatten(stream::iter(replies));
        Ok(replies
            .map_ok(|reply| reply.destination.unwrap_or_default().paths)
            .map_err(|status| describe("ListPath", &status)))
    }

    /// Starts a watch, and returns it with the neighbours as they were when it took effect.
    pub async fn watch(
        &self,
        table: Option<Watch>,
    ) -> Result<(Streaming<pb::WatchEventResponse>, Vec<pb::Peer>)> {
        use pb::{watch_event_request as request, watch_event_response::Event};
        const END_OF_INIT: i32 = 2;
        let table = table.map(|kind| request::Table {
            filters: vec![request::Filter { r#type: self.version.number(kind as i32) }],
        });
        let request = pb::WatchEventRequest { peer: Some(pb::Empty {}), table };
        let failed = |status| describe("WatchEvent", &status);
        let mut events =
            self.send::<_, pb::WatchEventResponse>("WatchEvent", request).await.map_err(failed)?;
        let mut peers = Vec::new();
        loop {
            match events.message().await.map_err(failed)?.context("gobgpd ended a watch")?.event {
                Some(Event::Peer(event)) if event.r#type == END_OF_INIT => return Ok((events, peers)),
                Some(Event::Peer(event)) => peers.extend(event.peer),
                _ => {}
            }
        }
    }

    pub async fn soft_reset(&self, neighbor: &str, direction: Direction) -> Result<()> {
        let direction = self.version.number(direction as i32);
        self.command("ResetPeer", pb::ResetPeerRequest { address: neighbor.into(), soft: true, direction })
            .await
    }
}
