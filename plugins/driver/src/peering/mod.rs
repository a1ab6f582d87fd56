//! A BGP session to the router. What is injected over it goes when the sidecar does.
//!
//! We dial, and never listen, so only the configured router can be at the other end.

mod injector;
mod md5;
mod routes;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::{Bytes, BytesMut};
use routewarden_core::{Asn, Attributes, Family, Prefix};
use routewarden_wire::bgp::{self, Encoding, Open, Update};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpSocket,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    task::JoinSet,
    time::timeout,
};

use crate::Failure;

pub use injector::{Injector, Routes, source_tag};
pub use md5::{new_password, sign};
pub use routes::{dummy_next_hop, session_route};

/// In seconds. This is how long the routes of a frozen sidecar stay in the router.
pub const HOLD_TIME: u16 = 30;
const HANDSHAKE: Duration = Duration::from_secs(5);
/// The dummy address of RFC 7600, which no real router has.
const ROUTER_ID: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

/// The two ends of a session.
#[derive(Clone, Debug)]
pub struct Peering {
    pub router: SocketAddr,
    pub source: IpAddr,
    /// The AS that we speak as: the router's own for iBGP.
    pub asn: Asn,
    /// Empty for none.
    pub password: String,
}

/// What the router sends, a batch at a time. An error is the last item. It must be read, or the
/// session stalls.
pub type Updates = mpsc::Receiver<Result<Vec<Update>>>;

/// The announcement that stands for each prefix.
type Table = Arc<Mutex<BTreeMap<Prefix, Bytes>>>;

/// An established session. Dropping it closes the connection.
pub struct BgpSession {
    /// The router's OPEN.
    pub router: Open,
    table: Table,
    outgoing: mpsc::Sender<Bytes>,
    _tasks: JoinSet<()>,
}

impl BgpSession {
    pub async fn connect(peering: &Peering) -> Result<(BgpSession, Updates)> {
        let hint = "is the hook loaded, with the password that the router's configuration shows?";
        let established = timeout(HANDSHAKE, establish(peering))
            .await
            .unwrap_or_else(|_| Err(anyhow!("no answer: {hint}")));
        let (mut reader, writer, ours, router) =
            established.with_context(|| format!("cannot open a BGP session to {}", peering.router))?;
        let hold_time = Duration::from_secs(router.hold_time.min(HOLD_TIME).into());
        let (outgoing, queued) = mpsc::channel(16);
        let (sender, updates) = mpsc::channel(16);
        let table = Table::default();
        let mut tasks = JoinSet::new();
        tasks.spawn(async move { _ = write(writer, queued, hold_time / 3).await });
        let context = (router.encoding_towards(&ours), table.clone(), outgoing.clone());
        tasks.spawn(async move {
            let (encoding, table, outgoing) = context;
            if let Err((notification, error)) =
                reader.run(encoding, hold_time, &table, &outgoing, &sender).await
            {
                if let Some(code) = notification {
                    _ = outgoing.try_send(bgp::message(bgp::NOTIFICATION, &code));
                }
                _ = sender.send(Err(error.context("the BGP session ended"))).await;
            }
        });
        let session = BgpSession { router, table, outgoing, _tasks: tasks };
        let ends: Vec<Bytes> = session.families().map(bgp::end_of_rib).collect();
        session.outgoing.send(ends.concat().into()).await?;
        Ok((session, updates))
    }

    /// The families that the router takes on this session.
    pub fn families(&self) -> impl Iterator<Item = Family> + use<> {
        Family::ALL.into_iter().zip(self.router.families).filter(|(_, on)| *on).map(|(family, _)| family)
    }

    /// Gives a way to send a KEEPALIVE ahead of its time.
    pub fn nudger(&self) -> impl Fn() + Send + use<> {
        let outgoing = self.outgoing.clone();
        move || _ = outgoing.try_send(bgp::message(bgp::KEEPALIVE, &[]))
    }

    /// The prefixes that we announce.
    pub fn prefixes(&self) -> Vec<Prefix> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner).keys().copied().collect()
    }

    /// Announces routes and, for `None`, withdraws them. One that cannot be sent is withdrawn too.
    pub async fn announce(
        &mut self,
        routes: impl IntoIterator<Item = (Prefix, Option<Attributes>)>,
    ) -> Result<Vec<Failure>> {
        let place = timeout(Duration::from_secs(HOLD_TIME.into()), self.outgoing.reserve()).await;
        let place = place.ok().and_then(Result::ok).context("the router does not read our BGP session")?;
        let (mut messages, mut failures) = (Vec::new(), Vec::new());
        {
            let mut table = self.table.lock().unwrap_or_else(PoisonError::into_inner);
            for (prefix, route) in routes {
                let encode = |route: Attributes| {
                    ensure!(
                        self.router.families[prefix.family() as usize],
                        "the router's session to us lacks this address family"
                    );
                    bgp::announcement(prefix, &route, self.router.longest_message())
                };
                match route.map(encode).transpose() {
                    Ok(Some(message)) => {
                        messages.extend(&message);
                        table.insert(prefix, message);
                    }
                    other => {
                        failures
                            .extend(other.err().map(|error| Failure { prefix, cause: error.to_string() }));
                        messages
                            .extend(table.remove(&prefix).into_iter().flat_map(|_| bgp::withdrawal(prefix)));
                    }
                }
            }
            place.send(messages.into());
        }
        Ok(failures)
    }
}

async fn establish(peering: &Peering) -> Result<(Reader, OwnedWriteHalf, Open, Open)> {
    let socket = if peering.router.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket
        .bind((peering.source, 0).into())
        .with_context(|| format!("cannot use the address {}", peering.source))?;
    if !peering.password.is_empty() {
        md5::sign(&socket, peering.router.ip(), &peering.password).context("cannot set the TCP-MD5 key")?;
    }
    socket.set_nodelay(true)?;
    let (socket, mut writer) = socket.connect(peering.router).await?.into_split();
    let ours = Open {
        asn: peering.asn,
        hold_time: HOLD_TIME,
        router_id: ROUTER_ID,
        four_byte_as: true,
        families: [true; 2],
        sends_path_ids: [false; 2],
        takes_path_ids: [true; 2],
        extended_messages: true,
    };
    writer.write_all(&ours.encode()).await?;
    let mut reader = Reader { socket, buffer: BytesMut::new() };
    let router = Open::decode(&reader.next().await?)?;
    ensure!(router.four_byte_as, "the router does not offer four-byte AS numbers");
    ensure!(
        router.hold_time >= 3,
        "with a hold time of {}, a frozen sidecar's routes would stay",
        router.hold_time
    );
    writer.write_all(&bgp::message(bgp::KEEPALIVE, &[])).await?;
    ensure!(reader.next().await?[bgp::HEADER - 1] == bgp::KEEPALIVE, "the router did not confirm our OPEN");
    Ok((reader, writer, ours, router))
}

async fn write(
    mut socket: OwnedWriteHalf,
    mut queued: mpsc::Receiver<Bytes>,
    keepalive: Duration,
) -> std::io::Result<()> {
    let mut keepalives = tokio::time::interval(keepalive);
    loop {
        let messages = tokio::select! {
            Some(messages) = queued.recv() => messages,
            _ = keepalives.tick() => bgp::message(bgp::KEEPALIVE, &[]),
        };
        socket.write_all(&messages).await?;
    }
}

struct Reader {
    socket: OwnedReadHalf,
    buffer: BytesMut,
}

/// Why a session ends, with the code and subcode of the NOTIFICATION that is due, if one is.
type Ending = (Option<[u8; 2]>, anyhow::Error);

impl Reader {
    fn buffered_length(&self) -> Result<Option<usize>> {
        Ok(bgp::length(&self.buffer)?.filter(|length| *length <= self.buffer.len()))
    }

    /// The next message. A NOTIFICATION is an error.
    async fn next(&mut self) -> Result<BytesMut> {
        loop {
            if let Some(length) = self.buffered_length()? {
                let message = self.buffer.split_to(length);
                if let [bgp::NOTIFICATION, code, subcode, ..] = message[bgp::HEADER - 1..] {
                    bail!("the router sent NOTIFICATION {code}/{subcode}");
                }
                return Ok(message);
            }
            self.buffer.reserve(1 << 16);
            ensure!(self.socket.read_buf(&mut self.buffer).await? > 0, "the router closed the connection");
        }
    }

    async fn run(
        &mut self,
        encoding: Encoding,
        hold_time: Duration,
        table: &Table,
        outgoing: &mpsc::Sender<Bytes>,
        updates: &mpsc::Sender<Result<Vec<Update>>>,
    ) -> Result<(), Ending> {
        let mut batch = Vec::new();
        loop {
            let message = timeout(hold_time, self.next())
                .await
                .map_err(|_| (Some([4, 0]), anyhow!("its hold time ran out")))?;
            let message = message.map_err(|error| (None, error))?;
            match message[bgp::HEADER - 1..] {
                [bgp::UPDATE, ..] => {
                    let update = Update::decode(&message, encoding).map_err(|error| (Some([3, 1]), error))?;
                    update.malformed.iter().for_each(|cause| {
                        tracing::warn!("a malformed UPDATE is taken as a withdrawal: {cause}")
                    });
                    batch.push(update);
                }
                [bgp::ROUTE_REFRESH, 0, afi, 0, 1] => {
                    // Queued under the lock, so that it cannot overtake a later change.
                    let Ok(place) = outgoing.reserve().await else { return Ok(()) };
                    let table = table.lock().unwrap_or_else(PoisonError::into_inner);
                    let asked = table.iter().filter(|(prefix, _)| prefix.family() as u8 + 1 == afi);
                    place.send(asked.flat_map(|(_, message)| message.iter().copied()).collect());
                }
                [bgp::KEEPALIVE | bgp::ROUTE_REFRESH, ..] => {}
                _ => {
                    return Err((
                        Some([1, 3]),
                        anyhow!("the router sent a message of type {}", message[bgp::HEADER - 1]),
                    ));
                }
            }
            let caught_up = !matches!(self.buffered_length(), Ok(Some(_)));
            if caught_up && !batch.is_empty() && updates.send(Ok(std::mem::take(&mut batch))).await.is_err() {
                return Ok(());
            }
        }
    }
}
