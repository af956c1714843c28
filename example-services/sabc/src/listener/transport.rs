//! TCP and WebSocket, made to look alike. A WebSocket message is exactly one frame.

use std::time::Duration;

use amorphos_bridge::{Reader, Stream, Writer};
use futures_util::{SinkExt, StreamExt};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_tungstenite::tungstenite::handshake::server::{
    Callback, ErrorResponse, Request, Response,
};
use tokio_tungstenite::tungstenite::http::header::SEC_WEBSOCKET_PROTOCOL;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_hdr_async_with_config};

use crate::codec::{Decoder, Fault};
use crate::frames::Source;

/// A WebSocket message is held whole before it can be cut, so it has a bound of its own: four times
/// `max-message-size`, and at least this.
const FEWEST_WEBSOCKET_BYTES: usize = 256 << 10;
const BUFFER_BYTES: usize = 4096;
const LINGER: Duration = Duration::from_secs(1);
/// A browser cannot ping, and proxies close a WebSocket that is silent for 30 or 60 s.
const PING_EVERY: Duration = Duration::from_secs(20);

/// Chooses `sabc` if the client offers it. A browser gives up on a server that chooses none.
struct Subprotocol;

impl Callback for Subprotocol {
    fn on_request(
        self,
        request: &Request,
        mut response: Response,
    ) -> Result<Response, ErrorResponse> {
        let lists = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter();
        let offered = lists.flat_map(|list| list.to_str().unwrap_or_default().split(','));
        let ours = offered
            .map(str::trim)
            .find(|name| name.eq_ignore_ascii_case("sabc"));
        if let Some(Ok(name)) = ours.map(str::parse) {
            response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, name);
        }
        Ok(response)
    }
}

pub(super) enum Transport {
    Tcp(Reader, Writer),
    WebSocket {
        socket: Box<WebSocketStream<Stream>>,
        write_timeout: Duration,
        /// Whether the client's first message was binary, as ours then are.
        binary: Option<bool>,
        next_ping: Instant,
    },
}

impl Transport {
    pub(super) fn tcp(stream: Stream) -> Self {
        let (reader, writer) = stream.split();
        Self::Tcp(reader, writer)
    }

    pub(super) async fn websocket(
        stream: Stream,
        message_bytes: usize,
        write_timeout: Duration,
    ) -> Option<Self> {
        let most = (4 * message_bytes).max(FEWEST_WEBSOCKET_BYTES);
        let config = WebSocketConfig::default()
            .read_buffer_size(BUFFER_BYTES)
            .write_buffer_size(0)
            // Bounds the pongs for a client that pings and never reads.
            .max_write_buffer_size(4 * most)
            .max_frame_size(Some(most))
            .max_message_size(Some(most));
        Some(Self::WebSocket {
            socket: Box::new(
                accept_hdr_async_with_config(stream, Subprotocol, Some(config))
                    .await
                    .ok()?,
            ),
            write_timeout,
            binary: None,
            next_ping: Instant::now() + PING_EVERY,
        })
    }

    /// Writes one frame, and says whether the connection is still good.
    pub(super) async fn send(&mut self, frame: Vec<u8>) -> bool {
        match self {
            Self::Tcp(_, writer) => writer.send(frame).await.is_ok(),
            Self::WebSocket {
                socket,
                write_timeout,
                binary,
                ..
            } => {
                let message = match (String::from_utf8(frame), binary) {
                    (Ok(text), Some(true)) => Message::binary(text),
                    (Ok(text), _) => Message::text(text),
                    (Err(error), _) => Message::binary(error.into_bytes()),
                };
                matches!(
                    timeout(*write_timeout, socket.send(message)).await,
                    Ok(Ok(()))
                )
            }
        }
    }

    pub(super) async fn close(self) {
        let (reader, writer) = match self {
            Self::Tcp(reader, writer) => (reader, writer),
            Self::WebSocket { mut socket, .. } => {
                _ = timeout(LINGER, SinkExt::close(&mut socket)).await;
                socket.into_inner().split()
            }
        };
        writer.close(reader).await;
    }
}

impl Source for Transport {
    async fn fill(&mut self, decoder: &mut Decoder) -> Result<(), Option<Fault>> {
        let (socket, binary, next_ping, write_timeout) = match self {
            Self::Tcp(reader, _) => return reader.fill(decoder).await,
            Self::WebSocket {
                socket,
                binary,
                next_ping,
                write_timeout,
            } => (socket, binary, next_ping, *write_timeout),
        };
        let read = tokio::select! {
            read = socket.next() => read,
            () = sleep_until(*next_ping) => {
                *next_ping = Instant::now() + PING_EVERY;
                let ping = timeout(write_timeout, socket.send(Message::Ping(Default::default())));
                return matches!(ping.await, Ok(Ok(()))).then_some(()).ok_or(None);
            }
        };
        match read.ok_or(None)? {
            Ok(message @ (Message::Text(_) | Message::Binary(_))) => {
                binary.get_or_insert(message.is_binary());
                decoder.feed_frame(&message.into_data());
                Ok(())
            }
            Ok(Message::Close(_)) => Err(None),
            Ok(_) => Ok(()),
            Err(Error::Capacity(error)) => Err(Some(Fault::new(
                413,
                format!("the WebSocket message is past its limit: {error}"),
            ))),
            Err(Error::Utf8(_)) => Err(Some(Fault::malformed(
                "a WebSocket text message is not UTF-8; send the delimiter byte B6 in binary ones",
            ))),
            Err(_) => Err(None),
        }
    }
}
