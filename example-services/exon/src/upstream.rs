//! A client of a native Exon server.

use std::time::Duration;

use amorphos::{Failure, Host};
use amorphos_bridge::{
    Lines, Reader, Session, Sessions, Tether, Tethers, Upstream, Writer, delay_failed_login,
};
use tokio::time::timeout;

use crate::codec::{self, Command};
use crate::service::{Cx, Document, INVALID_SESSION, Login, NAME};

/// Exon has no logout, so a session that is not in use gives up its connection after this long.
const REST_AFTER: Duration = Duration::from_secs(10);
/// How often a resting session looks whether it still exists.
const REVIEW_EVERY: Duration = Duration::from_secs(60);

type Connection = (Reader, Writer);

pub(crate) struct Relay {
    upstream: Upstream,
    tethers: Tethers<Command, Document>,
}

impl Relay {
    pub(crate) fn new(upstream: Upstream) -> Self {
        Self {
            upstream,
            tethers: Tethers::new(NAME),
        }
    }

    pub(crate) fn start(&self, host: &Host) {
        self.tethers.start(host);
    }

    /// Runs a command of nobody in particular.
    pub(crate) async fn run(&self, cx: &Cx, command: &Command) -> Result<Document, Failure> {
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
    pub(crate) async fn run_as(
        &self,
        cx: &Cx,
        session: &Session,
        command: &Command,
    ) -> Result<Option<Document>, Failure> {
        match self.tethers.ask(cx.host(), session, command.clone()).await {
            Err(failure) if failure.code() == INVALID_SESSION => Ok(None),
            outcome => outcome,
        }
    }

    async fn authenticate(&self, cx: &Cx, login: &Login) -> Result<Document, Failure> {
        let (document, connection) = log_in(&self.upstream, cx.host(), login).await?;
        if !document.is_success() {
            drop(connection);
            delay_failed_login().await;
            return Ok(document);
        }
        let sessions = cx.state().sessions.clone();
        let (token, session) = sessions.open_guest(cx, &login.username).await?;
        let keeper = Keeper {
            host: cx.host().clone(),
            upstream: self.upstream.clone(),
            login: login.clone(),
            connection,
        };
        cx.host()
            .spawn(keeper.serve(self.tethers.attach(&session), sessions, session));
        Ok(Document {
            session: Some(token),
            ..document
        })
    }
}

/// One session's connection. The password stays in memory, to log in again on a new one.
struct Keeper {
    host: Host,
    upstream: Upstream,
    login: Login,
    connection: Option<Connection>,
}

impl Keeper {
    async fn serve(
        mut self,
        mut tether: Tether<Command, Document>,
        sessions: Sessions,
        session: Session,
    ) {
        loop {
            let patience = if self.connection.is_some() {
                REST_AFTER
            } else {
                REVIEW_EVERY
            };
            match timeout(patience, tether.next()).await {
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
