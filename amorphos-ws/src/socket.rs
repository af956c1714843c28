//! A WebSocket that one task reads while others write.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use amorphos_host::{Error, ErrorKind, Limits};
use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Message, Utf8Bytes};

/// What is read from a socket before its join is accepted.
const STRANGER_BYTES: usize = 64 << 10;
/// Room in a frame for what stands around the packet.
const FRAMING_BYTES: usize = 2 << 10;
const LINGER: Duration = Duration::from_millis(800);

pub(crate) fn config(limits: &Limits) -> WebSocketConfig {
    let most = Some(limits.packet.packet_bytes.saturating_add(FRAMING_BYTES));
    // Room for any one frame of ours. Unbounded, it would fill with pongs for a peer that never reads.
    let unwritten = limits.packet.packet_bytes.max(1 << 20).saturating_mul(3);
    WebSocketConfig::default()
        .max_write_buffer_size(unwritten)
        .read_buffer_size(16 << 10)
        .write_buffer_size(0)
        .max_frame_size(most)
        .max_message_size(most)
}

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// The stream under a WebSocket. It lets a stranger send only so much, since the library's own
/// limit cannot be raised after the join.
pub(crate) struct Transport {
    io: Box<dyn Io>,
    allowance: Option<usize>,
    /// The last write had to wait.
    blocked: bool,
    /// Since this was last cleared the peer has sent something, or taken what had to wait. A write
    /// that need not wait shows nothing, since the kernel takes it whatever became of the peer.
    alive: bool,
    written: u64,
}

impl Transport {
    pub(crate) fn new(io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Self {
        Self {
            io: Box::new(io),
            allowance: Some(STRANGER_BYTES),
            blocked: false,
            alive: false,
            written: 0,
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
        self.allowance = self
            .allowance
            .map(|left| left.saturating_sub(buf.filled().len() - before));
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

/// Why a socket gives no more frames.
pub(crate) enum End {
    /// The other side closed it, with this code and reason.
    Closed(CloseCode, String),
    /// The other side did wrong, and is to be told so.
    Fault(CloseCode, String),
    Broken(String),
}

impl End {
    pub(crate) fn error(&self) -> Error {
        let message = match self {
            Self::Closed(code, reason) => {
                format!("the peer closed the WebSocket with code {code}: {reason}")
            }
            Self::Fault(_, reason) => format!("closed the WebSocket: {reason}"),
            Self::Broken(cause) => format!("the WebSocket broke: {cause}"),
        };
        let kind = match self {
            Self::Closed(CloseCode::Size, _) => ErrorKind::TooLarge,
            _ => ErrorKind::Unreachable,
        };
        Error::new(kind, message)
    }
}

impl From<crate::frame::Malformed> for End {
    fn from(malformed: crate::frame::Malformed) -> Self {
        Self::Fault(CloseCode::Invalid, malformed.to_string())
    }
}

#[derive(Clone)]
pub(crate) struct Socket(Arc<Shared>);

struct Shared {
    stream: Mutex<WebSocketStream<Transport>>,
    writing: tokio::sync::Mutex<()>,
}

/// The turn to write.
pub(crate) struct Writer<'a> {
    socket: &'a Socket,
    _turn: tokio::sync::MutexGuard<'a, ()>,
}

impl Socket {
    pub(crate) fn new(stream: WebSocketStream<Transport>) -> Self {
        Self(Arc::new(Shared {
            stream: Mutex::new(stream),
            writing: tokio::sync::Mutex::new(()),
        }))
    }

    /// Lifts the bound on what is read, or sets it afresh.
    pub(crate) fn set_joined(&self, joined: bool) {
        self.0.stream.lock().get_mut().allowance = (!joined).then_some(STRANGER_BYTES);
    }

    /// Whether the peer has shown life since this was last asked.
    pub(crate) fn take_sign_of_life(&self) -> bool {
        std::mem::take(&mut self.0.stream.lock().get_mut().alive)
    }

    pub(crate) fn bytes_written(&self) -> u64 {
        self.0.stream.lock().get_ref().written
    }

    /// The next text message, or `None` for a ping or pong.
    pub(crate) async fn read(&self) -> Result<Option<Utf8Bytes>, End> {
        use tungstenite::Error as Bad;
        let fault = |code, reason: &str| Err(End::Fault(code, reason.to_owned()));
        match poll_fn(|cx| self.0.stream.lock().poll_next_unpin(cx)).await {
            Some(Ok(Message::Text(text))) => Ok(Some(text)),
            Some(Ok(Message::Binary(_))) => {
                fault(CloseCode::Unsupported, "frames are text, not binary")
            }
            Some(Ok(Message::Close(Some(close)))) => {
                Err(End::Closed(close.code, close.reason.to_string()))
            }
            Some(Ok(Message::Close(None))) => Err(End::Closed(CloseCode::Normal, String::new())),
            Some(Ok(_)) => Ok(None),
            Some(Err(Bad::Capacity(_))) => {
                fault(CloseCode::Size, "the frame is over the limit packet-bytes")
            }
            Some(Err(Bad::Io(error))) if error.kind() == io::ErrorKind::QuotaExceeded => fault(
                CloseCode::Size,
                &format!("at most {STRANGER_BYTES} bytes may come before the join"),
            ),
            Some(Err(Bad::Utf8(_))) => fault(CloseCode::Invalid, "the frame is not UTF-8"),
            Some(Err(Bad::Protocol(error)))
                if error != ProtocolError::ResetWithoutClosingHandshake =>
            {
                fault(CloseCode::Protocol, &error.to_string())
            }
            Some(Err(error)) => Err(End::Broken(error.to_string())),
            None => Err(End::Broken("it has ended".into())),
        }
    }

    pub(crate) async fn writer(&self) -> Writer<'_> {
        Writer {
            socket: self,
            _turn: self.0.writing.lock().await,
        }
    }

    pub(crate) async fn write(&self, text: String) -> Result<(), Error> {
        self.writer().await.write(text).await
    }

    /// Begins to close. Frames that are on their way can still be read.
    pub(crate) async fn close(&self, code: CloseCode, reason: &str) {
        // A close frame holds 123 bytes of reason.
        let reason = reason[..reason.floor_char_boundary(123)].into();
        _ = self
            .writer()
            .await
            .send(Message::Close(Some(CloseFrame { code, reason })))
            .await;
    }

    /// Has the last word, and waits a little for the other side to take it. Dropping a socket with
    /// unread input resets it, and the reason would be lost.
    pub(crate) async fn finish(&self, last_frames: Vec<String>, end: &End) {
        let finish = async {
            for frame in last_frames {
                _ = self.write(frame).await;
            }
            match end {
                End::Broken(_) => return Ok(()),
                End::Fault(code, reason) => self.close(*code, reason).await,
                End::Closed(..) => _ = self.writer().await.flush().await,
            }
            self.set_joined(true);
            poll_fn(|cx| Pin::new(self.0.stream.lock().get_mut()).poll_shutdown(cx)).await?;
            let mut scrap = vec![0; 4096];
            loop {
                let mut buffer = ReadBuf::new(&mut scrap);
                poll_fn(|cx| Pin::new(self.0.stream.lock().get_mut()).poll_read(cx, &mut buffer))
                    .await?;
                if buffer.filled().is_empty() {
                    return io::Result::Ok(());
                }
            }
        };
        _ = tokio::time::timeout(LINGER, finish).await;
    }
}

impl Writer<'_> {
    pub(crate) async fn write(&mut self, text: String) -> Result<(), Error> {
        self.send(Message::Text(text.into())).await
    }

    async fn send(&mut self, message: Message) -> Result<(), Error> {
        let stream = &self.socket.0.stream;
        let broken = |error: &tungstenite::Error| End::Broken(error.to_string()).error();
        poll_fn(|cx| stream.lock().poll_ready_unpin(cx))
            .await
            .map_err(|error| broken(&error))?;
        let started = stream.lock().start_send_unpin(message);
        started.map_err(|error| match error {
            tungstenite::Error::AlreadyClosed
            | tungstenite::Error::WriteBufferFull(_)
            | tungstenite::Error::Protocol(ProtocolError::SendAfterClosing) => broken(&error),
            _ => broken(&error).possibly_delivered(),
        })?;
        self.flush()
            .await
            .map_err(|error| broken(&error).possibly_delivered())
    }

    async fn flush(&mut self) -> Result<(), tungstenite::Error> {
        poll_fn(|cx| self.socket.0.stream.lock().poll_flush_unpin(cx)).await
    }
}
