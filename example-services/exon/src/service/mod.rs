//! The actions of `exon/items`, and their payloads. See `spec/exon.md`.

pub(crate) mod document;
mod requests;

use std::sync::Arc;
use std::time::Duration;

use amorphos::{Action, Context, Failure, Host, Protocol, Retransmission, Service};
use amorphos_bridge::{Sessions, Upstream, refuse_secrets};

use crate::Settings;
use crate::codec::{self, Command};
use crate::engine::{self, Engine};
use crate::upstream::Relay;
pub use document::{Data, Document, Item, Status};
pub use requests::{ItemId, Login, NewComment, NewItem};

pub(crate) const NAME: &str = "exon";
pub(crate) const INVALID_SESSION: &str = "invalid-session";
const NAME_BYTES: usize = 1024;

/// Reads an item.
pub const GET_ITEM: Action<ItemId, Document> = Action::new(NAME, "items", "get-item");

/// Adds an item, unless one has its name. Durable.
pub const ADD_ITEM: Action<NewItem, Document> = Action::new(NAME, "items", "add-item");

/// Appends a comment to an item. Durable.
pub const ADD_COMMENT: Action<NewComment, Document> = Action::new(NAME, "items", "add-comment");

/// Logs in, and gives a [`Document::session`]. It can be called, but not sent.
pub const AUTHENTICATE: Action<Login, Document> = Action::new(NAME, "items", "authenticate");

/// Deletes an item, which needs a session. Durable.
pub const DELETE_ITEM: Action<ItemId, Document> = Action::new(NAME, "items", "delete-item");

pub(crate) type Cx = Context<Items>;

#[derive(Clone)]
pub(crate) struct Items {
    pub(crate) sessions: Sessions,
    backend: Arc<Backend>,
}

enum Backend {
    Engine(Engine),
    Upstream(Relay),
}

pub(crate) fn caller() -> Protocol {
    Protocol::new(NAME, "1.0.0")
        .timeout(Duration::from_secs(10))
        .retransmission(Retransmission::default())
        .outbox_guard(refuse_secrets(&["/password", "/passwd"]))
}

impl Items {
    pub(crate) fn new(settings: &Settings) -> Self {
        let backend = match Upstream::new(&settings.options) {
            Some(upstream) => Backend::Upstream(Relay::new(upstream)),
            None => Backend::Engine(Engine::new(settings.max_items)),
        };
        Self {
            sessions: Sessions::new(NAME, &settings.options.limits),
            backend: Arc::new(backend),
        }
    }

    pub(crate) fn serve(&self, protocol: Protocol) -> Protocol {
        let items = Service::with_state("items", self.clone())
            .action(GET_ITEM, |cx, ItemId { id, session }| {
                run(cx, Command::Id(id), session)
            })
            .durable_action(
                ADD_ITEM,
                |cx,
                 NewItem {
                     name,
                     comments,
                     session,
                 }| { run(cx, Command::Add { name, comments }, session) },
            )
            .durable_action(
                ADD_COMMENT,
                |cx,
                 NewComment {
                     id,
                     comments,
                     session,
                 }| { run(cx, Command::Comment { id, comments }, session) },
            )
            .action(AUTHENTICATE, |cx, login| {
                run(cx, Command::Auth(login), None)
            })
            .durable_action(DELETE_ITEM, |cx, ItemId { id, session }| {
                run(cx, Command::Del(id), session)
            });
        protocol
            .schema(amorphos_bridge::SCHEMA)
            .schema(engine::SCHEMA)
            .service(items)
    }

    pub(crate) fn start(&self, host: &Host) {
        if let Backend::Upstream(relay) = &*self.backend {
            relay.start(host);
        }
    }
}

async fn run(cx: Cx, command: Command, token: Option<String>) -> Result<Document, Failure> {
    check(&command)?;
    let Items { sessions, backend } = cx.state();
    if let Some(token) = &token {
        if let Some(session) = sessions.find(&cx, token).await? {
            let answer = match &**backend {
                Backend::Engine(engine) => {
                    Some(engine.run(&cx, &command, Some(session.user())).await?)
                }
                Backend::Upstream(relay) => relay.run_as(&cx, &session, &command).await?,
            };
            if let Some(document) = answer {
                return Ok(document);
            }
        }
        // It would otherwise be put down to `anon` for good.
        if matches!(command, Command::Add { .. }) {
            return Err(Failure::new(
                INVALID_SESSION,
                "the session has ended or is not this host's; authenticate again",
            ));
        }
    }
    match (&command, &**backend) {
        (Command::Del(id), _) => Ok(Document::not_logged_in(Data::Text(id.to_string()))),
        (_, Backend::Engine(engine)) => engine.run(&cx, &command, None).await,
        (_, Backend::Upstream(relay)) => relay.run(&cx, &command).await,
    }
}

fn check(command: &Command) -> Result<(), Failure> {
    match command {
        Command::Add { name, .. } if name.trim().is_empty() || name.len() > NAME_BYTES => {
            Err(Failure::invalid_payload(format!(
                "name must not be blank, and has at most {NAME_BYTES} bytes"
            )))
        }
        Command::Comment { id: 0, .. } => Err(Failure::invalid_payload("id must be more than 0")),
        // The engine refuses the same, so that moving to or from an upstream changes nothing.
        command => codec::write_command(command).map(drop),
    }
}
