//! The built-in server: logins, and a handler for messages. A response that a handler gives is
//! checked like any other, and names the message that it answers.

mod awaited;
mod client_id;
mod handler;
mod open_sessions;
mod router;

use std::sync::Arc;
use std::time::Duration;

use amorphos::{Context, Failure, Host};
use amorphos_bridge::{Accounts, Session, Sessions, normalised};

use crate::Message;
use crate::service::{Connect, Connected, failures};
use awaited::Party;
pub(crate) use awaited::SCHEMA;
pub(crate) use client_id::check_client_id;
pub use handler::{Exchange, Handler, Relay};
use open_sessions::OpenSessions;
pub(crate) use router::Router;

/// What the engine needs of the settings.
pub(crate) struct Config {
    pub(crate) accounts: Accounts,
    pub(crate) sessions: Sessions,
    pub(crate) handler: Arc<dyn Handler>,
    pub(crate) anonymous: bool,
    pub(crate) body_bytes: usize,
    pub(crate) response_timeout: Duration,
}

pub(crate) struct Engine {
    sessions: Arc<OpenSessions>,
    router: Arc<Router>,
    handler: Arc<dyn Handler>,
    anonymous: bool,
    body_bytes: usize,
}

impl Engine {
    pub(crate) fn new(config: Config) -> Self {
        let sessions = Arc::new(OpenSessions::new(config.accounts, config.sessions));
        Self {
            router: Arc::new(Router::new(Arc::clone(&sessions), config.response_timeout)),
            sessions,
            handler: config.handler,
            anonymous: config.anonymous,
            body_bytes: config.body_bytes,
        }
    }

    pub(crate) async fn start(&self, host: &Host) {
        self.sessions.start(host).await;
        host.spawn(Arc::clone(&self.router).sweep(host.clone()));
    }

    pub(crate) fn router(&self) -> &Router {
        &self.router
    }

    pub(crate) async fn disconnect<S>(
        &self,
        cx: &Context<S>,
        session: &Session,
    ) -> Result<(), Failure> {
        self.sessions.disconnect(cx, session).await
    }

    pub(crate) async fn connect<S>(
        &self,
        cx: &Context<S>,
        login: Connect,
    ) -> Result<Connected, Failure> {
        let (store, id) = (cx.store()?, &login.client_id);
        let OpenSessions {
            accounts, stored, ..
        } = &*self.sessions;
        check_client_id(id)?;
        let (token, session) = if self.anonymous && accounts.find(store, id).await?.is_none() {
            stored.open_guest(cx, &normalised(id)).await?
        } else {
            let passcode = login.client_passcode.unwrap_or_default();
            let account = accounts.verify(store, id, &passcode).await?;
            let account = account.ok_or_else(failures::login_failed)?;
            stored.open(cx, &account).await?
        };
        let connected = Connected::new(token, session.id(), session.expires());
        let sessions = Arc::clone(&self.sessions);
        cx.after_commit(move || sessions.watch.add(session.id(), session.clone()));
        Ok(connected)
    }

    pub(crate) async fn message(
        &self,
        host: &Host,
        session: Session,
        message: Message,
    ) -> Result<Option<Message>, Failure> {
        if self.sessions.is_displaced(host, &session).await? {
            return Err(failures::no_such_session());
        }
        let responder = Party::Session(session.id().to_owned());
        let exchange = Exchange {
            sessions: Arc::clone(&self.sessions),
            router: Arc::clone(&self.router),
            body_bytes: self.body_bytes,
            host: host.clone(),
            session,
        };
        if !message.is_original() {
            if !self.router.carry_back(host, &responder, &message).await? {
                self.handler.response(&exchange, message).await?;
            }
            return Ok(None);
        }
        let awaited = message.awaits().map(str::to_owned);
        let response = self.handler.message(&exchange, message).await?;
        let Some(mut response) = response.filter(|_| awaited.is_some()) else {
            return Ok(None);
        };
        (response.ref_msg_id, response.send_only) = (awaited, false);
        response.check(self.body_bytes).map_err(|failure| {
            tracing::error!(%failure, "an sABC handler gave a response that cannot be sent");
            Failure::internal()
        })?;
        Ok(Some(response))
    }
}
