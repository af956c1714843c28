//! One connection to a native server. A line that cannot be read is never lost in silence.

use amorphos::{Failure, Host};
use amorphos_bridge::{BadLine, Lines, Reader, Upstream, Writer};

use crate::codec::{self, Command, Reply};
use crate::limits::REPLY_BYTES;
use crate::service::{Event, Password, Text};

/// A line, and what it says.
pub(super) type Received = (String, Reply);

pub(super) struct Connection {
    server: Upstream,
    reader: Reader,
    writer: Writer,
    lines: Lines,
    exchanges: u64,
}

impl Connection {
    pub(super) async fn open(server: &Upstream, host: &Host) -> Result<Self, Failure> {
        let (reader, writer) = server.connect(host).await?.split();
        Ok(Self {
            server: server.clone(),
            reader,
            writer,
            lines: Lines::new(REPLY_BYTES),
            exchanges: 0,
        })
    }

    async fn send(&mut self, lines: &str) -> Result<(), Failure> {
        self.server.send(&mut self.writer, lines).await
    }

    /// The next line that we understand, and what it says. Cancelling this loses nothing.
    pub(super) async fn receive(&mut self) -> Result<Received, Failure> {
        match self.receive_within_limit().await? {
            Some(received) => Ok(received),
            None => unreadable(),
        }
    }

    /// The same, but `None` for a line that is too long.
    async fn receive_within_limit(&mut self) -> Result<Option<Received>, Failure> {
        loop {
            let line = self.reader.line(&mut self.lines).await;
            let line = match line.ok_or_else(|| self.server.fault("it closed the connection"))? {
                Ok(line) => line,
                Err(cause) => {
                    tracing::warn!(%cause, "cannot read a line from the Mira upstream");
                    return (cause != BadLine::TooLong).then(unreadable).transpose();
                }
            };
            match Reply::parse(&line) {
                Ok(Some(reply)) => return Ok(Some((line, reply))),
                Ok(None) => {}
                Err(failure) => {
                    let cause = failure.code();
                    tracing::warn!(cause, "cannot read a line from the Mira upstream");
                    if let Some(received) = replacement(codec::token(&line))? {
                        return Ok(Some(received));
                    }
                }
            }
        }
    }

    pub(super) async fn pong(&mut self, id: Text) -> Result<(), Failure> {
        self.send(&Command::Pong(id).to_line()).await
    }

    pub(super) async fn log_out(mut self) {
        if self.send(&Command::LogOut.to_line()).await.is_ok() {
            self.writer.close(self.reader).await;
        }
    }

    /// Sends `command` and gives the lines that answer it. Drop the connection if this fails.
    ///
    /// Mira's replies do not name their command, and some commands get none or several. So a ping
    /// follows the command, and its pong marks the end.
    pub(super) async fn exchange(
        &mut self,
        command: &str,
        mut on_event: impl FnMut(Event),
    ) -> Result<Vec<String>, Failure> {
        self.exchanges += 1;
        let mark: Text = self.exchanges.to_string().parse()?;
        let server = self.server.clone();
        let exchange = async {
            let ping = Command::Ping(mark.clone()).to_line();
            self.send(&[command, &ping].concat()).await?;
            let (mut replies, mut bytes) = (Vec::new(), 0);
            loop {
                let (line, reply) = self.receive_within_limit().await?.ok_or_else(too_long)?;
                let answers = codec::token(&line) == "UT" && codec::token(command) == "UT";
                match reply {
                    Reply::Pong(id) if id == mark => return Ok(replies),
                    Reply::Ping(id) => self.pong(id).await?,
                    Reply::Event(event) if !answers => on_event(event),
                    _ => {
                        bytes += line.len();
                        replies.push(line);
                    }
                }
                if bytes > REPLY_BYTES {
                    return Err(too_long());
                }
            }
        };
        server.within(exchange).await
    }
}

pub(super) fn read_replies(lines: &[String]) -> Result<Vec<Reply>, Failure> {
    let replies = lines.iter().filter_map(|line| Reply::parse(line).ok()?);
    let check = |reply| match reply {
        Reply::Error(_, reason) if reason == codec::NO_MATCH => None,
        Reply::Error(_, reason) => Some(Err(Failure::new("refused", reason))),
        reply => Some(Ok(reply)),
    };
    replies.filter_map(check).collect()
}

/// A server may quote the command in its refusal, and our answer may be stored.
pub(super) fn without_password(password: &Password, failure: Failure) -> Failure {
    let plain = |text: &str| text.replace('\\', "");
    match plain(failure.reason()).contains(&plain(password.reveal())) {
        true => Failure::new(failure.code().to_owned(), "the upstream server refused"),
        false => failure,
    }
}

/// What replaces a line that cannot be read, if nobody would otherwise notice that it is lost.
fn replacement(token: &str) -> Result<Option<Received>, Failure> {
    Ok(match token {
        "M" | "PM" | "NM" | "GP" | "UT" | "U" | "G" => Some(unreadable()?),
        // Some commands succeed without a reply, so a refusal must stay one.
        "E" => {
            let refusal = Reply::Error("?".into(), "the upstream server refused".into());
            Some((refusal.to_line().trim_end().to_owned(), refusal))
        }
        _ => None,
    })
}

fn unreadable() -> Result<Received, Failure> {
    let notice = "the upstream server sent a line that cannot be read, perhaps a message";
    Ok((String::new(), Reply::Event(Event::Notice(notice.parse()?))))
}

fn too_long() -> Failure {
    Failure::too_large(format!(
        "the upstream server's reply is over {REPLY_BYTES} bytes"
    ))
}
