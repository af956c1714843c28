//! The actions of `sabc/sessions`, and their payloads. See `spec/sabc.md`.
//!
//! ```no_run
//! use amorphos_sabc::service::{CONNECT, Connect, MESSAGE, Message, Submission};
//!
//! # async fn example(host: amorphos::Host, home: &amorphos::HostName) -> Result<(), amorphos::Error> {
//! let login = Connect::new("ada", Some("correct horse"));
//! let session = host.call(CONNECT.at(home), &login).await?.session;
//! let note = Message::new("1", "Lunch is here").with_header("to", "bob").without_response();
//! host.call(MESSAGE.at(home), &Submission::new(session, note)).await?;
//! # Ok(()) }
//! ```

pub(crate) mod failures;
mod message;
mod payloads;

use std::sync::Arc;
use std::time::Duration;

use amorphos::{Action, Context, Failure, Host, Protocol, Request, Retransmission, Service};
use amorphos_bridge::{Session, Sessions, Upstream, refuse_secrets};

use crate::Settings;
use crate::engine::{self, Engine};
use crate::listener::Inboxes;
use crate::upstream::Proxy;
pub use message::Message;
#[doc(hidden)]
pub use payloads::Relayed;
pub use payloads::{Accepted, Connect, Connected, Disconnect, Push, Submission};

pub(crate) const NAME: &str = "sabc";
const SERVICE: &str = "sessions";

// A `message` may wait for a `relay`, and that for a `push`, so each gets less than the one before.
const TIMEOUT: Duration = Duration::from_secs(20);
pub(crate) const RELAY_TIMEOUT: Duration = Duration::from_secs(15);
const PUSH_TIMEOUT: Duration = Duration::from_secs(10);

/// Opens a session. It cannot be sent durably with a passcode.
pub const CONNECT: Action<Connect, Connected> = Action::new(NAME, SERVICE, "connect");
/// Hands over a message, response or error from a session's client.
pub const MESSAGE: Action<Submission, Accepted> = Action::new(NAME, SERVICE, "message");
/// Ends a session.
pub const DISCONNECT: Action<Disconnect, Accepted> = Action::new(NAME, SERVICE, "disconnect");
/// Called by the server side on the host that opened a session, with something for its client.
pub const PUSH: Action<Push, Accepted> = Action::new(NAME, SERVICE, "push");
/// Carries a message from one host's engine to a client of another's.
#[doc(hidden)]
pub const RELAY: Action<Relayed, Accepted> = Action::new(NAME, SERVICE, "relay");
/// Carries the response to a [`RELAY`] back.
#[doc(hidden)]
pub const RESPOND: Action<Message, Accepted> = Action::new(NAME, SERVICE, "respond");

/// What stands behind the service.
#[derive(Clone)]
pub(crate) enum Server {
    Engine(Arc<Engine>),
    Upstream(Arc<Proxy>),
}

impl Server {
    pub(crate) fn new(settings: &Settings) -> Self {
        match Upstream::new(&settings.options) {
            Some(upstream) => Self::Upstream(Arc::new(Proxy::new(settings, upstream))),
            None => Self::Engine(Arc::new(Engine::new(settings))),
        }
    }

    pub(crate) async fn start(&self, host: &Host) {
        match self {
            Self::Engine(engine) => engine.start(host).await,
            Self::Upstream(proxy) => proxy.start(host),
        }
    }

    fn engine(&self) -> Result<&Engine, Failure> {
        match self {
            Self::Engine(engine) => Ok(engine),
            Self::Upstream(_) => Err(Failure::forbidden(
                "this host's sABC clients are an upstream server's, and it relays nothing to them",
            )),
        }
    }
}

pub(crate) struct State {
    server: Server,
    sessions: Sessions,
    inboxes: Inboxes,
    body_bytes: usize,
}

pub(crate) type Cx = Context<State>;

pub(crate) fn caller() -> Protocol {
    Protocol::new(NAME, "1.0.0")
        .timeout(TIMEOUT)
        .retransmission(Retransmission::until_answered(Duration::from_secs(3600)))
        .outbox_guard(refuse_secrets(&[
            "/client-passcode",
            "/message/headers/client-passcode",
            "/headers/client-passcode",
        ]))
}

pub(crate) fn protocol(settings: &Settings, server: Server, inboxes: Inboxes) -> Protocol {
    let state = State {
        server,
        sessions: Sessions::new(NAME, &settings.options.limits),
        inboxes,
        body_bytes: settings.max_message_size,
    };
    let service = Service::with_state(SERVICE, state)
        .guard(guard(settings))
        .action(CONNECT, connect)
        .durable_action(MESSAGE, message)
        .durable_action(DISCONNECT, disconnect)
        .action(PUSH, push)
        .durable_action(RELAY, relay)
        // Not durable, or any host could have answers stored here. A repeat finds nothing waiting.
        .action(RESPOND, respond);
    caller()
        .parameter("max-message-size", settings.max_message_size)
        .schema(amorphos_bridge::SCHEMA)
        .schema(engine::SCHEMA)
        .service(service)
}

fn guard(settings: &Settings) -> impl Fn(&Request) -> Result<(), Failure> + Send + Sync + use<> {
    let (allowed, home) = (settings.options.guard(), settings.options.home.clone());
    move |request| match request.to().action() {
        // Every session of our listener is at `home`, so being allowed to call gives no right to push.
        "push" if request.sender().host() == home.as_ref().unwrap_or(request.to().host()) => Ok(()),
        "push" => Err(Failure::forbidden(
            "only a session's own server may push to it",
        )),
        // The engine takes it only from the host that the message went to.
        "respond" => Ok(()),
        _ => allowed(request),
    }
}

/// Calls [`PUSH`] on the host that opened `session`.
pub(crate) async fn push_to(host: &Host, session: &Session, push: &Push) -> Result<(), Failure> {
    let call = host
        .call(PUSH.at(session.host()), push)
        .timeout(PUSH_TIMEOUT);
    let failed = |error| failures::of_call(session.host(), error);
    call.await.map(drop).map_err(failed)
}

async fn session(cx: &Cx, token: &str) -> Result<Session, Failure> {
    let found = cx.state().sessions.find(cx, token).await?;
    found.ok_or_else(failures::no_such_session)
}

async fn connect(cx: Cx, login: Connect) -> Result<Connected, Failure> {
    match &cx.state().server {
        Server::Engine(engine) => engine.connect(&cx, login).await,
        Server::Upstream(proxy) => proxy.connect(&cx, login).await,
    }
}

async fn message(cx: Cx, submission: Submission) -> Result<Accepted, Failure> {
    let (session, message) = (session(&cx, &submission.session).await?, submission.message);
    message.check(cx.state().body_bytes)?;
    Ok(Accepted::with(match &cx.state().server {
        Server::Engine(engine) => engine.message(cx.host(), session, message).await?,
        Server::Upstream(proxy) => proxy
            .message(cx.host(), &session, message)
            .await
            .map(|()| None)?,
    }))
}

async fn disconnect(cx: Cx, request: Disconnect) -> Result<Accepted, Failure> {
    let session = session(&cx, &request.session).await?;
    match &cx.state().server {
        Server::Engine(engine) => engine.disconnect(&cx, &session).await?,
        Server::Upstream(proxy) => proxy.disconnect(&cx, &session, request.abrupt).await?,
    }
    Ok(Accepted::default())
}

async fn push(cx: Cx, push: Push) -> Result<Accepted, Failure> {
    cx.state().inboxes.deliver(cx.host(), push).await?;
    Ok(Accepted::default())
}

async fn relay(cx: Cx, relayed: Relayed) -> Result<Accepted, Failure> {
    relayed.message.check(cx.state().body_bytes)?;
    let engine = cx.state().server.engine()?;
    engine
        .take_relayed(cx.host(), cx.sender().host(), relayed)
        .await?;
    Ok(Accepted::default())
}

async fn respond(cx: Cx, response: Message) -> Result<Accepted, Failure> {
    response.check(cx.state().body_bytes)?;
    let engine = cx.state().server.engine()?;
    engine
        .take_response(cx.host(), cx.sender().host(), response)
        .await?;
    Ok(Accepted::default())
}
