//! The TCP socket under TLS. Little waits in the kernel unsent, so a write that ends has really
//! moved, and what is urgent does not queue behind what is large.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_util::io::poll_read_buf;

pub(super) const USER_AGENT: &str = concat!("amorphos/", env!("CARGO_PKG_VERSION"));
const AHEAD_BYTES: usize = 32 << 10;

/// Sets up a connection between hosts.
pub(super) fn tune(socket: &TcpStream) -> io::Result<()> {
    // Where a kernel lacks this, progress shows in larger steps.
    #[cfg(any(target_os = "android", target_os = "linux"))]
    let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(32 << 10);
    socket.set_nodelay(true)
}

/// Counts the times that a write which had to wait has moved on. Writes that need not wait are left
/// out, so that quick requests do not hide one that hangs.
pub(super) type Progress = Arc<AtomicU64>;

/// A socket that is read in large pieces while much is arriving, since rustls asks for only 4 KiB
/// at a time. Unlike a `BufReader`, it holds no memory while it waits.
pub(crate) struct Socket {
    socket: TcpStream,
    ahead: BytesMut,
    /// The last read filled its buffer, so more is likely to be there.
    streaming: bool,
    blocked: bool,
    pub(super) progress: Option<Progress>,
}

impl Socket {
    pub(super) fn new(socket: TcpStream) -> Self {
        Self {
            socket,
            ahead: BytesMut::new(),
            streaming: false,
            blocked: false,
            progress: None,
        }
    }

    fn note_write(&mut self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let was_blocked = std::mem::replace(&mut self.blocked, written.is_pending());
        if was_blocked
            && !self.blocked
            && let Some(progress) = &self.progress
        {
            progress.fetch_add(1, Relaxed);
        }
        written
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let socket = Pin::new(&mut this.socket);
        if this.ahead.is_empty() {
            if !std::mem::take(&mut this.streaming) {
                ready!(socket.poll_read(cx, buf))?;
                this.streaming = buf.remaining() == 0;
                return Poll::Ready(Ok(()));
            }
            let mut ahead = BytesMut::with_capacity(AHEAD_BYTES);
            this.streaming = ready!(poll_read_buf(socket, cx, &mut ahead))? == AHEAD_BYTES;
            this.ahead = ahead;
        }
        let count = buf.remaining().min(this.ahead.len());
        buf.put_slice(&this.ahead[..count]);
        this.ahead.advance(count);
        if this.ahead.is_empty() {
            this.ahead = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(cx, buf);
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, bufs);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
