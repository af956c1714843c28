//! Who waits for which stored message. A waiter that gives up leaves nothing behind.

use std::collections::HashMap;

use amorphos_core::Payload;
use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Default)]
pub(super) struct Waiters(Mutex<HashMap<String, Vec<oneshot::Sender<Option<Payload>>>>>);

pub(super) struct Waiter<'a> {
    all: &'a Waiters,
    id: &'a str,
    /// Gives the answer, or `None` to look again.
    pub(super) told: oneshot::Receiver<Option<Payload>>,
}

impl Waiters {
    pub(super) fn add<'a>(&'a self, id: &'a str) -> Waiter<'a> {
        let (tell, told) = oneshot::channel();
        self.0.lock().entry(id.to_owned()).or_default().push(tell);
        Waiter {
            all: self,
            id,
            told,
        }
    }

    pub(super) fn tell(&self, id: &str, answer: Option<&Payload>) {
        for waiter in self.0.lock().remove(id).into_iter().flatten() {
            _ = waiter.send(answer.cloned());
        }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.told.close();
        let mut waiting = self.all.0.lock();
        if let Some(others) = waiting.get_mut(self.id) {
            others.retain(|other| !other.is_closed());
            if others.is_empty() {
                waiting.remove(self.id);
            }
        }
    }
}
