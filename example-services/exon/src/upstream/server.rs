//! Exchanges one command with a native server, and learns how that server differs from others.
//!
//! A command is sent once, since it may take effect. Only a login is tried in a second form.
//!
//! A line that crashes the original server leaves it answering nobody until it is restarted. So we
//! never send it a comment on a missing item, nor its later revision `passwd=` or `del`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use amorphos::{Failure, Host};
use amorphos_bridge::{Reader, Upstream, Writer};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::{Instant, timeout};

use super::replies::Replies;
use crate::codec::{self, Command};
use crate::service::{CUT_AT_QUOTE, Data, Document, Login};

/// The later revision of the original server takes only the first, and the earlier only the second.
const PASSWORD_KEYS: [&str; 2] = ["password", EARLIER_KEY];
const EARLIER_KEY: &str = "passwd";
/// How long a protocol error waits for a further reply, which would show that it was a blank line's.
const FURTHER_REPLY: Duration = Duration::from_secs(1);
/// A refused login repeats its name, which shows what becomes of a quote and changes nothing.
const PROBE: &str = "amorphos-probe\"quote";
const PROBE_LASTS: Duration = Duration::from_secs(600);
const CANNOT_DELETE: &str = "Could not delete the item, since that would crash the upstream server";
const CLOSED: &str = "it closed the connection without a reply";

pub(super) type Connection = (Reader, Writer);
/// A reply, and its connection if nothing on that could be taken for the next reply.
pub(super) type Answered = (Document, Option<Connection>);

pub(super) struct Server {
    pub(super) upstream: Upstream,
    /// That of the last login which succeeded.
    password_key: Mutex<Option<&'static str>>,
    /// Whether it has taken a blank line for a bad command, and so is sent no more of them.
    refuses_blank_lines: AtomicBool,
    /// Whether its last reply had `info`, as those of the original server's later revision do.
    is_later_revision: AtomicBool,
    /// Whether it keeps a quote in a value, and when that was found out.
    keeps_quotes: tokio::sync::Mutex<Option<(bool, Instant)>>,
}

impl Server {
    pub(super) fn new(upstream: Upstream) -> Self {
        let (password_key, refuses_blank_lines, is_later_revision, keeps_quotes) =
            Default::default();
        Self {
            upstream,
            password_key,
            refuses_blank_lines,
            is_later_revision,
            keeps_quotes,
        }
    }

    /// Fails for a command that the server would change without a word, and gives the answer to one
    /// that might crash it.
    pub(super) async fn check(
        &self,
        host: &Host,
        command: &Command,
    ) -> Result<Option<Document>, Failure> {
        let quoted = command.texts().into_iter().find(|it| it.1.contains('"'));
        if let Some((field, _)) = quoted
            && !self.keeps_quotes(host).await?
        {
            return Err(Failure::invalid_payload(format!("{field} {CUT_AT_QUOTE}")));
        }
        let Command::Comment { id, .. } = *command else {
            return Ok(None);
        };
        let found = self.unless_busy(self.run(host, &Command::Id(id)).await?)?;
        Ok((!found.is_success()).then(|| Document::comment_refused(id)))
    }

    /// The answer to a `del` that would crash the server. Its revision is known after a login.
    pub(super) fn refuse_deleting(&self, command: &Command) -> Option<Document> {
        match command {
            Command::Del(id) if self.is_later_revision.load(Relaxed) => {
                Some(Document::error(CANNOT_DELETE, Data::Text(id.to_string())))
            }
            _ => None,
        }
    }

    /// A server that is busy has not answered what we asked.
    fn unless_busy(&self, reply: Document) -> Result<Document, Failure> {
        match [Document::unavailable(), Document::too_many_connections()].contains(&reply) {
            true => Err(self.upstream.fault(reply.message)),
            false => Ok(reply),
        }
    }

    async fn keeps_quotes(&self, host: &Host) -> Result<bool, Failure> {
        let mut known = self.keeps_quotes.lock().await;
        if let Some((keeps, _)) = known.filter(|(_, since)| since.elapsed() < PROBE_LASTS) {
            return Ok(keeps);
        }
        let (refusal, _) = self.log_in(host, &Login::new(PROBE, "none")).await?;
        let keeps = self.unless_busy(refusal)?.data == Data::Text(PROBE.into());
        *known = Some((keeps, Instant::now()));
        Ok(keeps)
    }

    /// Runs a command on a connection that nobody has logged in on.
    pub(super) async fn run(&self, host: &Host, command: &Command) -> Result<Document, Failure> {
        let connection = self.upstream.borrow(host).await?;
        let (document, reusable) = self.exchange(connection, command).await?;
        if let Some((reader, writer)) = reusable {
            self.upstream.give_back(reader, writer);
        }
        Ok(document)
    }

    /// Logs in on a new connection.
    pub(super) async fn log_in(&self, host: &Host, login: &Login) -> Result<Answered, Failure> {
        let (command, known) = (Command::Auth(login.clone()), *self.password_key.lock());
        let mut keys = PASSWORD_KEYS;
        keys.sort_by_key(|key| Some(*key) != known);
        let mut refusal = Err(None);
        for key in keys {
            if key == EARLIER_KEY {
                // The first key got no reply, so a harmless command has to show the revision.
                if refusal.is_err() && known != Some(key) {
                    self.run(host, &Command::Id(1)).await?;
                }
                if self.is_later_revision.load(Relaxed) {
                    continue;
                }
            }
            let line = codec::write_command_with(&command, key)?;
            let connection = self.upstream.connect(host).await?.split();
            match self.send(connection, &command, line).await {
                Ok(Some(answered)) if answered.0.is_success() => {
                    *self.password_key.lock() = Some(key);
                    return Ok(answered);
                }
                Ok(Some((document, _))) if !document.is_protocol_error() => {
                    refusal = Ok(document);
                    // Until a key has worked, this may be a server that saw no password.
                    if known.is_some() {
                        break;
                    }
                }
                Ok(Some((document, _))) => refusal = refusal.or(Ok(document)),
                Ok(None) => {}
                Err(failure) => refusal = refusal.or(Err(Some(failure))),
            }
        }
        match refusal {
            Ok(document) => Ok((document, None)),
            Err(failure) => Err(failure.unwrap_or_else(|| self.upstream.fault(CLOSED))),
        }
    }

    /// Runs a command other than a login.
    pub(super) async fn exchange(
        &self,
        connection: Connection,
        command: &Command,
    ) -> Result<Answered, Failure> {
        let answered = self
            .send(connection, command, codec::write_command(command)?)
            .await?;
        answered.ok_or_else(|| self.upstream.fault(CLOSED))
    }

    /// `None` if the server closes the connection instead of replying.
    async fn send(
        &self,
        (mut reader, mut writer): Connection,
        command: &Command,
        mut line: String,
    ) -> Result<Option<Answered>, Failure> {
        // The original server holds some replies back until the next line comes.
        if !self.refuses_blank_lines.load(Relaxed) {
            line.push('\n');
        }
        let mut replies = Replies::default();
        let reply = self.upstream.within(async {
            self.upstream.send(&mut writer, line).await?;
            self.read(&mut reader, &mut replies, command).await
        });
        let Some(mut document) = reply.await? else {
            return Ok(None);
        };
        // It may answer the blank line before. A login has none, being first on its connection.
        if document.is_protocol_error() && !matches!(command, Command::Auth(_)) {
            let further = timeout(FURTHER_REPLY, self.read(&mut reader, &mut replies, command));
            let Ok(Ok(Some(further))) = further.await else {
                return Ok(Some((document, None)));
            };
            self.refuses_blank_lines.store(true, Relaxed);
            document = further;
        }
        let is_clean = match replies.next() {
            Ok(Some(surplus)) => {
                let surplus = codec::read_reply(command, &surplus);
                let is_refusal = surplus.is_some_and(|surplus| surplus.is_protocol_error());
                self.refuses_blank_lines.fetch_or(is_refusal, Relaxed);
                is_refusal
            }
            rest => rest.is_ok(),
        };
        let reusable = (is_clean && replies.is_empty()).then_some((reader, writer));
        Ok(Some((document, reusable)))
    }

    async fn read(
        &self,
        reader: &mut Reader,
        replies: &mut Replies,
        command: &Command,
    ) -> Result<Option<Document>, Failure> {
        let fault = |cause| self.upstream.fault(cause);
        loop {
            if let Some(reply) = replies.next().map_err(fault)? {
                let has_info = |reply: Value| reply.get("info").is_some();
                let is_later = serde_json::from_str(&reply).is_ok_and(has_info);
                self.is_later_revision.store(is_later, Relaxed);
                let document = codec::read_reply(command, &reply);
                return document
                    .map(Some)
                    .ok_or_else(|| fault("its reply is not an Exon document"));
            }
            match reader.chunk().await {
                Some(bytes) => replies.push(bytes),
                None => return Ok(None),
            }
        }
    }
}
