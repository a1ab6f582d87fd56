//! `routewarden path-end serve`: a repository. GET lists its records, and POST offers it some.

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
use routewarden_signed::{Document, Keys};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    task::block_in_place,
    time::timeout,
};

use crate::{
    alarms::Alarms,
    commands::trust::Trust,
    net::{
        server::{self, Response, text},
        tls,
    },
    sidecar::lock,
    state_dir::StateDir,
    tables::{Sources, StoredLedger},
};

pub const PUBLISHED: StatusCode = StatusCode::NO_CONTENT;
/// Room for a record with 100,000 neighbours.
const MAX_REQUEST: usize = 2 << 20;
/// Each costs a test of a signature.
const MAX_RECORDS: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trust: Trust,
    /// Where the records are kept
    #[arg(long, value_name = "DIR")]
    state_dir: PathBuf,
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

struct Repository {
    records: StoredLedger,
    /// `None` until the sources of keys have loaded.
    keys: Option<Arc<Keys>>,
    listing: Option<Listing>,
}

#[derive(Clone)]
struct Listing {
    plain: Bytes,
    compressed: Bytes,
    tag: HeaderValue,
    good_until: Option<Timestamp>,
}

pub async fn run(args: Args) -> Result<()> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let settings = args.trust.needing_keys()?;
    let identity = args.tls_certificate.zip(args.tls_key);
    let tls = identity.map(|(chain, key)| tls::server_config(&chain, &key)).transpose()?;
    let _held = StateDir::at(&args.state_dir).lock()?;
    let alarms = Alarms::default();
    let mut sources = Sources::open(&settings, &args.state_dir.join("keys"))?;
    sources.start(&alarms)?;
    let records = StoredLedger::open(&args.state_dir)?;
    let repository = Arc::new(Mutex::new(Repository { records, keys: sources.keys(), listing: None }));
    let listener =
        TcpListener::bind(args.listen).await.with_context(|| format!("cannot listen on {}", args.listen))?;
    tracing::info!(
        "serving on {}://{}/",
        if tls.is_some() { "https" } else { "http" },
        listener.local_addr()?
    );
    let served = repository.clone();
    tokio::spawn(server::serve(listener, tls.map(Into::into), move |request| {
        answer(served.clone(), request)
    }));
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => sources.make_due(),
            () = sources.news() => {}
        }
        block_in_place(|| {
            sources.poll(&alarms);
            sources.save(false, &alarms);
            let mut repository = lock(&repository);
            if repository.keys != sources.keys() {
                (repository.keys, repository.listing) = (sources.keys(), None);
            }
        });
    }
    sources.save(true, &alarms);
    Ok(())
}

async fn answer(repository: Arc<Mutex<Repository>>, request: Request<Incoming>) -> Response {
    let (head, body) = request.into_parts();
    if head.uri.path() != "/" {
        return text(StatusCode::NOT_FOUND, "the records are at /");
    }
    let Some(keys) = block_in_place(|| lock(&repository).keys.clone()) else {
        return text(StatusCode::SERVICE_UNAVAILABLE, "the keys have yet to load");
    };
    let outcome = match head.method {
        Method::GET | Method::HEAD => {
            block_in_place(|| lock(&repository).list(&keys)).map(|listing| listing.respond(&head.headers))
        }
        Method::POST => match timeout(server::REQUEST_TIMEOUT, Limited::new(body, MAX_REQUEST).collect())
            .await
        {
            Ok(Ok(body)) => block_in_place(|| offer(&repository, &keys, &body.to_bytes())),
            Ok(Err(error)) => Ok(text(StatusCode::PAYLOAD_TOO_LARGE, format_args!("at most 2 MiB: {error}"))),
            Err(_) => Ok(text(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")),
        },
        _ => Ok(text(StatusCode::METHOD_NOT_ALLOWED, "use GET or POST")),
    };
    outcome.unwrap_or_else(|error| {
        tracing::error!("{error:#}");
        text(StatusCode::INTERNAL_SERVER_ERROR, "the records cannot be stored")
    })
}

/// Takes all the records of a request, or none.
fn offer(repository: &Mutex<Repository>, keys: &Keys, body: &[u8]) -> Result<Response> {
    let offered = match serde_json::from_slice::<Document>(body) {
        Ok(document) if document.signed_path_end.len() <= MAX_RECORDS => document.signed_path_end,
        Ok(_) => {
            return Ok(text(StatusCode::PAYLOAD_TOO_LARGE, format_args!("at most {MAX_RECORDS} records")));
        }
        Err(error) => return Ok(text(StatusCode::BAD_REQUEST, format_args!("not signed records: {error}"))),
    };
    let now = Some(Timestamp::now());
    let refuse = |origin, why| {
        Ok(text(StatusCode::UNPROCESSABLE_ENTITY, format_args!("the record of {origin} is refused: {why}")))
    };
    // Strangers get no further than this, which needs no lock.
    for signed in &offered {
        if let Err(why) = signed.verify(keys, now) {
            return refuse(signed.origin(), why);
        }
    }
    let mut repository = lock(repository);
    let mut draft = repository.records.clone();
    for signed in &offered {
        if let Err(why) = draft.ledger.offer(signed, "published", keys, now) {
            return refuse(signed.origin(), why);
        }
    }
    if draft.ledger.changed {
        draft.save()?;
        (repository.records, repository.listing) = (draft, None);
        offered.iter().for_each(|signed| {
            tracing::info!("{} has published, as of {}", signed.origin(), signed.issued())
        });
    }
    Ok(server::respond(PUBLISHED, "text/plain", ""))
}

impl Repository {
    fn list(&mut self, keys: &Keys) -> Result<Listing> {
        let now = Timestamp::now();
        if let Some(listing) =
            self.listing.as_ref().filter(|listing| listing.good_until.is_none_or(|until| now <= until))
        {
            return Ok(listing.clone());
        }
        let document: Document =
            self.records.ledger.standing(keys, Some(now)).map(|(signed, _)| signed.clone()).collect();
        let plain = serde_json::to_vec(&document)?;
        let mut compressed = GzEncoder::new(Vec::new(), Compression::default());
        compressed.write_all(&plain)?;
        let hash = ring::digest::digest(&ring::digest::SHA256, &plain);
        let listing = Listing {
            tag: format!("W/\"{}\"", hex::encode(&hash.as_ref()[..16])).try_into()?,
            compressed: compressed.finish()?.into(),
            plain: plain.into(),
            good_until: document.signed_path_end.iter().filter_map(|signed| signed.expires()).min(),
        };
        Ok(self.listing.insert(listing).clone())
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
