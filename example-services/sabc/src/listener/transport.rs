//! TCP and WebSocket, made to look alike. A WebSocket message is exactly one frame.

use std::time::Duration;

use amorphos_bridge::{Reader, Stream, Writer};
use futures_util::{SinkExt, StreamExt};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_async_with_config};

use crate::codec::{Decoder, Fault};
use crate::frames::Source;

/// A WebSocket message is held whole before it can be cut, so it has a bound of its own: four times
/// `max-message-size`, and at least this.
const FEWEST_WEBSOCKET_BYTES: usize = 256 << 10;
const BUFFER_BYTES: usize = 4096;
const LINGER: Duration = Duration::from_secs(1);

pub(super) enum Transport {
    Tcp(Reader, Writer),
    WebSocket {
        socket: Box<WebSocketStream<Stream>>,
        write_timeout: Duration,
        /// Whether the client's first message was binary, as ours then are.
        binary: Option<bool>,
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
            socket: Box::new(accept_async_with_config(stream, Some(config)).await.ok()?),
            write_timeout,
            binary: None,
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
        let (socket, binary) = match self {
            Self::Tcp(reader, _) => return reader.fill(decoder).await,
            Self::WebSocket { socket, binary, .. } => (socket, binary),
        };
        match socket.next().await.ok_or(None)? {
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
