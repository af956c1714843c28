//! The byte stream under a WebSocket. It keeps track of what the library does not tell: how much a
//! stranger has sent, whether the peer is alive, and where its messages end.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::OpCode;

/// What is read from a socket before its join is accepted.
pub(crate) const STRANGER_BYTES: usize = 64 << 10;

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) struct Transport {
    io: Box<dyn Io>,
    /// What a stranger may still send. The library's own limit cannot be raised after the join.
    pub(crate) allowance: Option<usize>,
    /// The last write had to wait.
    blocked: bool,
    /// Since this was last cleared the peer has sent something, or taken what had to wait. A write
    /// that need not wait shows nothing, since the kernel takes it whatever became of the peer.
    pub(crate) alive: bool,
    pub(crate) written: u64,
    pub(crate) framing: Framing,
}

impl Transport {
    pub(crate) fn new(io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Self {
        Self {
            io: Box::new(io),
            allowance: Some(STRANGER_BYTES),
            blocked: false,
            alive: false,
            written: 0,
            framing: Framing::default(),
        }
    }

    fn note_write(&mut self, has_to_wait: bool) {
        self.alive |= self.blocked && !has_to_wait;
        self.blocked = has_to_wait;
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.allowance == Some(0) {
            return Poll::Ready(Err(io::ErrorKind::QuotaExceeded.into()));
        }
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, buf))?;
        self.alive = true;
        let read = &buf.filled()[before..];
        self.allowance = self.allowance.map(|left| left.saturating_sub(read.len()));
        self.framing.advance(read);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.io).poll_write(cx, buf);
        self.note_write(written.is_pending());
        if let Poll::Ready(Ok(count)) = written {
            self.written += count as u64;
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.io).poll_flush(cx);
        self.note_write(flushed.is_pending());
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

/// How far into a WebSocket message the bytes that were read have got.
#[derive(Default)]
pub(crate) struct Framing {
    /// The start of a frame's header, while that is incomplete.
    header: Vec<u8>,
    payload_left: usize,
    /// The message goes on in another frame.
    is_fragment: bool,
}

impl Framing {
    fn advance(&mut self, mut bytes: &[u8]) {
        while let [first, rest @ ..] = bytes {
            if self.payload_left > 0 {
                let skipped = self.payload_left.min(bytes.len());
                (self.payload_left, bytes) = (self.payload_left - skipped, &bytes[skipped..]);
                continue;
            }
            self.header.push(*first);
            bytes = rest;
            match FrameHeader::parse(&mut io::Cursor::new(&self.header)) {
                Ok(None) => continue,
                Ok(Some((header, length))) => {
                    self.payload_left = length.try_into().unwrap_or(usize::MAX);
                    if let OpCode::Data(_) = header.opcode {
                        self.is_fragment = !header.is_final;
                    }
                }
                // The library meets the same fault, and ends the socket.
                Err(_) => self.payload_left = usize::MAX,
            }
            self.header.clear();
        }
    }

    pub(crate) fn is_between_messages(&self) -> bool {
        self.header.is_empty() && self.payload_left == 0 && !self.is_fragment
    }
}
