//! Bounds the connections that have not yet shown who they are. The quietest one makes room.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// The connections of one listener that have not shown who they are. Clones share one bound.
///
/// When it is full, a newcomer evicts the connection that has been quiet for longest. Refusing
/// the newcomer instead would let a crowd of silent connections lock everyone else out.
#[derive(Clone, Debug)]
pub struct PendingHandshakes(Arc<Mutex<ByActivity>>);

#[derive(Debug)]
struct ByActivity {
    capacity: usize,
    turn: u64,
    pending: BTreeMap<u64, CancellationToken>,
}

impl ByActivity {
    fn push(&mut self, token: CancellationToken) -> u64 {
        self.turn += 1;
        self.pending.insert(self.turn, token);
        self.turn
    }
}

/// One of [`PendingHandshakes`]. Drop it when the connection has proved itself or ended.
#[derive(Debug)]
pub struct PendingHandshake {
    all: PendingHandshakes,
    turn: Mutex<u64>,
    evicted: CancellationToken,
}

/// Lets whatever serves a request close its connection, even while a write to it is stuck.
#[derive(Clone)]
pub(crate) struct HangUp(CancellationToken);

impl HangUp {
    pub(crate) fn now(&self) {
        self.0.cancel();
    }
}

impl PendingHandshakes {
    /// Room for `capacity` connections.
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Mutex::new(ByActivity {
            capacity,
            turn: 0,
            pending: BTreeMap::new(),
        })))
    }

    /// Counts a new connection, and evicts another if there is no room.
    pub fn enter(&self) -> PendingHandshake {
        let mut all = self.0.lock();
        if all.pending.len() >= all.capacity
            && let Some((_, quietest)) = all.pending.pop_first()
        {
            quietest.cancel();
        }
        let evicted = CancellationToken::new();
        PendingHandshake {
            all: self.clone(),
            turn: Mutex::new(all.push(evicted.clone())),
            evicted,
        }
    }
}

impl PendingHandshake {
    /// Notes that the connection did something, which makes it the last to be evicted.
    pub fn touch(&self) {
        let (mut all, mut turn) = (self.all.0.lock(), self.turn.lock());
        if let Some(token) = all.pending.remove(&turn) {
            *turn = all.push(token);
        }
    }

    pub(super) fn hang_up(&self) -> HangUp {
        HangUp(self.evicted.clone())
    }

    /// Ends when the connection must be closed to make room.
    pub async fn evicted(&self) {
        self.evicted.cancelled().await;
    }
}

impl Drop for PendingHandshake {
    fn drop(&mut self) {
        self.all.0.lock().pending.remove(self.turn.get_mut());
    }
}
