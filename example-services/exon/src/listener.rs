//! A native client's connection. Each command becomes a call to the service at `home`, and gets
//! exactly one reply, in order.

use amorphos::{Error, Failure};
use amorphos_bridge::{ClientContext, Stream};

use crate::codec::{self, Command, Input};
use crate::service::{
    ADD_COMMENT, ADD_ITEM, AUTHENTICATE, CUT_AT_QUOTE, DELETE_ITEM, Data, Document, GET_ITEM,
    INVALID_SESSION, ItemId, Login, NewComment, NewItem,
};

/// For a client past the limit `connections`.
pub(crate) fn refusal() -> Vec<u8> {
    codec::write_reply(&Document::too_many_connections())
}

pub(crate) async fn converse(stream: Stream, context: ClientContext) {
    context.waive_login();
    let (mut reader, mut writer) = stream.split();
    let (mut lines, mut client) = (
        codec::lines(),
        Client {
            context: &context,
            login: None,
        },
    );
    while let Ok(Some(line)) = context.wait(reader.line(&mut lines)).await {
        let document = match codec::read_input(line) {
            Input::Blank => continue,
            Input::Quit => break,
            Input::Malformed => Document::protocol_error(),
            Input::Command(_) if !context.admit() => {
                _ = writer.send(refusal()).await;
                break;
            }
            Input::Command(command) => client
                .run(command)
                .await
                .unwrap_or_else(|error| explain(&error)),
        };
        if writer.send(codec::write_reply(&document)).await.is_err() {
            return;
        }
        context.touch();
    }
    writer.close(reader).await;
}

struct Client<'a> {
    context: &'a ClientContext,
    /// With its token. An Exon login lasts as long as its connection, which a session may not.
    login: Option<(Login, String)>,
}

impl Client<'_> {
    async fn run(&mut self, command: Command) -> Result<Document, Error> {
        if let Command::Auth(login) = command {
            self.login = None;
            return self.log_in(login).await;
        }
        // The service would say the same, and store that. Its guard can only give failures.
        if let (Command::Del(id), None) = (&command, &self.login) {
            return Ok(Document::not_logged_in(Data::Text(id.to_string())));
        }
        let outcome = self.call(command.clone()).await;
        let lapsed = match &outcome {
            Ok(document) => document.is_not_logged_in(),
            Err(error) => code(error) == Some(INVALID_SESSION),
        };
        match &self.login {
            Some((login, _)) if lapsed => match self.log_in(login.clone()).await?.is_success() {
                true => self.call(command).await,
                false => Ok(outcome.unwrap_or_else(|_| Document::not_logged_in(Data::Nothing))),
            },
            _ => outcome,
        }
    }

    async fn log_in(&mut self, login: Login) -> Result<Document, Error> {
        let mut document = self.call(Command::Auth(login.clone())).await?;
        self.login = document.session.take().map(|token| (login, token));
        Ok(document)
    }

    async fn call(&self, command: Command) -> Result<Document, Error> {
        let (host, home) = (self.context.host(), self.context.home());
        let session = self.login.as_ref().map(|(_, token)| token.clone());
        match command {
            Command::Id(id) => host.call(GET_ITEM.at(home), &ItemId { id, session }),
            Command::Add { name, comments } => host.call(
                ADD_ITEM.at(home),
                &NewItem {
                    name,
                    comments,
                    session,
                },
            ),
            Command::Comment { id, comments } => host.call(
                ADD_COMMENT.at(home),
                &NewComment {
                    id,
                    comments,
                    session,
                },
            ),
            Command::Auth(login) => host.call(AUTHENTICATE.at(home), &login),
            Command::Del(id) => host.call(DELETE_ITEM.at(home), &ItemId { id, session }),
        }
        .await
    }
}

fn code(error: &Error) -> Option<&str> {
    error.failure().map(Failure::code)
}

fn explain(error: &Error) -> Document {
    // Nothing in Exon's documentation would tell the client what is wrong.
    if let Some(reason) = error.failure().map(Failure::reason)
        && reason.ends_with(CUT_AT_QUOTE)
    {
        return Document {
            data: Data::Text(reason.to_owned()),
            ..Document::protocol_error()
        };
    }
    match code(error) {
        Some("invalid-payload" | "too-large") => return Document::protocol_error(),
        // A flood of logins must not become a flood of log lines.
        Some("overloaded") => {}
        _ => tracing::warn!(%error, "an Exon client's command failed"),
    }
    Document::unavailable()
}
