//! A peer's open links, and which of them new requests take. Given the time; it reads no clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::Outgoing;

/// Two links that open within this of each other count as both hosts dialling at once.
const AT_ONCE: Duration = Duration::from_secs(10);

pub(crate) type LinkId = u64;

/// What a peer's state holds of one link.
pub(crate) struct Slot {
    pub(crate) id: LinkId,
    /// Its protocol's place in our order of preference.
    pub(crate) rank: usize,
    pub(crate) dialled: bool,
    pub(crate) since: Instant,
    pub(crate) last_used: Instant,
    /// Answers to requests that came by this link.
    pub(crate) answers: VecDeque<Outgoing>,
    pub(crate) signal: Arc<Signal>,
}

#[derive(Default)]
pub(crate) struct Signal {
    pub(crate) work: Notify,
    pub(crate) plenty: Notify,
    pub(crate) review: Notify,
}

/// A peer's links. The primary one carries everything but the others' own answers.
#[derive(Default)]
pub(crate) struct Links {
    slots: Vec<Slot>,
    primary: LinkId,
    last_id: LinkId,
}

impl Links {
    /// Adds a link. `we_lead` is true at exactly one of two hosts, so that after dialling each other
    /// at once they settle on the same link.
    pub(crate) fn add(&mut self, rank: usize, dialled: bool, we_lead: bool, now: Instant) -> &Slot {
        let stays = self.primary().is_some_and(|old| {
            let wins_tie =
                old.dialled == we_lead && dialled != we_lead && now - old.since < AT_ONCE;
            // Otherwise the newer wins: the older may be left over from before a restart.
            old.rank < rank || (old.rank == rank && wins_tie)
        });
        self.last_id += 1;
        let (id, answers, signal) = (self.last_id, VecDeque::new(), Arc::default());
        if !stays {
            self.primary = id;
        }
        self.slots.push(Slot {
            id,
            rank,
            dialled,
            since: now,
            last_used: now,
            answers,
            signal,
        });
        &self.slots[self.slots.len() - 1]
    }

    pub(crate) fn remove(&mut self, id: LinkId) -> Option<Slot> {
        let slot = self
            .slots
            .remove(self.slots.iter().position(|slot| slot.id == id)?);
        if self.is_primary(id) {
            let best = self.slots.iter().rev().min_by_key(|slot| slot.rank);
            self.primary = best.map_or(0, |slot| slot.id);
        }
        Some(slot)
    }

    pub(crate) fn get(&mut self, id: LinkId) -> Option<&mut Slot> {
        self.slots.iter_mut().find(|slot| slot.id == id)
    }

    pub(crate) fn primary(&self) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.id == self.primary)
    }

    pub(crate) fn is_primary(&self, id: LinkId) -> bool {
        self.primary == id
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, Slot> {
        self.slots.iter()
    }
}
