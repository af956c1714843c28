//! A client of a native Exon server. Each session has a connection to itself, and a command that
//! may have taken effect is never repeated.

use std::time::Duration;

use amorphos::{Context, Failure, Host};
use amorphos_bridge::{
    Lines, Reader, Session, SessionRequests, SessionRouter, Sessions, Upstream, Writer,
};
use tokio::time::timeout;

use crate::codec::{self, Command};
use crate::service::{Document, INVALID_SESSION, Login, NAME};

/// Exon has no logout, so a session that is not in use gives up its connection after this long.
const CLOSE_AFTER: Duration = Duration::from_secs(10);
/// How often a session without a connection looks whether it still exists.
const REVIEW_EVERY: Duration = Duration::from_secs(60);

type Connection = (Reader, Writer);

pub(crate) struct Relay {
    upstream: Upstream,
    sessions: Sessions,
    router: SessionRouter<Command, Document>,
}

impl Relay {
    pub(crate) fn new(upstream: Upstream, sessions: Sessions) -> Self {
        Self {
            upstream,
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
        if let Command::Auth(login) = command {
            return self.authenticate(cx, login).await;
        }
        let connection = self.upstream.borrow(cx.host()).await?;
        let (document, reusable) = exchange(&self.upstream, connection, command).await?;
        if let Some((reader, writer)) = reusable {
            self.upstream.give_back(reader, writer);
        }
        Ok(document)
    }

    /// Runs a command on the session's own connection. `None` if the session has ended.
    pub(crate) async fn run_as<S>(
        &self,
        cx: &Context<S>,
        session: &Session,
        command: &Command,
    ) -> Result<Option<Document>, Failure> {
        match self.router.ask(cx.host(), session, command.clone()).await {
            Err(failure) if failure.code() == INVALID_SESSION => Ok(None),
            outcome => outcome,
        }
    }

    async fn authenticate<S>(&self, cx: &Context<S>, login: &Login) -> Result<Document, Failure> {
        let (document, connection) = log_in(&self.upstream, cx.host(), login).await?;
        if !document.is_success() {
            drop(connection);
            self.upstream.delay_failed_login().await;
            return Ok(document);
        }
        let sessions = self.sessions.clone();
        let (token, session) = sessions.open_guest(cx, &login.username).await?;
        let own = SessionConnection {
            host: cx.host().clone(),
            upstream: self.upstream.clone(),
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
    upstream: Upstream,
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
                    if let Ok(store) = self.host.store().await
                        && let Ok(None) = sessions.get(&store, session.id()).await
                    {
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
            None => match log_in(&self.upstream, &self.host, &self.login).await? {
                (document, _) if !document.is_success() => {
                    return Err(Failure::new(
                        INVALID_SESSION,
                        "the upstream no longer takes the login",
                    ));
                }
                (_, connection) => {
                    connection.ok_or_else(|| self.upstream.fault("it answered a login twice"))?
                }
            },
        };
        let (document, reusable) = exchange(&self.upstream, connection, command).await?;
        self.connection = reusable;
        Ok(document)
    }
}

async fn log_in(
    upstream: &Upstream,
    host: &Host,
    login: &Login,
) -> Result<(Document, Option<Connection>), Failure> {
    let connection = upstream.connect(host).await?.split();
    exchange(upstream, connection, &Command::Auth(login.clone())).await
}

/// Gives the connection back only if nothing on it could be taken for the next reply. A command is
/// never repeated, since it may have taken effect.
async fn exchange(
    upstream: &Upstream,
    (mut reader, mut writer): Connection,
    command: &Command,
) -> Result<(Document, Option<Connection>), Failure> {
    let (request, mut lines) = (
        codec::write_command(command)?,
        Lines::new(codec::REPLY_BYTES),
    );
    let reply = upstream.within(async {
        writer
            .send(request)
            .await
            .map_err(|error| upstream.fault(error))?;
        loop {
            match reader.line(&mut lines).await {
                Some(Ok(line)) if line.trim().is_empty() => {}
                Some(line) => return line.map_err(|bad| upstream.fault(bad)),
                None => return Err(upstream.fault("it closed the connection without a reply")),
            }
        }
    });
    let document = codec::read_reply(command, &reply.await?);
    let document = document.ok_or_else(|| upstream.fault("its reply is not an Exon document"))?;
    let surplus = std::iter::from_fn(|| lines.next_line()).any(|line| line.as_deref() != Ok(""));
    Ok((
        document,
        (!surplus && lines.is_empty()).then_some((reader, writer)),
    ))
}
