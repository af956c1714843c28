//! Carrying messages between clients, and their responses back.
//!
//! Each hop is a call that ends when the message is queued for its recipient. So a sender that
//! waits for each answer has its messages arrive in order, and learns of any that do not.

use std::sync::Arc;
use std::time::Duration;

use amorphos::{Failure, Host, HostName};
use amorphos_bridge::Session;
use tokio::time::timeout;

use super::awaited::{self, Awaited, Party};
use super::client_id::check_client_id;
use super::open_sessions::OpenSessions;
use crate::Message;
use crate::service::failures::{self, NO_SUCH_CLIENT, NO_SUCH_SESSION};
use crate::service::{PUSH, Push, RELAY, RELAY_TIMEOUT, RESPOND, Relayed, push_to};

const FROM: &str = "from";
const SWEEP_PERIOD: Duration = Duration::from_secs(5);

fn not_connected(client: &str) -> Failure {
    Failure::new(NO_SUCH_CLIENT, format!("{client} is not connected"))
}

/// What another host says of its sessions must not pass for the end of the sender's own.
fn from_other_host(failure: Failure, client: &str) -> Failure {
    match failure.code() {
        NO_SUCH_SESSION => not_connected(client),
        _ => failure,
    }
}

impl Awaited {
    /// `response`, as its asker is to see it.
    fn readdress(&self, mut response: Message) -> Message {
        (response.msg_id, response.ref_msg_id) = (None, Some(self.asked_as.clone()));
        match self.asker {
            Party::Session(_) => response.with_header(FROM, &self.responder_name),
            Party::Host(_) => response,
        }
    }
}

pub(crate) struct Router {
    sessions: Arc<OpenSessions>,
    response_timeout: Duration,
}

impl Router {
    pub(super) fn new(sessions: Arc<OpenSessions>, response_timeout: Duration) -> Self {
        Self {
            sessions,
            response_timeout,
        }
    }

    /// Keeps looking for responses that will not come.
    pub(super) async fn sweep(self: Arc<Self>, host: Host) {
        let period = SWEEP_PERIOD.min(self.response_timeout);
        loop {
            _ = timeout(period, self.sessions.ended.notified()).await;
            if let Err(failure) = self.give_up_on_overdue(&host).await {
                tracing::debug!(%failure, "cannot look for overdue sABC responses");
            }
        }
    }

    /// Relays from a client here.
    pub(super) async fn relay(
        &self,
        host: &Host,
        from: &Session,
        to: &str,
        message: Message,
    ) -> Result<(), Failure> {
        let (client, there) = match to.split_once('@') {
            Some((client, there)) => (client, there.parse()?),
            None => (to, host.name().clone()),
        };
        let asker = Party::Session(from.id().to_owned());
        if there == *host.name() {
            let message = message.with_header(FROM, from.user());
            return self.deliver(host, asker, client, message).await;
        }
        check_client_id(client)?;
        let name = format!("{client}@{there}");
        let send = |message| async {
            let relayed = Relayed::new(from.user(), client, message);
            let call = host.call(RELAY.at(&there), &relayed).timeout(RELAY_TIMEOUT);
            let failed = |error| from_other_host(failures::of_call(&there, error), &name);
            call.await.map(drop).map_err(failed)
        };
        let responder = (Party::Host(there.clone()), name.as_str());
        self.ask(host, asker, responder, message, send).await
    }

    /// Relays from a client of the host `sender`, which can name none but its own.
    pub(crate) async fn take_relayed(
        &self,
        host: &Host,
        sender: &HostName,
        relayed: Relayed,
    ) -> Result<(), Failure> {
        if relayed.from.contains('@') {
            return Err(Failure::forbidden(format!(
                "{sender} speaks only for its own clients, so `from` cannot name a host"
            )));
        }
        check_client_id(&relayed.from)?;
        let message = (relayed.message).with_header(FROM, format!("{}@{sender}", relayed.from));
        self.deliver(host, Party::Host(sender.clone()), &relayed.to, message)
            .await
    }

    /// Pushes to the newest session of `client` that is still connected.
    async fn deliver(
        &self,
        host: &Host,
        asker: Party,
        client: &str,
        message: Message,
    ) -> Result<(), Failure> {
        check_client_id(client)?;
        let sessions = self.sessions.of_client(host, client).await?;
        for session in sessions.iter().rev() {
            if self.sessions.is_displaced(host, session).await? {
                continue;
            }
            let responder = (Party::Session(session.id().to_owned()), client);
            let send =
                |message| async { push_to(host, session, &Push::new(session.id(), message)).await };
            match self
                .ask(host, asker.clone(), responder, message.clone(), send)
                .await
            {
                Err(failure) if failure.code() == NO_SUCH_SESSION => {
                    self.sessions.end(host, session.id()).await?
                }
                outcome => return outcome,
            }
        }
        Err(not_connected(client))
    }

    /// Sends `message` under a new id, since two senders may have chosen the same one.
    async fn ask<F: Future<Output = Result<(), Failure>>>(
        &self,
        host: &Host,
        asker: Party,
        (responder, responder_name): (Party, &str),
        mut message: Message,
        send: impl FnOnce(Message) -> F,
    ) -> Result<(), Failure> {
        if !message.is_original() {
            return Err(Failure::invalid_payload(
                "a response or an error goes only to whoever asked for it",
            ));
        }
        let id = format!("{:016x}", fastrand::u64(..));
        let asked_as = message.msg_id.replace(id.clone());
        let Some(asked_as) = asked_as.filter(|_| !message.send_only) else {
            return send(message).await;
        };
        let awaited = Awaited {
            id,
            responder,
            responder_name: responder_name.to_owned(),
            asker,
            asked_as,
            due: awaited::after(self.response_timeout),
        };
        // Committed first, because the response may be back before `send` ends.
        let store = host.store().await?;
        awaited.insert(&store).await?;
        let sent = send(message).await;
        if sent.is_err() {
            awaited::take(&store, &awaited.id, &awaited.responder).await?;
        }
        sent
    }

    /// Takes the response to a message that was relayed to the host `sender`.
    pub(crate) async fn take_response(
        &self,
        host: &Host,
        sender: &HostName,
        response: Message,
    ) -> Result<(), Failure> {
        let carried = self
            .carry_back(host, &Party::Host(sender.clone()), &response)
            .await?;
        carried.then_some(()).ok_or_else(failures::no_such_message)
    }

    /// Gives `response` to whoever asked `responder` for it, and says whether anyone did.
    pub(super) async fn carry_back(
        &self,
        host: &Host,
        responder: &Party,
        response: &Message,
    ) -> Result<bool, Failure> {
        let (store, Some(id)) = (host.store().await?, &response.ref_msg_id) else {
            return Ok(false);
        };
        let Some(awaited) = awaited::take(&store, id, responder).await? else {
            return Ok(false);
        };
        let response = awaited.readdress(response.clone());
        let outcome = match &awaited.asker {
            Party::Session(id) => match self.sessions.stored.get(&store, id).await? {
                Some(session) => push_to(host, &session, &Push::new(id, response)).await,
                None => Err(failures::no_such_session()),
            },
            Party::Host(asker) => {
                let call = host
                    .call(RESPOND.at(asker), &response)
                    .timeout(RELAY_TIMEOUT);
                call.await
                    .map(drop)
                    .map_err(|error| failures::of_call(asker, error))
            }
        };
        let Err(failure) = outcome.map_err(|failure| from_other_host(failure, "the sender")) else {
            return Ok(true);
        };
        // Unless the asker has gone, the responder may try again.
        if failures::native_code(&failure) != 404 {
            awaited.insert(&store).await?;
        }
        Err(failure)
    }

    /// Sends an ERROR to each asker whose response will not come. It does not wait for them, so that
    /// a host that is down delays no other.
    async fn give_up_on_overdue(&self, host: &Host) -> Result<(), Failure> {
        let store = host.store().await?;
        loop {
            let overdue = awaited::take_overdue(&store).await?;
            if overdue.is_empty() {
                return Ok(());
            }
            for awaited in overdue {
                let error = awaited.readdress(match awaited.recipient_has_gone() {
                    true => Message::error(410, None, "the recipient left without responding"),
                    false => Message::error(504, None, "the recipient did not respond in time"),
                });
                match &awaited.asker {
                    Party::Host(asker) => _ = host.notify(RESPOND.at(asker), &error),
                    Party::Session(id) => {
                        if let Some(session) = self.sessions.stored.get(&store, id).await? {
                            _ = host.notify(PUSH.at(session.host()), &Push::new(id, error));
                        }
                    }
                }
            }
        }
    }
}
