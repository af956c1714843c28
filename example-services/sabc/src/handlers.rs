//! Runs the service's actions on the engine or an upstream. Only a session's own server may push to
//! it.

use std::sync::Arc;

use amorphos::{Context, Failure, Host, Protocol, Request, Service};
use amorphos_bridge::{Accounts, Session, Sessions, Upstream};

use crate::Settings;
use crate::engine::{self, Engine, Router};
use crate::listener::Inboxes;
use crate::service::*;
use crate::upstream::Proxy;

/// What stands behind the service.
#[derive(Clone)]
pub(crate) enum Server {
    Engine(Arc<Engine>),
    Upstream(Arc<Proxy>),
}

impl Server {
    pub(crate) fn new(settings: &Settings, accounts: Accounts) -> Self {
        match Upstream::new(&settings.options) {
            Some(upstream) => Self::Upstream(Arc::new(Proxy::new(settings, upstream))),
            None => Self::Engine(Arc::new(Engine::new(engine::Config {
                accounts,
                sessions: Sessions::new(NAME, &settings.options.limits),
                handler: Arc::clone(&settings.handler),
                anonymous: settings.anonymous,
                body_bytes: settings.max_message_size,
                response_timeout: settings.response_timeout,
            }))),
        }
    }

    pub(crate) async fn start(&self, host: &Host) {
        match self {
            Self::Engine(engine) => engine.start(host).await,
            Self::Upstream(proxy) => proxy.start(host),
        }
    }

    fn router(&self) -> Result<&Router, Failure> {
        match self {
            Self::Engine(engine) => Ok(engine.router()),
            Self::Upstream(_) => Err(Failure::forbidden(
                "this host's sABC clients are an upstream server's, and it relays nothing to them",
            )),
        }
    }
}

struct State {
    server: Server,
    sessions: Sessions,
    inboxes: Inboxes,
    body_bytes: usize,
}

type Cx = Context<State>;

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
    let router = cx.state().server.router()?;
    router
        .take_relayed(cx.host(), cx.sender().host(), relayed)
        .await?;
    Ok(Accepted::default())
}

async fn respond(cx: Cx, response: Message) -> Result<Accepted, Failure> {
    response.check(cx.state().body_bytes)?;
    let router = cx.state().server.router()?;
    router
        .take_response(cx.host(), cx.sender().host(), response)
        .await?;
    Ok(Accepted::default())
}
