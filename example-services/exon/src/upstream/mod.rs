//! A client of a native Exon server. Each session has a connection to itself, and a command that
//! may have taken effect is never repeated.

mod replies;
mod server;

use std::sync::Arc;
use std::time::Duration;

use amorphos::{Context, Failure, Host};
use amorphos_bridge::{Session, SessionRequests, SessionRouter, Sessions, Upstream};
use tokio::time::timeout;

use crate::codec::Command;
use crate::service::{Document, INVALID_SESSION, Login, NAME};
use server::{Connection, Server};

/// Exon has no logout, so a session that is not in use gives up its connection after this long.
const CLOSE_AFTER: Duration = Duration::from_secs(10);
/// How often a session without a connection looks whether it still exists.
const REVIEW_EVERY: Duration = Duration::from_secs(60);

pub(crate) struct Relay {
    server: Arc<Server>,
    sessions: Sessions,
    router: SessionRouter<Command, Document>,
}

impl Relay {
    pub(crate) fn new(upstream: Upstream, sessions: Sessions) -> Self {
        Self {
            server: Arc::new(Server::new(upstream)),
            sessions,
            router: SessionRouter::new(NAME),
        }
    }

    pub(crate) fn start(&self, host: &Host) {
        self.router.start(host);
    }

    /// Runs a command of nobody in particular.
    pub(crate) async fn run<S>(
        &self,
        cx: &Context<S>,
        command: &Command,
    ) -> Result<Document, Failure> {
        if let Some(refusal) = self.server.check(cx.host(), command).await? {
            return Ok(refusal);
        }
        if let Command::Auth(login) = command {
            return self.authenticate(cx, login).await;
        }
        self.server.run(cx.host(), command).await
    }

    /// Runs a command on the session's own connection. `None` if the session has ended.
    pub(crate) async fn run_as<S>(
        &self,
        cx: &Context<S>,
        session: &Session,
        command: &Command,
    ) -> Result<Option<Document>, Failure> {
        if let Some(refusal) = self.server.check(cx.host(), command).await? {
            return Ok(Some(refusal));
        }
        match self.router.ask(cx.host(), session, command.clone()).await {
            Err(failure) if failure.code() == INVALID_SESSION => Ok(None),
            outcome => outcome,
        }
    }

    async fn authenticate<S>(&self, cx: &Context<S>, login: &Login) -> Result<Document, Failure> {
        let (document, connection) = self.server.log_in(cx.host(), login).await?;
        if !document.is_success() {
            drop(connection);
            self.server.upstream.delay_failed_login().await;
            return Ok(document);
        }
        let sessions = self.sessions.clone();
        let (token, session) = sessions.open_guest(cx, &login.username).await?;
        let own = SessionConnection {
            host: cx.host().clone(),
            server: Arc::clone(&self.server),
            login: login.clone(),
            connection,
        };
        cx.host()
            .spawn(own.serve(self.router.attach(&session), sessions, session));
        Ok(Document {
            session: Some(token),
            ..document
        })
    }
}

/// One session's connection. The password stays in memory, to log in again on a new one.
struct SessionConnection {
    host: Host,
    server: Arc<Server>,
    login: Login,
    connection: Option<Connection>,
}

impl SessionConnection {
    async fn serve(
        mut self,
        mut requests: SessionRequests<Command, Document>,
        sessions: Sessions,
        session: Session,
    ) {
        loop {
            let wait = if self.connection.is_some() {
                CLOSE_AFTER
            } else {
                REVIEW_EVERY
            };
            match timeout(wait, requests.next()).await {
                Ok(Some((command, reply))) => reply.send(self.run(&command).await),
                Ok(None) => return,
                Err(_) => {
                    self.connection = None;
                    if sessions.has_ended(&self.host, &session).await {
                        return;
                    }
                }
            }
        }
    }

    async fn run(&mut self, command: &Command) -> Result<Document, Failure> {
        self.connection.take_if(|(reader, _)| !reader.is_quiet());
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => match self.server.log_in(&self.host, &self.login).await? {
                (document, _) if !document.is_success() => {
                    return Err(Failure::new(
                        INVALID_SESSION,
                        "the upstream no longer takes the login",
                    ));
                }
                (_, connection) => connection
                    .ok_or_else(|| self.server.upstream.fault("it answered a login twice"))?,
            },
        };
        // Here, because only the replica that has logged in is sure to know the server's revision.
        if let Some(refusal) = self.server.refuse_deleting(command) {
            self.connection = Some(connection);
            return Ok(refusal);
        }
        let (document, reusable) = self.server.exchange(connection, command).await?;
        self.connection = reusable;
        Ok(document)
    }
}
