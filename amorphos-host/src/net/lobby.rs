use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// A bounded place for connections that have not shown who they are.
///
/// When it is full, a newcomer turns out the connection that has been quiet for longest. Refusing
/// the newcomer instead would let a crowd of silent connections lock everyone else out.
#[derive(Clone, Debug)]
pub struct Lobby(Arc<Mutex<Seats>>);

#[derive(Debug)]
struct Seats {
    capacity: usize,
    turn: u64,
    taken: BTreeMap<u64, CancellationToken>,
}

impl Seats {
    fn seat(&mut self, token: CancellationToken) -> u64 {
        self.turn += 1;
        self.taken.insert(self.turn, token);
        self.turn
    }
}

/// One connection's place in a [`Lobby`]. Drop it when the connection has proved itself or ended.
#[derive(Debug)]
pub struct Seat {
    lobby: Lobby,
    turn: Mutex<u64>,
    evicted: CancellationToken,
}

impl Lobby {
    /// A lobby with `capacity` seats.
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Mutex::new(Seats {
            capacity,
            turn: 0,
            taken: BTreeMap::new(),
        })))
    }

    /// Seats a new connection.
    pub fn enter(&self) -> Seat {
        let mut seats = self.0.lock();
        if seats.taken.len() >= seats.capacity
            && let Some((_, quietest)) = seats.taken.pop_first()
        {
            quietest.cancel();
        }
        let evicted = CancellationToken::new();
        Seat {
            lobby: self.clone(),
            turn: Mutex::new(seats.seat(evicted.clone())),
            evicted,
        }
    }
}

impl Seat {
    /// Notes that the connection did something, which makes it the last to be turned out.
    pub fn touch(&self) {
        let (mut seats, mut turn) = (self.lobby.0.lock(), self.turn.lock());
        if let Some(token) = seats.taken.remove(&turn) {
            *turn = seats.seat(token);
        }
    }

    /// Ends when the connection must be closed to make room.
    pub async fn evicted(&self) {
        self.evicted.cancelled().await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.lobby.0.lock().taken.remove(self.turn.get_mut());
    }
}
