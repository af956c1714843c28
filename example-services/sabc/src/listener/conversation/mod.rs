//! One native connection, from CONNECT to its end.

mod ending;

use std::future::pending;
use std::time::{Duration, SystemTime};

use amorphos::{Action, Failure};
use amorphos_bridge::{Ending, Visit};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep_until};

use super::inboxes::{Inbox, Inboxes};
use super::transport::Transport;
use crate::Message;
use crate::codec::{Command, Delimiter, Frame, header};
use crate::frames::Frames;
use crate::service::failures::{self, NO_SUCH_SESSION};
use crate::service::{CONNECT, Connect, MESSAGE, Push, Submission};
use ending::End;

/// As long as the sABC text's own, since it counts towards every message's size.
const NATIVE_ID_CHARS: usize = 22;
const LONGEST_SESSION: Duration = Duration::from_secs(365 * 24 * 3600);

struct Session {
    token: String,
    /// The `session-id`. It is good on this connection alone, so it need not be secret.
    native_id: String,
    expires: Instant,
    inbox: Inbox,
    /// Messages whose responses are still to be pushed.
    in_flight: usize,
}

struct Conversation {
    frames: Frames<Transport>,
    visit: Visit,
    inboxes: Inboxes,
    session: Option<Session>,
}

pub(super) async fn converse(
    frames: Frames<Transport>,
    visit: Visit,
    inboxes: Inboxes,
    grace: Duration,
) {
    let mut conversation = Conversation {
        frames,
        visit,
        inboxes,
        session: None,
    };
    let end = loop {
        if let Err(end) = conversation.step().await {
            break end;
        }
    };
    conversation.finish(end, grace).await;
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

async fn next_push(session: &mut Option<Session>) -> Result<Push, End> {
    match session {
        Some(session) => session.inbox.pushes.next().await.ok_or(End::Broken),
        None => pending().await,
    }
}

fn call<Q: Serialize, A: DeserializeOwned + 'static>(
    visit: &Visit,
    action: Action<Q, A>,
    request: &Q,
) -> impl Future<Output = Result<A, Failure>> + use<Q, A> {
    let home = visit.home().clone();
    let call = visit.host().call(action.at(&home), request).into_future();
    async move { call.await.map_err(|error| failures::of_call(&home, error)) }
}

impl Conversation {
    async fn step(&mut self) -> Result<(), End> {
        let expires = self.session.as_ref().map(|session| session.expires);
        let expiry = async {
            match expires {
                Some(expires) => sleep_until(expires).await,
                None => pending().await,
            }
        };
        tokio::select! {
            ending = self.visit.ending() => match ending {
                // sABC has no ping, and CONNECTED has promised the session until its expiry.
                Ending::Idle if expires.is_some() => {
                    self.visit.touch();
                    Ok(())
                }
                Ending::NoLogin => {
                    self.refuse(408, None, "no CONNECT succeeded within the limit login-timeout").await?;
                    Err(End::Dismissed)
                }
                _ => Err(End::Dismissed),
            },
            () = expiry => Err(End::Dismissed),
            push = next_push(&mut self.session) => self.pass_on(push?).await,
            read = self.frames.next() => match read.ok_or(End::Asked)? {
                Ok(frame) => self.take(frame).await,
                Err(fault) => self.refuse(fault.code, fault.msg_id.as_deref(), &fault.reason).await,
            },
        }
    }

    async fn take(&mut self, frame: Frame) -> Result<(), End> {
        self.visit.touch();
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
        let connected = match call(&self.visit, CONNECT, &login).await {
            Ok(connected) => connected,
            Err(failure) => {
                drop(expected);
                return self.send(&Message::refusal(&failure, None)).await;
            }
        };
        if !self.visit.admit() {
            drop(expected);
            return self.turn_away(connected.session).await;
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
        let welcome = Frame::new(Command::Connected)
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
        self.write_frame(&welcome).await
    }

    /// Waits for the answer before anything more is read, which is what keeps messages in order.
    async fn submit(&mut self, submission: Submission) -> Result<(), End> {
        let message = &submission.message;
        let awaits = usize::from(message.awaits().is_some());
        self.count(|in_flight| in_flight + awaits);
        match self
            .passing_pushes_on(call(&self.visit, MESSAGE, &submission))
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
                    NO_SUCH_SESSION => Err(End::Dismissed),
                    _ => Ok(()),
                }
            }
        }
    }

    fn count(&mut self, change: impl FnOnce(usize) -> usize) {
        if let Some(session) = &mut self.session {
            session.in_flight = change(session.in_flight);
        }
    }

    /// Awaits `work`. Whatever was pushed before it ended is written first.
    async fn passing_pushes_on<T>(&mut self, work: impl Future<Output = T>) -> Result<T, End> {
        tokio::pin!(work);
        loop {
            tokio::select! {
                biased;
                push = next_push(&mut self.session) => self.pass_on(push?).await?,
                outcome = &mut work => return Ok(outcome),
            }
        }
    }

    async fn pass_on(&mut self, push: Push) -> Result<(), End> {
        self.visit.touch();
        if let Some(message) = &push.message {
            self.respond(message).await?;
        }
        if push.disconnecting {
            Err(End::Dismissed)
        } else {
            Ok(())
        }
    }

    /// Writes what the server side has for the client.
    async fn respond(&mut self, message: &Message) -> Result<(), End> {
        let answered = usize::from(message.ref_msg_id.is_some());
        self.count(|in_flight| in_flight.saturating_sub(answered));
        self.send(message).await
    }

    async fn refuse(&mut self, code: u16, msg_id: Option<&str>, reason: &str) -> Result<(), End> {
        self.send(&Message::error(code, msg_id, reason)).await
    }

    async fn send(&mut self, message: &Message) -> Result<(), End> {
        let session = self
            .session
            .as_ref()
            .map(|session| session.native_id.as_str());
        self.write(encode(message, session, self.frames.decoder.delimiter()))
            .await
    }

    async fn write_frame(&mut self, frame: &Frame) -> Result<(), End> {
        let bytes = frame.encode(self.frames.decoder.delimiter());
        self.write(bytes.map_err(|_| End::Broken)?).await
    }

    async fn write(&mut self, frame: Vec<u8>) -> Result<(), End> {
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
