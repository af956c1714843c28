//! Runs the service's actions on the engine or an upstream. A request whose session has ended is
//! never put down to `anon`.

use std::sync::Arc;

use amorphos::{Context, Failure, Host, Protocol, Service};
use amorphos_bridge::{Options, Sessions, Upstream};

use crate::codec::{self, Command};
use crate::engine::{self, Engine};
use crate::service::{
    ADD_COMMENT, ADD_ITEM, AUTHENTICATE, DELETE_ITEM, Data, Document, GET_ITEM, INVALID_SESSION,
    ItemId, NAME, NewComment, NewItem,
};
use crate::upstream::Relay;

const NAME_BYTES: usize = 1024;

type Cx = Context<Items>;

#[derive(Clone)]
pub(crate) struct Items {
    sessions: Sessions,
    backend: Arc<Backend>,
}

enum Backend {
    Engine(Engine),
    Upstream(Relay),
}

impl Items {
    pub(crate) fn new(options: &Options, max_items: u32) -> Self {
        let sessions = Sessions::new(NAME, &options.limits);
        let backend = match Upstream::new(options) {
            Some(upstream) => Backend::Upstream(Relay::new(upstream, sessions.clone())),
            None => Backend::Engine(Engine::new(sessions.clone(), max_items)),
        };
        Self {
            sessions,
            backend: Arc::new(backend),
        }
    }

    pub(crate) fn serve(&self, protocol: Protocol) -> Protocol {
        let items = Service::with_state("items", self.clone())
            .action(GET_ITEM, |cx, ItemId { id, session }| {
                run(cx, Command::Id(id), session)
            })
            .durable_action(ADD_ITEM, |cx, item: NewItem| {
                let (name, comments) = (item.name, item.comments);
                run(cx, Command::Add { name, comments }, item.session)
            })
            .durable_action(ADD_COMMENT, |cx, comment: NewComment| {
                let (id, comments) = (comment.id, comment.comments);
                run(cx, Command::Comment { id, comments }, comment.session)
            })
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
