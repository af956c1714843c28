//! The built-in server: logins, and a handler for messages.

mod awaited;
mod handler;
mod relay;

use std::sync::Arc;
use std::time::Duration;

use amorphos::store::Transaction;
use amorphos::{Failure, Host};
use amorphos_bridge::{Accounts, Bridge, Session, Sessions};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::codec::{check_header, header};
use crate::service::{Connect, Connected, Cx, NAME, PUSH, Push, failures};
use crate::watch::Watch;
use crate::{Message, Settings};
use awaited::Party;
pub(crate) use awaited::SCHEMA;
pub use handler::{Exchange, Handler, Relay};

const CLIENT_ID_BYTES: usize = 64;
const SWEEP_PERIOD: Duration = Duration::from_secs(5);

pub(crate) struct Engine {
    accounts: Accounts,
    sessions: Sessions,
    handler: Arc<dyn Handler>,
    anonymous: bool,
    body_bytes: usize,
    response_timeout: Duration,
    /// Says that a session has ended, whose askers should hear of it now.
    sweep: Notify,
    /// The sessions that this replica opened, or found when it started.
    watch: Watch<Session>,
}

/// An id must be fit to stand in `to` and `from`, where `@` brings in a host.
pub(crate) fn check_client_id(id: &str) -> Result<(), Failure> {
    check_header(header::CLIENT_ID, id)?;
    if !(1..=CLIENT_ID_BYTES).contains(&id.len()) || id.contains('@') || id.trim() != id {
        return Err(Failure::invalid_payload(format!(
            "a client's id has 1 to {CLIENT_ID_BYTES} bytes, no `@` and no outer spaces"
        )));
    }
    Ok(())
}

impl Engine {
    pub(crate) fn new(settings: &Settings) -> Self {
        let sessions = Sessions::new(NAME, &settings.options.limits);
        Self {
            accounts: settings.accounts(),
            watch: Watch::new(sessions.clone()),
            sessions,
            handler: Arc::clone(&settings.handler),
            anonymous: settings.anonymous,
            body_bytes: settings.max_message_size,
            response_timeout: settings.response_timeout,
            sweep: Notify::new(),
        }
    }

    pub(crate) async fn start(self: &Arc<Self>, host: &Host) {
        let has_resumed = self.resume_watch(host).await.is_ok();
        host.spawn(Arc::clone(self).dismiss_ended(host.clone(), has_resumed));
        let (engine, own) = (Arc::clone(self), host.clone());
        host.spawn(async move {
            let period = SWEEP_PERIOD.min(engine.response_timeout);
            loop {
                _ = timeout(period, engine.sweep.notified()).await;
                if let Err(failure) = engine.give_up_on_overdue(&own).await {
                    tracing::debug!(%failure, "cannot look for overdue sABC responses");
                }
            }
        });
    }

    /// Tells the clients of sessions that end in the store, and whoever awaits their responses.
    async fn dismiss_ended(self: Arc<Self>, host: Host, mut has_resumed: bool) {
        loop {
            for session in self.watch.next_ended(&host).await {
                match self.end(&host, session.id()).await {
                    Ok(()) => _ = host.notify(PUSH.at(session.host()), &Push::end(session.id())),
                    Err(_) => self.watch.add(session.id(), session.clone()),
                }
            }
            has_resumed = has_resumed || self.resume_watch(&host).await.is_ok();
        }
    }

    /// Clients of other hosts' listeners stay connected while this one restarts.
    async fn resume_watch(&self, host: &Host) -> Result<(), Failure> {
        for session in self.sessions.all(&host.store().await?).await? {
            self.watch.add(session.id(), session.clone());
        }
        Ok(())
    }

    pub(crate) async fn connect(
        self: &Arc<Self>,
        cx: &Cx,
        login: Connect,
    ) -> Result<Connected, Failure> {
        let (store, id) = (cx.store()?, &login.client_id);
        check_client_id(id)?;
        let (token, session) = if self.anonymous && self.accounts.find(store, id).await?.is_none() {
            self.sessions.open_guest(cx, id).await?
        } else {
            let passcode = login.client_passcode.unwrap_or_default();
            let account = self.accounts.verify(store, id, &passcode).await?;
            let account = account.ok_or_else(failures::login_failed)?;
            self.sessions.open(cx, &account).await?
        };
        let connected = Connected::new(token, session.id(), session.expires());
        let engine = Arc::clone(self);
        cx.after_commit(move || engine.watch.add(session.id(), session.clone()));
        Ok(connected)
    }

    /// Whether the session is an anonymous one whose id has since become an account's.
    async fn is_displaced(&self, host: &Host, session: &Session) -> Result<bool, Failure> {
        let store = host.store().await?;
        Ok(session.account().is_none()
            && self.accounts.find(&store, session.user()).await?.is_some())
    }

    pub(crate) async fn message(
        self: &Arc<Self>,
        host: &Host,
        session: Session,
        message: Message,
    ) -> Result<Option<Message>, Failure> {
        if self.is_displaced(host, &session).await? {
            return Err(failures::no_such_session());
        }
        let responder = Party::Session(session.id().to_owned());
        let exchange = Exchange {
            engine: Arc::clone(self),
            host: host.clone(),
            session,
        };
        if !message.is_original() {
            if !self.carry_back(host, &responder, &message).await? {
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

    pub(crate) async fn disconnect(
        self: &Arc<Self>,
        cx: &Cx,
        session: &Session,
    ) -> Result<(), Failure> {
        self.close(&mut *cx.transaction().await?, session.id())
            .await?;
        let (engine, id) = (Arc::clone(self), session.id().to_owned());
        cx.after_commit(move || engine.closed(&id));
        Ok(())
    }

    /// Ends a session that its client has not asked to end.
    async fn end(&self, host: &Host, session: &str) -> Result<(), Failure> {
        let mut tx = host.store().await?.begin().await?;
        self.close(&mut tx, session).await?;
        tx.commit().await?;
        self.closed(session);
        Ok(())
    }

    /// What follows the commit of [`close`](Self::close).
    fn closed(&self, session: &str) {
        self.watch.remove(session);
        self.sweep.notify_one();
    }

    async fn close(&self, tx: &mut Transaction, session: &str) -> Result<(), Failure> {
        self.sessions.close(tx, session).await?;
        awaited::leave(tx, &Party::Session(session.to_owned())).await
    }
}
