//! A connection's session at its home. An event is acknowledged only after it is written.

use amorphos::{Action, Failure, Host, HostName};
use amorphos_bridge::{ClientContext, PushQueue, PushQueues, Session};
use futures_util::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::Reply;
use crate::service::{
    self, ACKNOWLEDGE, FETCH, InSession, LOG_IN, LOG_OUT, Position, SessionAction,
};

/// The host whose service the listener uses.
#[derive(Clone)]
pub(super) struct Home {
    host: Host,
    name: HostName,
}

impl Home {
    pub(super) fn of(context: &ClientContext) -> Self {
        Self {
            host: context.host().clone(),
            name: context.home().clone(),
        }
    }

    pub(super) async fn call<Q: Serialize, A: DeserializeOwned + 'static>(
        &self,
        action: Action<Q, A>,
        request: Q,
    ) -> Result<A, Failure> {
        let call = self.host.call(action.at(&self.name), &request);
        call.await.map_err(|error| {
            if let Some(failure) = error.failure() {
                return failure.clone();
            }
            tracing::debug!(%error, "a Mira client's home cannot be used");
            let doubt = match error.may_have_been_delivered() {
                true => "; the command may have taken effect",
                false => "",
            };
            let kind = error.kind().as_str();
            Failure::unavailable(format!("{} is not available ({kind}){doubt}", self.name))
        })
    }
}

pub(super) struct Login {
    home: Home,
    token: String,
    wakeups: PushQueue<()>,
    /// Whether the client asked for each event's number.
    numbered: bool,
    written: i64,
    acknowledged: i64,
}

/// Events as lines, which count as read once they are [written](Login::written).
pub(super) struct Page {
    pub(super) lines: String,
    pub(super) more: bool,
    last: i64,
}

impl Login {
    pub(super) async fn open(
        home: Home,
        clients: &PushQueues<()>,
        request: service::Login,
    ) -> Result<Self, Failure> {
        let numbered = request.after.is_some();
        let answer = home.call(LOG_IN, request).await?;
        Ok(Self {
            home,
            wakeups: clients.register(&Session::id_of(&answer.session)),
            token: answer.session,
            numbered,
            written: answer.after,
            acknowledged: answer.after,
        })
    }

    pub(super) async fn call<Q: Serialize, A: DeserializeOwned + 'static>(
        &self,
        action: SessionAction<Q, A>,
        request: Q,
    ) -> Result<A, Failure> {
        let request = InSession::new(&self.token, request);
        self.home.call(action, request).await
    }

    /// Ends at the next wake-up. It never does once they have overflowed, which leaves the timer.
    pub(super) async fn woken(&mut self) {
        if self.wakeups.next().await.is_none() {
            std::future::pending().await
        }
    }

    pub(super) async fn next_page(&mut self) -> Result<Page, Failure> {
        // This fetch serves every wake-up so far.
        while let Some(Some(())) = self.wakeups.next().now_or_never() {}
        let fetched = self.call(FETCH, Position::new(self.written)).await?;
        let mut page = Page {
            lines: String::new(),
            more: fetched.more && !fetched.events.is_empty(),
            last: self.written,
        };
        for entry in fetched.events {
            let reply = Reply::Event(entry.event);
            page.lines += &match self.numbered {
                true => reply.to_numbered_line(entry.number),
                false => reply.to_line(),
            };
            page.last = entry.number;
        }
        Ok(page)
    }

    pub(super) async fn written(&mut self, page: &Page) {
        self.written = page.last;
        self.acknowledge().await;
    }

    /// One that fails is made up for by the next.
    async fn acknowledge(&mut self) {
        let position = Position::new(self.written);
        if self.acknowledged != self.written && self.call(ACKNOWLEDGE, position).await.is_ok() {
            self.acknowledged = self.written;
        }
    }

    /// If the home cannot be told, the session goes offline and expires by itself.
    pub(super) async fn close(mut self) {
        self.acknowledge().await;
        _ = self.call(LOG_OUT, ()).await;
    }
}
