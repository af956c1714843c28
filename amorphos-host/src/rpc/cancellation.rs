//! How a handler learns that its caller has gone: the caller's deadline passes, it says that it has
//! given up, or its link stays down. See "Deadlines and cancellation" in `spec/core.md`.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::Request;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::call::{CANCEL, Cancel};
use super::{Context, Invocation};
use crate::base::ids::{self, Purpose};
use crate::peer::Peer;

/// How long a peer has had no link, in seconds, when it counts as gone. One that is still there has
/// dialled again long before.
const GONE_AFTER: u32 = 5;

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
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut all = self.peer.cancellations.lock();
        all.get_or_insert_default().unwatch(&self.id);
    }
}

fn token(invocation: &Invocation) -> CancellationToken {
    let watch = || {
        let (peer, id) = (
            invocation.origin.peer.clone(),
            invocation.request.id().to_owned(),
        );
        let token = peer.cancellations.lock().get_or_insert_default().watch(&id);
        Arc::new(Watch { peer, id, token })
    };
    invocation
        .values
        .lock()
        .get_or_insert_with(watch)
        .token
        .clone()
}

/// Ends when a call came by a link, and its peer has had none for a while.
async fn link_lost(invocation: &Invocation) {
    let is_call = ids::parse(invocation.request.id()).is_some_and(|id| id.purpose == Purpose::Call);
    if !is_call || invocation.origin.back.link().is_none() {
        return pending().await;
    }
    let mut seconds = 0;
    while seconds < GONE_AFTER {
        sleep(Duration::from_secs(1)).await;
        seconds = if invocation.origin.peer.has_links() {
            0
        } else {
            seconds + 1
        };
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
    /// A handler that never asks runs to its end. In a durable action this never ends, since that
    /// action's answer is kept for when the caller comes back.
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
            let deadline = async {
                match invocation.deadline {
                    Some(deadline) => sleep_until(deadline).await,
                    None => pending().await,
                }
            };
            let token = token(invocation);
            tokio::select! {
                () = token.cancelled() => {}
                () = deadline => {}
                () = link_lost(invocation) => token.cancel(),
            }
        }
    }

    /// Whether the caller has dropped the call, or its deadline has passed. This is
    /// [`cancelled`](Self::cancelled) for a handler that works in a loop and does not wait.
    pub fn is_cancelled(&self) -> bool {
        let invocation = &self.invocation;
        !invocation.is_durable
            && (invocation.check_deadline().is_err() || token(invocation).is_cancelled())
    }
}
