//! A WebSocket that one task reads while others write.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_host::{Error, ErrorKind, Limits};
use futures_util::{FutureExt, SinkExt, StreamExt};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role as Side, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Message, Utf8Bytes};

use crate::transport::{STRANGER_BYTES, Transport};

const READ_BUFFER: usize = 16 << 10;
/// How long after the last large message the buffers that grew for it are given back.
const QUIET: Duration = Duration::from_secs(1);
/// Room in a frame for what stands around the packet.
const FRAMING_BYTES: usize = 2 << 10;
const LINGER: Duration = Duration::from_millis(800);

fn config(limits: &Limits) -> WebSocketConfig {
    let most = Some(limits.packet.packet_bytes.saturating_add(FRAMING_BYTES));
    // Room for any one frame of ours. Unbounded, it would fill with pongs for a peer that never reads.
    let unwritten = limits.packet.packet_bytes.max(1 << 20).saturating_mul(3);
    WebSocketConfig::default()
        .max_write_buffer_size(unwritten)
        .read_buffer_size(READ_BUFFER)
        .write_buffer_size(0)
        .max_frame_size(most)
        .max_message_size(most)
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
    side: Side,
    /// The turn to write. It holds whether we have begun to close.
    writing: tokio::sync::Mutex<bool>,
    /// When to shrink the buffers, if a message has made them grow.
    shrink_at: Mutex<Option<Instant>>,
}

/// The turn to write.
pub(crate) struct Writer<'a> {
    socket: &'a Socket,
    is_closing: tokio::sync::MutexGuard<'a, bool>,
}

impl Socket {
    /// Takes over a connection that has just been upgraded.
    pub(crate) async fn new(
        io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        side: Side,
        limits: &Limits,
    ) -> Self {
        let stream =
            WebSocketStream::from_raw_socket(Transport::new(io), side, Some(config(limits))).await;
        Self(Arc::new(Shared {
            stream: Mutex::new(stream),
            side,
            writing: Default::default(),
            shrink_at: Mutex::default(),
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

    fn note_size(&self, message: &Message) {
        if message.len() > READ_BUFFER {
            *self.0.shrink_at.lock() = Some(Instant::now() + QUIET);
        }
    }

    /// The library never shrinks its buffers, so this starts it afresh on the same transport, if
    /// they hold nothing. A read must just have had to wait, so that they hold no whole message.
    fn shrink_buffers(&self) -> Option<()> {
        let _turn = self
            .0
            .writing
            .try_lock()
            .ok()
            .filter(|is_closing| !**is_closing)?;
        let mut stream = self.0.stream.lock();
        stream.flush().now_or_never()?.ok()?;
        if !stream.get_ref().framing.is_between_messages() {
            return None;
        }
        let transport = std::mem::replace(stream.get_mut(), Transport::new(tokio::io::empty()));
        let fresh =
            WebSocketStream::from_raw_socket(transport, self.0.side, Some(*stream.get_config()));
        *stream = fresh
            .now_or_never()
            .expect("there is no handshake to wait for");
        *self.0.shrink_at.lock() = None;
        Some(())
    }

    async fn next_message(&self) -> Option<Result<Message, tungstenite::Error>> {
        let next = || poll_fn(|cx| self.0.stream.lock().poll_next_unpin(cx));
        loop {
            let Some(at) = *self.0.shrink_at.lock() else {
                return next().await;
            };
            if let Ok(message) = timeout_at(at, next()).await {
                return message;
            }
            if self.shrink_buffers().is_none() {
                *self.0.shrink_at.lock() = Some(Instant::now() + QUIET);
            }
        }
    }

    /// The next text message, or `None` for a ping or pong.
    pub(crate) async fn read(&self) -> Result<Option<Utf8Bytes>, End> {
        use tungstenite::Error as Bad;
        let fault = |code, reason: &str| Err(End::Fault(code, reason.to_owned()));
        let message = self.next_message().await;
        if let Some(Ok(message)) = &message {
            self.note_size(message);
        }
        match message {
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
            is_closing: self.0.writing.lock().await,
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
        *self.is_closing |= message.is_close();
        self.socket.note_size(&message);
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

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, DuplexStream};
    use tokio_tungstenite::tungstenite::Bytes;

    use super::*;

    const LARGE: usize = 100_000;

    async fn client() -> (Socket, DuplexStream) {
        let (near, far) = tokio::io::duplex(4 * LARGE);
        let socket = Socket::new(near, Side::Client, &Limits::default()).await;
        socket.set_joined(true);
        (socket, far)
    }

    fn large_frame() -> Vec<u8> {
        [
            &[0x81, 127][..],
            &(LARGE as u64).to_be_bytes(),
            &[b'x'; LARGE],
        ]
        .concat()
    }

    async fn next(socket: &Socket) -> Option<Utf8Bytes> {
        let read = async {
            loop {
                match socket.read().await {
                    Ok(Some(text)) => return text,
                    Ok(None) => {}
                    Err(end) => panic!("{}", end.error()),
                }
            }
        };
        tokio::time::timeout(10 * QUIET, read).await.ok()
    }

    #[tokio::test(start_paused = true)]
    async fn a_quiet_socket_lets_go_of_a_large_buffer() {
        let (socket, mut far) = client().await;
        far.write_all(&large_frame()).await.unwrap();
        // A message shares the buffer that it was read into.
        let message = Bytes::from(next(&socket).await.unwrap());
        assert!(!message.is_unique());
        assert_eq!(next(&socket).await, None);
        assert!(message.is_unique());
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_at_any_byte_loses_nothing() {
        // "hello" in two frames, with a ping between them.
        let slow = b"\x01\x03hel\x89\x00\x80\x02lo";
        for pause in 0..slow.len() {
            let (socket, mut far) = client().await;
            let first = [&large_frame(), &slow[..pause]].concat();
            far.write_all(&first).await.unwrap();
            assert_eq!(next(&socket).await.unwrap().len(), LARGE);
            assert_eq!(next(&socket).await, None);
            far.write_all(&slow[pause..]).await.unwrap();
            assert_eq!(next(&socket).await.unwrap(), "hello");
        }
    }
}
