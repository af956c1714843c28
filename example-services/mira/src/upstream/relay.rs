//! The task that holds one session's logged-in connection. It stops reading while the backlog is
//! full, which leaves further events with the server.

use amorphos::{Failure, Host};
use amorphos_bridge::{Session, SessionRequests, Sessions, Upstream};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use super::backlog::Backlog;
use super::connection::{Connection, Received, read_replies, without_password};
use crate::codec::{Command, Reply};
use crate::limits::PRESENCE;
use crate::service::{Login, Numbered, WAKE, Wake, no_session};

#[derive(Serialize, Deserialize)]
pub(super) enum SessionRequest {
    Say(String),
    Fetch(i64),
    Forget(i64),
    Quit,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Outcome {
    pub(super) replies: Vec<String>,
    pub(super) events: Vec<Numbered>,
    pub(super) more: bool,
}

pub(super) struct Relay {
    server: Upstream,
    host: Host,
    /// Kept in memory only, to log in again when the server is back.
    login: Login,
    connection: Option<Connection>,
    backlog: Backlog,
}

impl Relay {
    pub(super) fn new(server: &Upstream, host: &Host, login: Login, backlog: Backlog) -> Self {
        Self {
            backlog,
            login: Login::new(login.username, login.password),
            connection: None,
            server: server.clone(),
            host: host.clone(),
        }
    }

    /// Logs in, unless the connection is up.
    pub(super) async fn connect(&mut self) -> Result<(), Failure> {
        if self.connection.is_some() {
            return Ok(());
        }
        let mut connection = Connection::open(&self.server, &self.host).await?;
        let command = Command::LogIn(self.login.clone()).to_line();
        let lines = connection.exchange(&command, |event| self.backlog.push(event));
        let replies = read_replies(&lines.await?);
        if replies.is_err() {
            self.server.delay_failed_login().await;
        }
        let replies = replies.map_err(|failure| without_password(&self.login.password, failure))?;
        if !replies.contains(&Reply::LoginSuccess) {
            return Err(self.server.fault("a login got no reply"));
        }
        self.connection = Some(connection);
        Ok(())
    }

    async fn reconnect(&mut self) -> Result<(), Failure> {
        let lost = |failure: Failure| match failure.is_retryable() {
            true => failure,
            false => no_session(),
        };
        self.connect().await.map_err(lost)
    }

    pub(super) async fn run(
        mut self,
        sessions: Sessions,
        session: Session,
        mut requests: SessionRequests<SessionRequest, Outcome>,
    ) {
        let (mut abandoned, mut announced) = (Instant::now() + PRESENCE, self.backlog.last);
        loop {
            let listening = self.connection.as_mut().filter(|_| !self.backlog.is_full());
            let received = async { Some(listening?.receive().await) };
            tokio::select! {
                next = requests.next() => match next {
                    None => return self.log_out().await,
                    Some((SessionRequest::Quit, reply)) => {
                        self.log_out().await;
                        return reply.send(Ok(Outcome::default()));
                    }
                    Some((request, reply)) => {
                        reply.send(self.execute(request).await);
                        abandoned = Instant::now() + PRESENCE;
                    }
                },
                Some(received) = received => self.take(received).await,
                () = sleep_until(abandoned) => {
                    // Nobody is fetching, so let the server keep the user's events.
                    self.log_out().await;
                    abandoned = Instant::now() + PRESENCE;
                    if sessions.has_ended(&self.host, &session).await {
                        return;
                    }
                }
            }
            if announced != self.backlog.last {
                announced = self.backlog.last;
                let wake = Wake::new(vec![session.id().to_owned()]);
                _ = self.host.notify(WAKE.at(session.host()), &wake);
            }
        }
    }

    async fn execute(&mut self, request: SessionRequest) -> Result<Outcome, Failure> {
        let mut outcome = Outcome::default();
        match request {
            SessionRequest::Say(command) => {
                self.reconnect().await?;
                let mut connection = self.connection.take().ok_or_else(Failure::internal)?;
                let replies = connection.exchange(&command, |event| self.backlog.push(event));
                outcome.replies = replies.await?;
                self.connection = Some(connection);
            }
            SessionRequest::Fetch(after) => {
                let mut page = self.backlog.page(after);
                if page.events.is_empty() {
                    self.reconnect().await?;
                    page = self.backlog.page(after);
                }
                (outcome.events, outcome.more) = (page.events, page.more);
            }
            SessionRequest::Forget(through) => self.backlog.forget(through),
            SessionRequest::Quit => {}
        }
        Ok(outcome)
    }

    /// Deals with what the server says between commands.
    async fn take(&mut self, received: Result<Received, Failure>) {
        let outcome = match (received, &mut self.connection) {
            (Ok((_, Reply::Event(event))), _) => return self.backlog.push(event),
            (Ok((_, Reply::Ping(id))), Some(connection)) => connection.pong(id).await,
            (received, _) => received.map(drop),
        };
        self.connection.take_if(|_| outcome.is_err());
    }

    async fn log_out(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.log_out().await;
        }
    }
}
