//! A connection whose handshake is done, of one type whichever side opened it.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::SystemTime;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;

use crate::base::opaque_debug;

/// Which of a name's addresses a connection went to.
#[derive(Clone, Copy)]
pub(crate) struct Reached {
    pub(crate) address: SocketAddr,
    /// How many the name has.
    pub(crate) of: usize,
}

pub(super) trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

/// A connection whose handshake is done.
pub struct TlsStream {
    io: Box<dyn Io>,
    /// A place under the listener's limit, which goes with the stream through an upgrade.
    place: Option<OwnedSemaphorePermit>,
    /// What came behind the reply to an upgrade, and is read first.
    pub(super) unread: Bytes,
    pub(super) server: Option<Reached>,
    /// When the server's certificate does, if we are the client.
    pub(crate) expires: Option<SystemTime>,
}

impl TlsStream {
    pub(super) fn new(io: impl Io + 'static) -> Self {
        Self {
            io: Box::new(io),
            place: None,
            unread: Bytes::new(),
            server: None,
            expires: None,
        }
    }

    /// A connection whose TLS ended at the proxy in front.
    pub(crate) fn proxied(socket: TcpStream) -> Self {
        Self::new(socket)
    }

    pub(crate) fn hold(&mut self, place: OwnedSemaphorePermit) {
        self.place = Some(place);
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buf);
        }
        let count = self.unread.len().min(buf.remaining());
        buf.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

opaque_debug!(TlsStream);
