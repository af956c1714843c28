//! A client of a native sABC server. Each session has one connection, and the two end together.

use std::sync::Arc;
use std::time::SystemTime;

use amorphos::{Context, Failure, Host};
use amorphos_bridge::{
    Reader, Session, SessionRequests, SessionRouter, Sessions, Upstream, Writer,
};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, oneshot};

use crate::codec::{Command, Decoder, Delimiter, Frame, HEAD_BYTES, Limits, header};
use crate::frames::Frames;
use crate::service::{Accepted, Connect, Connected, NAME, Push, failures, push_to};
use crate::watch::Watch;
use crate::{Message, Settings};

const CLIENT_ID_BYTES: usize = 256;

#[derive(Serialize, Deserialize)]
enum SessionRequest {
    Send(Message),
    Leave { abrupt: bool },
}

pub(crate) struct Proxy {
    upstream: Upstream,
    sessions: Sessions,
    /// The answer is not `()`, which between replicas would read as no answer at all.
    router: SessionRouter<SessionRequest, Accepted>,
    /// How to tell each link that its session has ended.
    watch: Watch<oneshot::Sender<()>>,
    delimiter: Option<Delimiter>,
    limits: Limits,
}

impl Proxy {
    pub(crate) fn new(settings: &Settings, upstream: Upstream) -> Self {
        let mut limits = settings.frame_limits();
        // What we let a client send must not be cut for the headers that the upstream adds to it.
        limits.message_bytes = limits.message_bytes.saturating_add(HEAD_BYTES);
        let sessions = Sessions::new(NAME, &settings.options.limits);
        Self {
            upstream,
            watch: Watch::new(sessions.clone()),
            sessions,
            router: SessionRouter::new(NAME),
            delimiter: settings.delimiter_to_upstream(),
            limits,
        }
    }

    pub(crate) fn start(self: &Arc<Self>, host: &Host) {
        self.router.start(host);
        let (proxy, own) = (Arc::clone(self), host.clone());
        host.spawn(async move {
            loop {
                for link in proxy.watch.next_ended(&own).await {
                    _ = link.send(());
                }
            }
        });
    }

    fn encode(&self, frame: &Frame) -> Result<Vec<u8>, Failure> {
        Ok(frame.encode(self.delimiter.as_ref().unwrap_or(&Delimiter::utf8()))?)
    }

    pub(crate) async fn connect<S>(
        self: &Arc<Self>,
        cx: &Context<S>,
        login: Connect,
    ) -> Result<Connected, Failure> {
        if !(1..=CLIENT_ID_BYTES).contains(&login.client_id.len()) {
            let reason = format!("a client's id has 1 to {CLIENT_ID_BYTES} bytes");
            return Err(Failure::invalid_payload(reason));
        }
        let connect = Frame::new(Command::Connect)
            .with(header::CLIENT_ID, &login.client_id)
            .with_some(header::CLIENT_PASSCODE, login.client_passcode);
        let connect = self.encode(&connect)?;
        let (reader, mut writer) = self.upstream.connect(cx.host()).await?.split();
        let mut frames = Frames::new(reader, Decoder::new(self.delimiter.clone(), self.limits));
        let answer = self.upstream.within(async {
            self.upstream.send(&mut writer, connect).await?;
            match frames.next().await {
                Some(Ok(frame)) if frame.command == Command::Connected => Ok(frame),
                Some(Ok(frame)) if frame.command == Command::Error => Err(self.refusal(&frame)),
                Some(Err(fault)) => Err(self.upstream.fault(fault)),
                _ => Err(self
                    .upstream
                    .fault("it did not answer CONNECT with CONNECTED")),
            }
        });
        let answer = answer.await;
        if answer
            .as_ref()
            .is_err_and(|failure| failure.code() == failures::LOGIN_FAILED)
        {
            self.upstream.delay_failed_login().await;
        }
        let answer = answer?;
        let native_id = answer
            .header(header::SESSION_ID)
            .unwrap_or_default()
            .to_owned();
        frames.decoder.bind(&native_id);

        let (token, session) = self.sessions.open_guest(cx, &login.client_id).await?;
        let expires = (answer.header(header::SESSION_EXPIRY))
            .and_then(|date| httpdate::parse_http_date(date).ok())
            .filter(|theirs| *theirs > SystemTime::now())
            .map_or(session.expires(), |theirs| theirs.min(session.expires()));
        let connected = Connected::new(token, session.id(), expires);
        let (requests, host) = (self.router.attach(&session), cx.host().clone());
        let link = Link {
            proxy: Arc::clone(self),
            host: host.clone(),
            session,
            native_id,
            writer: Mutex::new(writer),
        };
        cx.after_commit(move || host.spawn(link.run(frames, requests)));
        Ok(connected)
    }

    /// The upstream's own words are left out, since they might quote the passcode.
    fn refusal(&self, error: &Frame) -> Failure {
        let code = error
            .header(header::ERROR_CODE)
            .and_then(|code| code.parse::<u16>().ok());
        match code {
            Some(400) => {
                Failure::invalid_payload("the upstream server does not take that client-id")
            }
            Some(code @ (408 | 429 | 500..600)) => self
                .upstream
                .fault(format_args!("it refused CONNECT with {code}")),
            _ => failures::login_failed(),
        }
    }

    /// Ends once the message is written. Its response comes as a push.
    pub(crate) async fn message(
        &self,
        host: &Host,
        session: &Session,
        message: Message,
    ) -> Result<(), Failure> {
        let written = self
            .router
            .ask(host, session, SessionRequest::Send(message))
            .await?;
        written.map(drop).ok_or_else(failures::no_such_session)
    }

    pub(crate) async fn disconnect<S>(
        &self,
        cx: &Context<S>,
        session: &Session,
        abrupt: bool,
    ) -> Result<(), Failure> {
        self.router
            .ask(cx.host(), session, SessionRequest::Leave { abrupt })
            .await?;
        self.sessions
            .close(&mut *cx.transaction().await?, session.id())
            .await?;
        Ok(())
    }
}

/// One session's connection.
struct Link {
    proxy: Arc<Proxy>,
    host: Host,
    session: Session,
    /// The upstream's `session-id`.
    native_id: String,
    writer: Mutex<Writer>,
}

impl Link {
    /// Reads and writes side by side, since either may have to wait for the other.
    async fn run(
        self,
        mut frames: Frames<Reader>,
        mut requests: SessionRequests<SessionRequest, Accepted>,
    ) {
        let last_frame = |command| Frame::new(command).with(header::SESSION_ID, &self.native_id);
        let (tell, ended) = oneshot::channel();
        self.proxy.watch.add(self.session.id(), tell);
        let mut reading = Box::pin(self.read(&mut frames));
        let writing = async {
            loop {
                match requests.next().await? {
                    (SessionRequest::Leave { abrupt }, reply) => return Some((abrupt, reply)),
                    (SessionRequest::Send(message), reply) => {
                        let written = self.send(&message).await;
                        let broken = written.as_ref().is_err_and(Failure::is_retryable);
                        reply.send(written.map(|()| Accepted::default()));
                        if broken {
                            return None;
                        }
                    }
                }
            }
        };
        let leaving = tokio::select! {
            () = &mut reading => None,
            leaving = writing => leaving,
            _ = ended => None,
        };
        drop(requests);
        self.proxy.watch.remove(self.session.id());
        let Some((abrupt, reply)) = leaving else {
            // It may hold the writer.
            drop(reading);
            _ = self.push(Push::end(self.session.id())).await;
            _ = self.forget().await;
            _ = self.write(&last_frame(Command::Disconnecting)).await;
            return;
        };
        let command = if abrupt {
            Command::Disconnecting
        } else {
            Command::Disconnect
        };
        let parting = async { self.write(&last_frame(command)).await };
        let finished = self.proxy.upstream.within(async {
            match abrupt {
                true => parting.await,
                false => tokio::join!(parting, reading).0,
            }
        });
        _ = finished.await;
        reply.send(Ok(Accepted::default()));
    }

    async fn write(&self, frame: &Frame) -> Result<(), Failure> {
        let (bytes, mut writer) = (self.proxy.encode(frame)?, self.writer.lock().await);
        self.proxy.upstream.send(&mut writer, bytes).await
    }

    async fn send(&self, message: &Message) -> Result<(), Failure> {
        self.write(&message.to_frame(Some(&self.native_id))).await
    }

    async fn push(&self, push: Push) -> Result<(), Failure> {
        push_to(&self.host, &self.session, &push).await
    }

    async fn forget(&self) -> Result<(), Failure> {
        self.session.end(&self.host.store().await?).await
    }

    /// Pushes what the upstream sends, until it ends the session or the client cannot be reached.
    async fn read(&self, frames: &mut Frames<Reader>) {
        while let Some(read) = frames.next().await {
            let passed = match read {
                Ok(frame) if frame.command == Command::Disconnecting => return,
                Ok(frame) if matches!(frame.command, Command::Message | Command::Error) => {
                    self.pass_on(Message::from_frame(frame)).await
                }
                Ok(frame) => {
                    let reason = format!("{} is out of place here", frame.command.word());
                    self.send(&Message::error(405, None, reason)).await
                }
                Err(fault) if fault.msg_id.is_some() => {
                    self.send(&Message::error(
                        fault.code,
                        fault.msg_id.as_deref(),
                        fault.reason,
                    ))
                    .await
                }
                Err(fault) => self.report(None, &fault.reason).await,
            };
            if passed.is_err() {
                return;
            }
        }
    }

    /// Pushes `message`. If the client's frames cannot carry it, whoever is waiting is told.
    async fn pass_on(&self, message: Message) -> Result<(), Failure> {
        let (original, msg_id, ref_msg_id) = (
            message.is_original(),
            message.msg_id.clone(),
            message.ref_msg_id.clone(),
        );
        match self.push(Push::new(self.session.id(), message)).await {
            Err(failure) if matches!(failure.code(), "invalid-payload" | "too-large") => {
                match original {
                    true => {
                        self.send(&Message::refusal(&failure, msg_id.as_deref()))
                            .await
                    }
                    false => self.report(ref_msg_id.as_deref(), failure.reason()).await,
                }
            }
            pushed => pushed,
        }
    }

    async fn report(&self, ref_msg_id: Option<&str>, problem: &str) -> Result<(), Failure> {
        let reason = format!("the upstream server sent what cannot be passed on: {problem}");
        self.push(Push::new(
            self.session.id(),
            Message::error(502, ref_msg_id, reason),
        ))
        .await
    }
}
