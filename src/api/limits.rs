//! Keeps clients of the API from holding much of our memory, or for long.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    Stream,
    stream::{self, BoxStream},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{UnixListener, UnixStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, transport::server::Connected};

const MOST_CONNECTIONS: usize = 64;
pub const MOST_CALLS_PER_CONNECTION: u32 = 16;
/// Each list is held whole while it is read.
const MOST_LISTS: usize = 4;
const READ_PATIENCE: Duration = Duration::from_secs(30);

pub type Items<T> = BoxStream<'static, Result<T, Status>>;

#[derive(Clone)]
pub struct Lists(Arc<Semaphore>);

impl Default for Lists {
    fn default() -> Self {
        Lists(Arc::new(Semaphore::new(MOST_LISTS)))
    }
}

impl Lists {
    /// Streams what `gather` gives, which is not called if too many lists are being read.
    pub fn stream<T: Send + 'static>(&self, gather: impl FnOnce() -> Vec<T>) -> Result<Items<T>, Status> {
        let busy =
            |_| Status::resource_exhausted(format!("{MOST_LISTS} lists are being read already: try again"));
        let place = self.0.clone().try_acquire_owned().map_err(busy)?;
        let (items, (sender, receiver)) = (tokio::task::block_in_place(gather), mpsc::channel(64));
        tokio::spawn(async move {
            let (_place, Ok(last)) = (place, sender.reserve().await) else { return };
            for item in items {
                if sender.send_timeout(Ok(item), READ_PATIENCE).await.is_err() {
                    return last.send(Err(Status::deadline_exceeded("the list was not read for 30 s")));
                }
            }
        });
        Ok(Box::pin(ReceiverStream::new(receiver)))
    }
}

/// The listener's connections. One past the limit is closed at once.
pub fn connections(listener: UnixListener) -> impl Stream<Item = io::Result<Counted>> {
    stream::unfold((listener, Arc::new(Semaphore::new(MOST_CONNECTIONS))), async |(listener, places)| {
        loop {
            match listener.accept().await.map(|(stream, _)| (stream, places.clone().try_acquire_owned())) {
                Ok((stream, Ok(_place))) => {
                    return Some((Ok(Counted { stream, _place }), (listener, places)));
                }
                Ok(_) => tracing::warn!("refused a client of the API, which has {MOST_CONNECTIONS} already"),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    })
}

pub struct Counted {
    stream: UnixStream,
    _place: OwnedSemaphorePermit,
}

impl Connected for Counted {
    type ConnectInfo = <UnixStream as Connected>::ConnectInfo;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.stream.connect_info()
    }
}

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Counted {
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
