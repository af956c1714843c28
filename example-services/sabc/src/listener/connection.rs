//! One native connection's state, and how it is written to. Pushes keep flowing while a call is
//! awaited.

use std::future::pending;

use amorphos::{Action, Failure};
use amorphos_bridge::ClientContext;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::inboxes::{Inbox, Inboxes};
use super::transport::Transport;
use crate::Message;
use crate::codec::{Delimiter, Frame};
use crate::frames::Frames;
use crate::service::{Push, failures};

pub(super) const FULL: &str = "the limit on connections is reached";

pub(super) struct Session {
    pub(super) token: String,
    /// The `session-id`. It is good on this connection alone, so it need not be secret.
    pub(super) native_id: String,
    pub(super) expires: Instant,
    pub(super) inbox: Inbox,
    /// Messages whose responses are still to be pushed.
    pub(super) in_flight: usize,
}

pub(super) struct Connection {
    pub(super) frames: Frames<Transport>,
    pub(super) context: ClientContext,
    pub(super) inboxes: Inboxes,
    pub(super) session: Option<Session>,
}

/// Why a connection ends.
pub(super) enum End {
    /// The client sent DISCONNECT, or has nothing more to send.
    Asked,
    /// The client sent DISCONNECTING.
    Left,
    /// The server side ends it.
    ByServer,
    /// The client cannot be written to, or has left too much unread.
    Broken,
}

/// The frame of `message`. An ERROR whose words hold the delimiter goes without them.
pub(super) fn encode(message: &Message, session: Option<&str>, delimiter: &Delimiter) -> Vec<u8> {
    let bare = |ref_msg_id: Option<&str>| {
        let code = message
            .error_code
            .as_ref()
            .and_then(|code| code.parse().ok());
        Message::error(code.unwrap_or(502), ref_msg_id, "")
    };
    let encode = |message: &Message| message.to_frame(session).encode(delimiter);
    encode(message)
        .or_else(|_| encode(&bare(message.ref_msg_id.as_deref())))
        .or_else(|_| encode(&bare(None)))
        .unwrap_or_default()
}

pub(super) async fn next_push(session: &mut Option<Session>) -> Result<Push, End> {
    match session {
        Some(session) => session.inbox.pushes.next().await.ok_or(End::Broken),
        None => pending().await,
    }
}

pub(super) fn call<Q: Serialize, A: DeserializeOwned + 'static>(
    context: &ClientContext,
    action: Action<Q, A>,
    request: &Q,
) -> impl Future<Output = Result<A, Failure>> + use<Q, A> {
    let home = context.home().clone();
    let call = context.host().call(action.at(&home), request).into_future();
    async move { call.await.map_err(|error| failures::of_call(&home, error)) }
}

impl Connection {
    pub(super) fn count(&mut self, change: impl FnOnce(usize) -> usize) {
        if let Some(session) = &mut self.session {
            session.in_flight = change(session.in_flight);
        }
    }

    /// Awaits `work`. Whatever was pushed before it ended is written first.
    pub(super) async fn passing_pushes_on<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, End> {
        tokio::pin!(work);
        loop {
            tokio::select! {
                biased;
                push = next_push(&mut self.session) => self.pass_on(push?).await?,
                outcome = &mut work => return Ok(outcome),
            }
        }
    }

    pub(super) async fn pass_on(&mut self, push: Push) -> Result<(), End> {
        self.context.touch();
        if let Some(message) = &push.message {
            self.respond(message).await?;
        }
        if push.disconnecting {
            Err(End::ByServer)
        } else {
            Ok(())
        }
    }

    /// Writes what the server side has for the client.
    pub(super) async fn respond(&mut self, message: &Message) -> Result<(), End> {
        let answered = usize::from(message.ref_msg_id.is_some());
        self.count(|in_flight| in_flight.saturating_sub(answered));
        self.send(message).await
    }

    pub(super) async fn refuse(
        &mut self,
        code: u16,
        msg_id: Option<&str>,
        reason: &str,
    ) -> Result<(), End> {
        self.send(&Message::error(code, msg_id, reason)).await
    }

    pub(super) async fn send(&mut self, message: &Message) -> Result<(), End> {
        let session = self
            .session
            .as_ref()
            .map(|session| session.native_id.as_str());
        self.write(encode(message, session, self.frames.decoder.delimiter()))
            .await
    }

    pub(super) async fn write_frame(&mut self, frame: &Frame) -> Result<(), End> {
        let bytes = frame.encode(self.frames.decoder.delimiter());
        self.write(bytes.map_err(|_| End::Broken)?).await
    }

    pub(super) async fn write(&mut self, frame: Vec<u8>) -> Result<(), End> {
        let overflowed = async {
            match &self.session {
                Some(session) => session.inbox.pushes.overflowed().await,
                None => pending().await,
            }
        };
        tokio::select! {
            () = overflowed => Err(End::Broken),
            sent = self.frames.source.send(frame) => sent.then_some(()).ok_or(End::Broken),
        }
    }
}
