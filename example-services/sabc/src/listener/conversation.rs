//! What a native client's frames do, from CONNECT on. The next is read only once the last is
//! answered, which keeps messages in order.

use std::future::pending;
use std::time::{Duration, SystemTime};

use amorphos_bridge::{ClientContext, Ending};
use tokio::time::{Instant, sleep_until};

use super::connection::{Connection, End, Session, call, next_push};
use super::inboxes::Inboxes;
use super::transport::Transport;
use crate::Message;
use crate::codec::{Command, Frame, header};
use crate::frames::Frames;
use crate::service::failures::NO_SUCH_SESSION;
use crate::service::{CONNECT, Connect, MESSAGE, Submission};

/// As long as the sABC text's own, since it counts towards every message's size.
const NATIVE_ID_CHARS: usize = 22;
const LONGEST_SESSION: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) async fn converse(
    frames: Frames<Transport>,
    context: ClientContext,
    inboxes: Inboxes,
    grace: Duration,
) {
    let mut connection = Connection {
        frames,
        context,
        inboxes,
        session: None,
    };
    let end = loop {
        if let Err(end) = connection.step().await {
            break end;
        }
    };
    connection.finish(end, grace).await;
}

impl Connection {
    async fn step(&mut self) -> Result<(), End> {
        let expires = self.session.as_ref().map(|session| session.expires);
        let expiry = async {
            match expires {
                Some(expires) => sleep_until(expires).await,
                None => pending().await,
            }
        };
        tokio::select! {
            ending = self.context.ending() => match ending {
                // sABC has no ping, and CONNECTED has promised the session until its expiry.
                Ending::Idle if expires.is_some() => {
                    self.context.touch();
                    Ok(())
                }
                Ending::NoLogin => {
                    self.refuse(408, None, "no CONNECT succeeded within the limit login-timeout").await?;
                    Err(End::ByServer)
                }
                _ => Err(End::ByServer),
            },
            () = expiry => Err(End::ByServer),
            push = next_push(&mut self.session) => self.pass_on(push?).await,
            read = self.frames.next() => match read.ok_or(End::Asked)? {
                Ok(frame) => self.take(frame).await,
                Err(fault) => self.refuse(fault.code, fault.msg_id.as_deref(), &fault.reason).await,
            },
        }
    }

    async fn take(&mut self, frame: Frame) -> Result<(), End> {
        self.context.touch();
        let token = self.session.as_ref().map(|session| session.token.clone());
        match (frame.command, token) {
            (Command::Connect, None) => self.connect(&frame).await,
            (Command::Connect, Some(_)) => {
                self.refuse(409, None, "this connection already has a session")
                    .await
            }
            (Command::Connected, _) => {
                self.refuse(405, None, "only a server sends CONNECTED")
                    .await
            }
            // Answering an ERROR with one could go on for ever.
            (Command::Error, None) => Ok(()),
            (_, None) => {
                self.refuse(
                    403,
                    frame.header(header::MSG_ID),
                    "there is no session yet; send CONNECT",
                )
                .await
            }
            (Command::Disconnect, Some(_)) => Err(End::Asked),
            (Command::Disconnecting, Some(_)) => Err(End::Left),
            (Command::Message | Command::Error, Some(token)) => {
                self.submit(Submission::new(token, Message::from_frame(frame)))
                    .await
            }
        }
    }

    async fn connect(&mut self, frame: &Frame) -> Result<(), End> {
        let client_id = frame.header(header::CLIENT_ID).unwrap_or_default();
        let login = Connect::new(client_id, frame.header(header::CLIENT_PASSCODE));
        let inboxes = self.inboxes.clone();
        let expected = inboxes.expect_login();
        let connected = match call(&self.context, CONNECT, &login).await {
            Ok(connected) => connected,
            Err(failure) => {
                drop(expected);
                return self.send(&Message::refusal(&failure, None)).await;
            }
        };
        if !self.context.admit() {
            drop(expected);
            return self.refuse_as_full(connected.session).await;
        }
        let inbox = inboxes.open(
            &connected.session_id,
            self.frames.decoder.delimiter().clone(),
        );
        drop(expected);
        let lifetime = Duration::from_millis(connected.expires_in_ms).min(LONGEST_SESSION);
        let native_id: String = std::iter::repeat_with(fastrand::alphanumeric)
            .take(NATIVE_ID_CHARS)
            .collect();
        let frame = Frame::new(Command::Connected)
            .with(header::SESSION_ID, &native_id)
            .with(
                header::SESSION_EXPIRY,
                httpdate::fmt_http_date(SystemTime::now() + lifetime),
            );
        self.frames.decoder.bind(&native_id);
        self.session = Some(Session {
            token: connected.session,
            native_id,
            expires: Instant::now() + lifetime,
            inbox,
            in_flight: 0,
        });
        self.write_frame(&frame).await
    }

    /// Waits for the answer before anything more is read, which is what keeps messages in order.
    async fn submit(&mut self, submission: Submission) -> Result<(), End> {
        let message = &submission.message;
        let awaits = usize::from(message.awaits().is_some());
        self.count(|in_flight| in_flight + awaits);
        match self
            .passing_pushes_on(call(&self.context, MESSAGE, &submission))
            .await?
        {
            Ok(accepted) => match accepted.response {
                Some(response) => self.respond(&response).await,
                None => Ok(()),
            },
            Err(failure) => {
                self.count(|in_flight| in_flight.saturating_sub(awaits));
                let about = message.msg_id.as_deref().filter(|_| message.is_original());
                if message.error_code.is_none() {
                    self.send(&Message::refusal(&failure, about)).await?;
                }
                match failure.code() {
                    NO_SUCH_SESSION => Err(End::ByServer),
                    _ => Ok(()),
                }
            }
        }
    }
}
