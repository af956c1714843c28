//! The listeners for native clients. They reach the engine only through the service.

mod closing;
mod connection;
mod conversation;
mod inboxes;
mod transport;

use amorphos::StartError;
use amorphos_bridge::{ClientContext, Listeners, Stream};

use crate::codec::{Decoder, Delimiter};
use crate::frames::Frames;
use crate::{Message, Settings};
use connection::FULL;
use conversation::converse;
pub(crate) use inboxes::Inboxes;
use transport::Transport;

pub(crate) fn serve(
    listeners: &Listeners,
    settings: &Settings,
    inboxes: Inboxes,
) -> Result<(), StartError> {
    let (delimiter, limits) = (settings.listener_delimiter(), settings.frame_limits());
    let write_timeout = settings.options.limits.write_timeout;
    let grace = settings.disconnect_timeout;
    let over = |websocket: bool| {
        let (delimiter, inboxes) = (delimiter.clone(), inboxes.clone());
        move |stream: Stream, context: ClientContext| {
            let (decoder, inboxes) = (Decoder::new(delimiter.clone(), limits), inboxes.clone());
            async move {
                let transport = match websocket {
                    false => Some(Transport::tcp(stream)),
                    true => {
                        let upgrade =
                            Transport::websocket(stream, limits.message_bytes, write_timeout);
                        context.wait(upgrade).await.ok().flatten()
                    }
                };
                if let Some(transport) = transport {
                    converse(Frames::new(transport, decoder), context, inboxes, grace).await;
                }
            }
        }
    };
    let standard = Delimiter::utf8();
    let full = Message::error(503, None, FULL);
    let refusal = connection::encode(&full, None, delimiter.as_ref().unwrap_or(&standard));
    listeners.serve(settings.options.listen, refusal, over(false))?;
    let refusal = format!(
        "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{FULL}",
        FULL.len()
    );
    listeners.serve(settings.websocket_listen, refusal, over(true))
}
