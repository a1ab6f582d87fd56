//! The API's connections: how many there may be, and who is at the other end.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use anyhow::Result;
use futures_util::{Stream, StreamExt, stream};
use routewarden_base::net::tls::{self, MutualTls};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream, UnixListener},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::Connected;

/// On each listener, so that strangers on the network cannot shut out the socket.
const MOST_CONNECTIONS: usize = 64;
const HANDSHAKE: Duration = Duration::from_secs(5);
const AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Caller(pub String);

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub struct Connection {
    stream: Box<dyn Io>,
    caller: Caller,
    _place: OwnedSemaphorePermit,
}

/// Gives each accepted connection a place. One past the limit is closed at once.
fn admit<S>(accepted: impl Stream<Item = io::Result<S>>) -> impl Stream<Item = (S, OwnedSemaphorePermit)> {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    accepted.filter_map(move |accepted| {
        let place = places.clone().try_acquire_owned();
        async {
            if accepted.is_err() {
                sleep(AFTER_ERROR).await;
            } else if place.is_err() {
                tracing::warn!("refused a client of the API, which has {MOST_CONNECTIONS} already");
            }
            accepted.ok().zip(place.ok())
        }
    })
}

pub fn on_socket(listener: UnixListener) -> impl Stream<Item = io::Result<Connection>> {
    admit(stream::poll_fn(move |context| listener.poll_accept(context).map(Some))).map(
        |((stream, _), _place)| {
            let peer = stream.peer_cred()?;
            let caller = Caller(format!("uid {} (pid {})", peer.uid(), peer.pid().unwrap_or_default()));
            Ok(Connection { stream: Box::new(stream), caller, _place })
        },
    )
}

pub fn over_tls(listener: TcpListener, files: MutualTls) -> impl Stream<Item = io::Result<Connection>> {
    let accepted = admit(stream::poll_fn(move |context| listener.poll_accept(context).map(Some)));
    let greeted = accepted.map(move |((stream, address), place)| {
        let greeting = greet(stream, address, files.clone(), place);
        async move {
            greeting.await.inspect_err(|error| tracing::warn!("refused {address} on the API: {error:#}")).ok()
        }
    });
    greeted.buffer_unordered(MOST_CONNECTIONS).filter_map(|connection| async { connection.map(Ok) })
}

/// The files are read each time, so that a renewed certificate needs no reload.
async fn greet(
    stream: TcpStream,
    address: SocketAddr,
    files: MutualTls,
    _place: OwnedSemaphorePermit,
) -> Result<Connection> {
    let mut config = files.config()?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    stream.set_nodelay(true)?;
    let stream = timeout(HANDSHAKE, TlsAcceptor::from(Arc::new(config)).accept(stream)).await??;
    let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(tls::describe);
    let caller = Caller(format!("{address}, {}", shown.unwrap_or_default()));
    Ok(Connection { stream: Box::new(stream), caller, _place })
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
