//! One connection to a native server.

use amorphos::{Failure, Host};
use amorphos_bridge::{Lines, Reader, Upstream, Writer};

use crate::codec::{self, Command, Reply};
use crate::limits::REPLY_BYTES;
use crate::service::{Event, Text};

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
        let sent = self.writer.send(lines).await;
        sent.map_err(|error| self.server.fault(error))
    }

    /// The next line that we understand, and what it says. Cancelling this loses nothing.
    pub(super) async fn hear(&mut self) -> Result<(String, Reply), Failure> {
        loop {
            let line = self.reader.line(&mut self.lines).await;
            let line = line.ok_or_else(|| self.server.fault("it closed the connection"))?;
            let parsed = line.map_err(|bad| bad.to_string()).and_then(|line| {
                let reply = Reply::parse(&line).map_err(|failure| failure.code().to_owned())?;
                Ok(reply.map(|reply| (line, reply)))
            });
            match parsed {
                Ok(Some(heard)) => return Ok(heard),
                Ok(None) => {}
                Err(cause) => tracing::warn!(cause, "skipped a line from the Mira upstream"),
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
                let (line, reply) = self.hear().await?;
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
                    return Err(Failure::too_large(format!(
                        "the upstream server's reply is over {REPLY_BYTES} bytes"
                    )));
                }
            }
        };
        server.within(exchange).await
    }
}
