//! How a handler learns that its caller has gone: the caller's deadline passes, it says that it has
//! given up, or its link stays down. See "Deadlines and cancellation" in `spec/core.md`.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::Request;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::call::{CANCEL, Cancel};
use super::{Context, Invocation, Origin};
use crate::base::ids::{self, Purpose};
use crate::peer::Peer;

/// How long a peer has had no link when it counts as gone. One that is still there has dialled
/// again long before.
const GONE_AFTER: Duration = Duration::from_secs(5);

/// Notes the cancellation if `request` is one, and says whether it is. It gets no answer.
pub(super) fn take(peer: &Peer, request: &Request, id_bytes: usize) -> bool {
    let to = request.to();
    let is_cancel = [to.protocol(), to.service(), to.action()] == CANCEL;
    if is_cancel
        && let Ok(Cancel { id }) = request.payload().parse()
        && id.len() <= id_bytes
    {
        let mut all = peer.cancellations.lock();
        all.get_or_insert_default().cancel(id, peer.running.used());
    }
    is_cancel
}

/// A handler's interest in the cancellation of its request. It lasts as long as the invocation.
struct Watch {
    peer: Arc<Peer>,
    id: String,
    token: CancellationToken,
    /// For a call that came by a link: since when the peer has been seen to have none.
    unlinked_since: Option<Mutex<Option<Instant>>>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut all = self.peer.cancellations.lock();
        all.get_or_insert_default().unwatch(&self.id);
    }
}

impl Watch {
    fn of(invocation: &Invocation) -> Arc<Self> {
        let begin = || {
            let (Origin { peer, back }, id) = (&invocation.origin, invocation.request.id());
            let is_call = ids::parse(id).is_some_and(|id| id.purpose == Purpose::Call);
            Arc::new(Self {
                token: peer.cancellations.lock().get_or_insert_default().watch(id),
                peer: peer.clone(),
                id: id.to_owned(),
                unlinked_since: (is_call && back.link().is_some()).then(Mutex::default),
            })
        };
        invocation.values.lock().get_or_insert_with(begin).clone()
    }

    fn is_cancelled(&self) -> bool {
        if let Some(since) = &self.unlinked_since {
            let mut since = since.lock();
            *since = since
                .or_else(|| Some(Instant::now()))
                .filter(|_| !self.peer.has_links());
            if since.is_some_and(|since| since.elapsed() >= GONE_AFTER) {
                self.token.cancel();
            }
        }
        self.token.is_cancelled()
    }
}

impl<S> Context<S> {
    /// How long the caller will still wait for the answer. `None` if it has not said: a send, a
    /// notice and an event have no deadline, and an older host tells none.
    ///
    /// Calls that the handler makes wait no longer than this, unless its action is durable.
    pub fn deadline(&self) -> Option<Duration> {
        Some(self.invocation.deadline? - Instant::now())
    }

    /// Ends when the caller has gone: its [`deadline`](Self::deadline) has passed, it has dropped
    /// the call, or it has lost its link to this host for some seconds.
    ///
    /// A handler that never asks runs on. In a durable action this never ends.
    ///
    /// ```
    /// # use amorphos_core::Failure;
    /// # use amorphos_host::Context;
    /// # async fn long_search() {}
    /// async fn search(cx: Context, (): ()) -> Result<(), Failure> {
    ///     tokio::select! {
    ///         found = long_search() => Ok(found),
    ///         () = cx.cancelled() => Err(Failure::unavailable("the caller has gone")),
    ///     }
    /// }
    /// ```
    pub fn cancelled(&self) -> impl Future<Output = ()> + Send + '_ {
        let invocation = &*self.invocation;
        async move {
            if invocation.is_durable {
                return pending().await;
            }
            let watch = Watch::of(invocation);
            while invocation.check_deadline().is_ok() && !watch.is_cancelled() {
                let look_again = Instant::now() + GONE_AFTER / 5;
                let until = invocation
                    .deadline
                    .map_or(look_again, |at| at.min(look_again));
                _ = timeout_at(until, watch.token.cancelled()).await;
            }
        }
    }

    /// Whether [`cancelled`](Self::cancelled) would end at once. Ask between the steps of a long job.
    /// The steps must not block the thread, since word from the caller may need it to arrive.
    pub fn is_cancelled(&self) -> bool {
        let invocation = &self.invocation;
        !invocation.is_durable
            && (invocation.check_deadline().is_err() || Watch::of(invocation).is_cancelled())
    }
}
