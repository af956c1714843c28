//! A connection with a native client or server, plain or TLS. Every write has a deadline, and a
//! read can be cancelled without loss.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf, ReadHalf, WriteHalf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use crate::{BadLine, Lines};

const CHUNK_BYTES: usize = 4096;
const LINGER: Duration = Duration::from_secs(1);

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

/// A connection with a native client or an upstream, after any TLS handshake.
pub struct Stream {
    pub(crate) io: Box<dyn Io>,
    pub(crate) write_timeout: Duration,
    pub(crate) _permit: Option<OwnedSemaphorePermit>,
}

/// The reading half of a [`Stream`]. Cancelling a read loses nothing.
pub struct Reader {
    half: ReadHalf<Stream>,
    chunk: Box<[u8]>,
}

/// The writing half of a [`Stream`].
pub struct Writer {
    half: WriteHalf<Stream>,
    timeout: Duration,
}

impl Stream {
    /// Its halves. The connection closes when both are dropped.
    pub fn split(self) -> (Reader, Writer) {
        let timeout = self.write_timeout;
        let (reading, writing) = tokio::io::split(self);
        let chunk = vec![0; CHUNK_BYTES].into();
        (
            Reader {
                half: reading,
                chunk,
            },
            Writer {
                half: writing,
                timeout,
            },
        )
    }
}

impl Reader {
    /// The next bytes, or `None` once the connection has ended or broken.
    pub async fn chunk(&mut self) -> Option<&[u8]> {
        let length = self.half.read(&mut self.chunk).await.ok()?;
        (length > 0).then(|| &self.chunk[..length])
    }

    /// The next line, or `None` once the connection has ended. A last line without its ending is
    /// dropped, since a command that was cut short may mean something else.
    pub async fn line(&mut self, lines: &mut Lines) -> Option<Result<String, BadLine>> {
        loop {
            if let Some(line) = lines.next_line() {
                return Some(line);
            }
            lines.push(self.chunk().await?);
        }
    }

    /// Whether the other end has neither closed nor sent anything but a little white space, as befits
    /// a connection that is to be used again. What it sent is lost.
    pub fn is_quiet(&mut self) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        let mut sent = ReadBuf::new(&mut self.chunk);
        loop {
            let before = sent.filled().len();
            match Pin::new(&mut self.half).poll_read(&mut cx, &mut sent) {
                Poll::Pending => return sent.filled().trim_ascii().is_empty(),
                Poll::Ready(Ok(())) if sent.filled().len() > before && sent.remaining() > 0 => {}
                Poll::Ready(_) => return false,
            }
        }
    }
}

impl Writer {
    /// Writes and flushes `bytes` within the limit `write-timeout`. After an error, or if this is
    /// cancelled, drop the connection.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        let write = async {
            self.half.write_all(bytes.as_ref()).await?;
            self.half.flush().await
        };
        timeout(self.timeout, write).await?
    }

    /// Ends the connection, and reads on for up to a second: closing with input unread would reset
    /// it, and the other end might lose the last reply.
    pub async fn close(mut self, mut reader: Reader) {
        let linger = async {
            if self.half.shutdown().await.is_ok() {
                while reader.chunk().await.is_some() {}
            }
        };
        _ = timeout(LINGER, linger).await;
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

crate::debug_only! { Stream {} }
crate::debug_only! { Reader {} }
crate::debug_only! { Writer {} }
