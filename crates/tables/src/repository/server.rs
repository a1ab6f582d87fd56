//! The HTTP side of a repository.

use std::{
    io::Write,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use anyhow::{Context, Result};
use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use http_body_util::{BodyExt, Limited};
use hyper::{
    HeaderMap, Method, Request, StatusCode,
    body::Incoming,
    header::{self, HeaderValue},
};
use jiff::Timestamp;
use routewarden_base::{
    lock,
    net::{
        server::{self, Response, text},
        tls,
    },
};
use tokio::{net::TcpListener, task::block_in_place, time::timeout};

/// Room for a record with 100,000 neighbours.
const MAX_REQUEST: usize = 2 << 20;

#[derive(clap::Args)]
pub struct Server {
    /// Where the records are kept
    #[arg(long, value_name = "DIR")]
    pub state_dir: PathBuf,
    /// The address to listen on
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:8324")]
    listen: SocketAddr,
    /// Serve HTTPS with this certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// The private key of that certificate
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
}

/// What a repository holds. Both calls may block, and fail with [`Refused`].
pub trait Store: Send + Sync + 'static {
    /// The document to serve, and the last moment at which it is right.
    fn list(&self) -> Result<(Vec<u8>, Option<Timestamp>)>;

    /// Takes all of a request and stores it, or none. Returns whether anything was new.
    fn offer(&self, body: &[u8]) -> Result<bool>;
}

/// An error that the client is told of.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub struct Refused(pub StatusCode, pub String);

pub struct Served<S> {
    pub store: S,
    listing: Mutex<Option<Listing>>,
}

#[derive(Clone)]
struct Listing {
    plain: Bytes,
    compressed: Bytes,
    tag: HeaderValue,
    good_until: Option<Timestamp>,
}

impl Server {
    pub async fn start<S: Store>(&self, store: S) -> Result<Arc<Served<S>>> {
        let identity = self.tls_certificate.as_ref().zip(self.tls_key.as_ref());
        let tls = identity.map(|(chain, key)| tls::server_config(chain, key)).transpose()?;
        let listener = TcpListener::bind(self.listen)
            .await
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        tracing::info!(
            "serving on {}://{}/",
            if tls.is_some() { "https" } else { "http" },
            listener.local_addr()?
        );
        let served = Arc::new(Served { store, listing: Mutex::default() });
        let answering = served.clone();
        tokio::spawn(server::serve(listener, tls.map(Into::into), move |request| {
            answering.clone().answer(request)
        }));
        Ok(served)
    }
}

impl<S: Store> Served<S> {
    /// For when the store has changed.
    pub fn list_again(&self) {
        *lock(&self.listing) = None;
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response {
        let (head, body) = request.into_parts();
        if head.uri.path() != "/" {
            return text(StatusCode::NOT_FOUND, "the records are at /");
        }
        let outcome = match head.method {
            Method::GET | Method::HEAD => {
                block_in_place(|| self.listing()).map(|listing| listing.respond(&head.headers))
            }
            Method::POST => {
                match timeout(server::REQUEST_TIMEOUT, Limited::new(body, MAX_REQUEST).collect()).await {
                    Ok(Ok(body)) => block_in_place(|| self.offer(&body.to_bytes())),
                    Ok(Err(error)) => {
                        Ok(text(StatusCode::PAYLOAD_TOO_LARGE, format_args!("at most 2 MiB: {error}")))
                    }
                    Err(_) => Ok(text(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")),
                }
            }
            _ => Ok(text(StatusCode::METHOD_NOT_ALLOWED, "use GET or POST")),
        };
        outcome.unwrap_or_else(|error| match error.downcast() {
            Ok(Refused(status, cause)) => text(status, cause),
            Err(error) => {
                tracing::error!("{error:#}");
                text(StatusCode::INTERNAL_SERVER_ERROR, "the records cannot be stored")
            }
        })
    }

    fn offer(&self, body: &[u8]) -> Result<Response> {
        if self.store.offer(body)? {
            self.list_again();
        }
        Ok(server::respond(super::PUBLISHED, "text/plain", ""))
    }

    fn listing(&self) -> Result<Listing> {
        let mut kept = lock(&self.listing);
        if let Some(listing) =
            kept.as_ref().filter(|listing| listing.good_until.is_none_or(|until| Timestamp::now() <= until))
        {
            return Ok(listing.clone());
        }
        let (plain, good_until) = self.store.list()?;
        let mut compressed = GzEncoder::new(Vec::new(), Compression::default());
        compressed.write_all(&plain)?;
        let hash = ring::digest::digest(&ring::digest::SHA256, &plain);
        let tag = format!("W/\"{}\"", hex::encode(&hash.as_ref()[..16])).try_into()?;
        Ok(kept
            .insert(Listing { tag, compressed: compressed.finish()?.into(), plain: plain.into(), good_until })
            .clone())
    }
}

impl Listing {
    fn respond(self, request: &HeaderMap) -> Response {
        let encodings = request.get(header::ACCEPT_ENCODING).and_then(|value| value.to_str().ok());
        let takes_gzip = encodings.unwrap_or_default().split(',').any(|encoding| encoding.trim() == "gzip");
        let (status, body) = match request.get(header::IF_NONE_MATCH) == Some(&self.tag) {
            true => (StatusCode::NOT_MODIFIED, Bytes::new()),
            false => (StatusCode::OK, if takes_gzip { self.compressed } else { self.plain }),
        };
        let mut response = server::respond(status, "application/json", body);
        let headers = response.headers_mut();
        headers.insert(header::ETAG, self.tag);
        headers.insert(header::VARY, HeaderValue::from_static("Accept-Encoding"));
        if takes_gzip {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        response
    }
}
