//! How a connection ends. What was acknowledged to its senders is written before DISCONNECTING.

use std::time::Duration;

use amorphos_bridge::Ending;
use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep_until};

use super::connection::{Connection, End, FULL, call, next_push};
use crate::codec::{Command, Frame, header};
use crate::service::{DISCONNECT, Disconnect};

impl Connection {
    /// Ends a session that has just opened, since the listener has filled up meanwhile.
    pub(super) async fn refuse_as_full(&mut self, token: String) -> Result<(), End> {
        _ = call(&self.context, DISCONNECT, &Disconnect::abrupt(token)).await;
        self.refuse(503, None, FULL).await?;
        Err(End::ByServer)
    }

    /// Gives what is in flight `grace` to arrive, and has the server side end the session.
    async fn await_responses(&mut self, token: &str, grace: Duration) -> Result<(), End> {
        self.context.touch();
        let deadline = Instant::now() + grace;
        while self
            .session
            .as_ref()
            .is_some_and(|session| session.in_flight > 0)
        {
            tokio::select! {
                push = next_push(&mut self.session) => self.pass_on(push?).await?,
                () = sleep_until(deadline) => break,
                ending = self.context.ending() => match ending {
                    Ending::Idle => self.context.touch(),
                    _ => break,
                },
            }
        }
        let disconnect = call(&self.context, DISCONNECT, &Disconnect::new(token));
        self.passing_pushes_on(disconnect).await.map(drop)
    }

    pub(super) async fn finish(mut self, mut end: End, grace: Duration) {
        let Some(token) = self.session.as_ref().map(|session| session.token.clone()) else {
            return self.frames.source.close().await;
        };
        if let End::Asked = end {
            end = self
                .await_responses(&token, grace)
                .await
                .err()
                .unwrap_or(End::Asked);
        }
        if let End::ByServer = end {
            // What is queued was acknowledged to its senders.
            end = self
                .passing_pushes_on(async {})
                .await
                .err()
                .unwrap_or(End::ByServer);
        }
        let native_id = self.session.take().map(|session| session.native_id);
        let disconnecting =
            Frame::new(Command::Disconnecting).with_some(header::SESSION_ID, native_id);
        let abrupt = Disconnect::abrupt(token);
        let disconnect =
            (!matches!(end, End::Asked)).then(|| call(&self.context, DISCONNECT, &abrupt));
        let closing = async {
            if let End::Asked | End::ByServer = end {
                _ = self.write_frame(&disconnecting).await;
            }
            if !matches!(end, End::Broken) {
                self.frames.source.close().await;
            }
        };
        tokio::join!(closing, OptionFuture::from(disconnect));
    }
}
