//! One native connection, from its first line to its last. A command that fails gets `E`, and the
//! connection goes on while its session does.

use std::time::Duration;

use amorphos::Failure;
use amorphos_bridge::{ClientContext, Ending, PushQueues, Reader, Stream, Writer};
use tokio::time::{Instant, sleep_until};

use super::commands;
use super::login::{Home, Login};
use super::output::{FULL, Stop, notice, write};
use crate::codec::{self, Command, NO_COMMAND, Reply};
use crate::limits::{NAME_BYTES, POLL};
use crate::service::{NO_SESSION, REGISTER};

/// Pages written before the client is listened to again.
const PAGES_AT_ONCE: usize = 20;

pub(super) struct Conversation {
    writer: Writer,
    context: ClientContext,
    clients: PushQueues<()>,
    login: Option<Login>,
    next_fetch: Instant,
}

impl Conversation {
    /// Talks to a client, and pings it whenever it has been silent for `quiet`.
    pub(super) async fn run(
        stream: Stream,
        context: ClientContext,
        clients: PushQueues<()>,
        quiet: Duration,
    ) {
        let (mut reader, writer) = stream.split();
        let mut this = Self {
            writer,
            context,
            clients,
            login: None,
            next_fetch: Instant::now(),
        };
        _ = this.converse(&mut reader, quiet).await;
        if let Some(login) = this.login {
            login.close().await;
        }
        this.writer.close(reader).await;
    }

    async fn converse(&mut self, reader: &mut Reader, quiet: Duration) -> Result<(), Stop> {
        let (mut lines, mut next_ping, mut pings) = (codec::lines(), Instant::now() + quiet, 0_u64);
        loop {
            let (login, next_fetch) = (self.login.as_mut(), self.next_fetch);
            let news = async move {
                let login = login?;
                _ = tokio::time::timeout_at(next_fetch, login.woken()).await;
                Some(())
            };
            // Input comes before events, so that none is written to a client that has gone.
            tokio::select! {
                biased;
                ending = self.context.ending() => return self.send(&notice(reason_for(ending))).await,
                line = reader.line(&mut lines) => {
                    self.context.touch();
                    next_ping = Instant::now() + quiet;
                    match line.ok_or(Stop::Close)? {
                        Ok(line) => self.answer(&line).await?,
                        Err(bad) => self.send(&notice(&bad.to_string())).await?,
                    }
                    if self.next_fetch <= Instant::now() {
                        self.catch_up().await?;
                    }
                }
                () = sleep_until(next_ping) => {
                    (next_ping, pings) = (Instant::now() + quiet, pings + 1);
                    self.send(&Reply::Ping(pings.to_string().parse()?).to_line()).await?;
                }
                Some(()) = news => self.catch_up().await?,
            }
        }
    }

    async fn send(&mut self, lines: &str) -> Result<(), Stop> {
        write(&mut self.writer, lines).await
    }

    async fn answer(&mut self, line: &str) -> Result<(), Stop> {
        let token = match codec::token(line) {
            "" => return Ok(()),
            token if token.len() > NAME_BYTES => NO_COMMAND,
            token => token,
        };
        let failure = match self.execute(line).await {
            Err(Stop::Refused(failure)) => failure,
            outcome => return outcome,
        };
        let error = Reply::Error(token.to_owned(), failure.reason().to_owned());
        self.send(&error.to_line()).await?;
        match failure.code() {
            NO_SESSION => Err(Stop::Close),
            _ => Ok(()),
        }
    }

    async fn execute(&mut self, line: &str) -> Result<(), Stop> {
        let home = Home::of(&self.context);
        match (Command::parse(line)?, &self.login) {
            (Command::Pong(_), _) => Ok(()),
            (Command::LogOut, _) => Err(Stop::Close),
            (Command::Ping(id), _) => {
                // First, so that a client can tell when it has what was waiting.
                self.catch_up().await?;
                self.send(&Reply::Pong(id).to_line()).await
            }
            (Command::NewUser(user), _) => {
                let accepted = Reply::UserAccepted(home.call(REGISTER, user).await?);
                self.context.waive_login();
                self.context.touch();
                self.send(&accepted.to_line()).await
            }
            (Command::LogIn(request), None) => {
                let login = Login::open(home, &self.clients, request).await?;
                let login = self.login.insert(login);
                if !self.context.admit() {
                    write(&mut self.writer, &notice(FULL)).await?;
                    return Err(Stop::Close);
                }
                self.next_fetch = Instant::now();
                commands::confirm_login(login, &mut self.writer).await
            }
            (_, None) => Err(Failure::forbidden("log in first").into()),
            (command, Some(login)) => {
                // These are answered by an event, which belongs before the next command's reply.
                if let Command::Message(_) | Command::PrivateMessage(_) | Command::Part(_) = command
                {
                    self.next_fetch = Instant::now();
                }
                commands::execute(login, &mut self.writer, command).await
            }
        }
    }

    /// Writes the events that are waiting.
    async fn catch_up(&mut self) -> Result<(), Stop> {
        for _ in 0..PAGES_AT_ONCE {
            let Some(login) = &mut self.login else { break };
            let page = login.next_page().await;
            self.next_fetch = Instant::now() + POLL;
            let page = match page {
                Ok(page) => page,
                // They stay where they are until the home is back.
                Err(failure) if failure.is_retryable() => break,
                Err(failure) => {
                    self.send(&notice(failure.reason())).await?;
                    return Err(Stop::Close);
                }
            };
            write(&mut self.writer, &page.lines).await?;
            login.written(&page).await;
            if !page.more {
                break;
            }
            self.next_fetch = Instant::now();
        }
        Ok(())
    }
}

fn reason_for(ending: Ending) -> &'static str {
    match ending {
        Ending::NoLogin => "no login within the limit login-timeout",
        Ending::Idle => "no line within the limit idle-timeout",
        _ => "the server is stopping",
    }
}
