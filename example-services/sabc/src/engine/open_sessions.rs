//! The engine's sessions, and how they end. However one does, whoever awaits its responses is told.

use std::sync::Arc;

use amorphos::store::Transaction;
use amorphos::{Context, Failure, Host};
use amorphos_bridge::{Accounts, Session, Sessions, normalised, spellings};
use tokio::sync::Notify;

use super::awaited::{self, Party};
use crate::service::{PUSH, Push};
use crate::watch::Watch;

pub(super) struct OpenSessions {
    pub(super) accounts: Accounts,
    pub(super) stored: Sessions,
    /// Says that a session has ended, whose askers should hear of it now.
    pub(super) ended: Notify,
    /// The sessions that this replica opened, or found when it started.
    pub(super) watch: Watch<Session>,
}

impl OpenSessions {
    pub(super) fn new(accounts: Accounts, stored: Sessions) -> Self {
        Self {
            accounts,
            watch: Watch::new(stored.clone()),
            stored,
            ended: Notify::new(),
        }
    }

    pub(super) async fn start(self: &Arc<Self>, host: &Host) {
        let has_resumed = self.resume_watch(host).await.is_ok();
        host.spawn(Arc::clone(self).report_ended(host.clone(), has_resumed));
    }

    /// Tells the clients of sessions that end in the store, and whoever awaits their responses.
    async fn report_ended(self: Arc<Self>, host: Host, mut has_resumed: bool) {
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
        for session in self.stored.all(&host.store().await?).await? {
            self.watch.add(session.id(), session.clone());
        }
        Ok(())
    }

    /// The sessions of the client that `id` names in any Unicode form, oldest first.
    pub(super) async fn of_client(&self, host: &Host, id: &str) -> Result<Vec<Session>, Failure> {
        let store = host.store().await?;
        let mut names = spellings(id);
        if names.len() > 1 {
            names = match self.accounts.find(&store, id).await? {
                Some(account) => vec![account.name().to_owned()],
                // An anonymous session that the first release opened has its id as typed.
                None => vec![normalised(id), id.to_owned()],
            };
        }
        for name in names {
            let sessions = self.stored.of_user(&store, &name).await?;
            if !sessions.is_empty() {
                return Ok(sessions);
            }
        }
        Ok(Vec::new())
    }

    /// Whether the session is an anonymous one whose id has since become an account's.
    pub(super) async fn is_displaced(
        &self,
        host: &Host,
        session: &Session,
    ) -> Result<bool, Failure> {
        let store = host.store().await?;
        Ok(session.account().is_none()
            && self.accounts.find(&store, session.user()).await?.is_some())
    }

    pub(super) async fn disconnect<S>(
        self: &Arc<Self>,
        cx: &Context<S>,
        session: &Session,
    ) -> Result<(), Failure> {
        self.close(&mut *cx.transaction().await?, session.id())
            .await?;
        let (sessions, id) = (Arc::clone(self), session.id().to_owned());
        cx.after_commit(move || sessions.closed(&id));
        Ok(())
    }

    /// Ends a session that its client has not asked to end.
    pub(super) async fn end(&self, host: &Host, session: &str) -> Result<(), Failure> {
        let mut tx = host.store().await?.begin().await?;
        self.close(&mut tx, session).await?;
        tx.commit().await?;
        self.closed(session);
        Ok(())
    }

    /// What follows the commit of [`close`](Self::close).
    fn closed(&self, session: &str) {
        self.watch.remove(session);
        self.ended.notify_one();
    }

    async fn close(&self, tx: &mut Transaction, session: &str) -> Result<(), Failure> {
        self.stored.close(tx, session).await?;
        awaited::leave(tx, &Party::Session(session.to_owned())).await
    }
}
