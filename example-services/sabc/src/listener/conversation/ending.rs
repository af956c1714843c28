//! How a conversation ends.

use std::time::Duration;

use amorphos_bridge::Ending;
use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep_until};

use super::{Conversation, call, next_push};
use crate::codec::{Command, Frame, header};
use crate::listener::FULL;
use crate::service::{DISCONNECT, Disconnect};

/// Why a conversation is over.
pub(super) enum End {
    /// The client sent DISCONNECT, or has nothing more to send.
    Asked,
    /// The client sent DISCONNECTING.
    Left,
    /// The server side ends it.
    Dismissed,
    /// The client cannot be written to, or has left too much unread.
    Broken,
}

impl Conversation {
    /// Ends a session that has just opened, since the listener has filled up meanwhile.
    pub(super) async fn turn_away(&mut self, token: String) -> Result<(), End> {
        _ = call(&self.visit, DISCONNECT, &Disconnect::abrupt(token)).await;
        self.refuse(503, None, FULL).await?;
        Err(End::Dismissed)
    }

    /// Gives what is in flight `grace` to arrive, and has the server side end the session.
    async fn wind_down(&mut self, token: &str, grace: Duration) -> Result<(), End> {
        self.visit.touch();
        let deadline = Instant::now() + grace;
        while self
            .session
            .as_ref()
            .is_some_and(|session| session.in_flight > 0)
        {
            tokio::select! {
                push = next_push(&mut self.session) => self.pass_on(push?).await?,
                () = sleep_until(deadline) => break,
                ending = self.visit.ending() => match ending {
                    Ending::Idle => self.visit.touch(),
                    _ => break,
                },
            }
        }
        let disconnect = call(&self.visit, DISCONNECT, &Disconnect::new(token));
        self.passing_pushes_on(disconnect).await.map(drop)
    }

    pub(super) async fn finish(mut self, mut end: End, grace: Duration) {
        let Some(token) = self.session.as_ref().map(|session| session.token.clone()) else {
            return self.frames.source.close().await;
        };
        if let End::Asked = end {
            end = self
                .wind_down(&token, grace)
                .await
                .err()
                .unwrap_or(End::Asked);
        }
        if let End::Dismissed = end {
            // What is queued was acknowledged to its senders.
            end = self
                .passing_pushes_on(async {})
                .await
                .err()
                .unwrap_or(End::Dismissed);
        }
        let native_id = self.session.take().map(|session| session.native_id);
        let farewell = Frame::new(Command::Disconnecting).with_some(header::SESSION_ID, native_id);
        let abrupt = Disconnect::abrupt(token);
        let disconnect =
            (!matches!(end, End::Asked)).then(|| call(&self.visit, DISCONNECT, &abrupt));
        let closing = async {
            if let End::Asked | End::Dismissed = end {
                _ = self.write_frame(&farewell).await;
            }
            if !matches!(end, End::Broken) {
                self.frames.source.close().await;
            }
        };
        tokio::join!(closing, OptionFuture::from(disconnect));
    }
}
