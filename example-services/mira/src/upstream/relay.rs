//! The task that holds one session's logged-in connection, and the events that come over it.

use std::collections::VecDeque;

use amorphos::{Failure, Host};
use amorphos_bridge::{Session, Tether, delay_failed_login};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use super::connection::Heard;
use super::{Connection, Proxy, hiding, read_replies};
use crate::codec::{Command, Reply};
use crate::limits::{PAGE, PRESENCE, REPLY_BYTES};
use crate::service::{Event, Login, Numbered, WAKE, Wake, no_session};

#[derive(Serialize, Deserialize)]
pub(super) enum Order {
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
    proxy: Proxy,
    host: Host,
    /// Kept in memory only, to log in again when the server is back.
    login: Login,
    connection: Option<Connection>,
    backlog: Backlog,
}

/// Events that are not yet acknowledged, each with its size.
struct Backlog {
    events: VecDeque<(Numbered, usize)>,
    last: i64,
    bytes: usize,
    most_bytes: usize,
}

impl Backlog {
    fn is_full(&self) -> bool {
        // The other half is for what arrives ahead of a reply, which has to be read.
        self.bytes > self.most_bytes / 2
    }

    fn push(&mut self, event: Event) {
        let size = Reply::Event(event.clone()).to_line().len();
        while self.bytes + size > self.most_bytes && !self.events.is_empty() {
            self.forget(self.events[0].0.number);
        }
        (self.last, self.bytes) = (self.last + 1, self.bytes + size);
        let entry = Numbered::new(self.last, event);
        self.events.push_back((entry, size));
    }

    fn forget(&mut self, through: i64) {
        while let Some((_, size)) = self.events.pop_front_if(|(next, _)| next.number <= through) {
            self.bytes -= size;
        }
    }

    fn page(&mut self, after: i64) -> Outcome {
        self.forget(after);
        let first = self.events.front();
        let gap = first.and_then(|(first, _)| Numbered::gap(after, first.number));
        let mut bytes = 0;
        // A utility's event may be far longer than a message.
        let fitting = self.events.iter().take(PAGE).take_while(|(_, size)| {
            let is_first = bytes == 0;
            bytes += size;
            is_first || bytes <= REPLY_BYTES / 2
        });
        let events: Vec<_> = fitting.map(|(next, _)| next.clone()).collect();
        Outcome {
            replies: Vec::new(),
            more: self.events.len() > events.len(),
            events: gap.into_iter().chain(events).collect(),
        }
    }
}

impl Relay {
    pub(super) fn new(proxy: Proxy, host: Host, login: Login, after: i64) -> Self {
        Self {
            backlog: Backlog {
                events: VecDeque::new(),
                last: after,
                bytes: 0,
                most_bytes: proxy.queued_bytes,
            },
            login: Login::new(login.username, login.password),
            connection: None,
            proxy,
            host,
        }
    }

    /// Logs in, unless the connection is up.
    pub(super) async fn connect(&mut self) -> Result<(), Failure> {
        if self.connection.is_some() {
            return Ok(());
        }
        let mut connection = Connection::open(&self.proxy.server, &self.host).await?;
        let command = Command::LogIn(self.login.clone()).to_line();
        let lines = connection.exchange(&command, |event| self.backlog.push(event));
        let replies = read_replies(&lines.await?);
        if replies.is_err() {
            delay_failed_login().await;
        }
        let replies = replies.map_err(|failure| hiding(&self.login.password, failure))?;
        if !replies.contains(&Reply::LoginSuccess) {
            return Err(self.proxy.server.fault("a login got no reply"));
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

    pub(super) async fn run(mut self, session: Session, mut tether: Tether<Order, Outcome>) {
        let (mut abandoned, mut announced) = (Instant::now() + PRESENCE, self.backlog.last);
        loop {
            let listening = self.connection.as_mut().filter(|_| !self.backlog.is_full());
            let heard = async { Some(listening?.hear().await) };
            tokio::select! {
                next = tether.next() => match next {
                    None => return self.hang_up().await,
                    Some((Order::Quit, reply)) => {
                        self.hang_up().await;
                        return reply.send(Ok(Outcome::default()));
                    }
                    Some((order, reply)) => {
                        reply.send(self.carry_out(order).await);
                        abandoned = Instant::now() + PRESENCE;
                    }
                },
                Some(heard) = heard => self.take(heard).await,
                () = sleep_until(abandoned) => {
                    // Nobody is fetching, so let the server keep the user's events.
                    self.hang_up().await;
                    abandoned = Instant::now() + PRESENCE;
                    if self.has_ended(&session).await {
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

    async fn carry_out(&mut self, order: Order) -> Result<Outcome, Failure> {
        let mut outcome = Outcome::default();
        match order {
            Order::Say(command) => {
                self.reconnect().await?;
                let mut connection = self.connection.take().ok_or_else(Failure::internal)?;
                let replies = connection.exchange(&command, |event| self.backlog.push(event));
                outcome.replies = replies.await?;
                self.connection = Some(connection);
            }
            Order::Fetch(after) => {
                outcome = self.backlog.page(after);
                if outcome.events.is_empty() {
                    self.reconnect().await?;
                    outcome = self.backlog.page(after);
                }
            }
            Order::Forget(through) => self.backlog.forget(through),
            Order::Quit => {}
        }
        Ok(outcome)
    }

    /// Deals with what the server says between commands.
    async fn take(&mut self, heard: Result<Heard, Failure>) {
        let outcome = match (heard, &mut self.connection) {
            (Ok((_, Reply::Event(event))), _) => return self.backlog.push(event),
            (Ok((_, Reply::Ping(id))), Some(connection)) => connection.pong(id).await,
            (heard, _) => heard.map(drop),
        };
        self.connection.take_if(|_| outcome.is_err());
    }

    async fn hang_up(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.log_out().await;
        }
    }

    async fn has_ended(&self, session: &Session) -> bool {
        let Ok(store) = self.host.store().await else {
            return false;
        };
        self.proxy.sessions.get(&store, session.id()).await == Ok(None)
    }
}
