//! A peer's open links, and which of them new requests take. Given the time; it reads no clock.
//!
//! Any copy of a host has its keys, and can open a link in its name. Only a link that we dialled is
//! known to lead to where the name does, so such a link is always preferred.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::Outgoing;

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
    /// The peer cannot be dialled, so a link that it opened may be primary.
    accepted_may_lead: bool,
}

impl Links {
    pub(crate) fn add(&mut self, rank: usize, dialled: bool, now: Instant) -> &Slot {
        self.last_id += 1;
        let (id, answers, signal) = (self.last_id, VecDeque::new(), Arc::default());
        self.slots.push(Slot {
            id,
            rank,
            dialled,
            since: now,
            last_used: now,
            answers,
            signal,
        });
        self.accepted_may_lead &= !dialled;
        self.choose_primary();
        &self.slots[self.slots.len() - 1]
    }

    pub(crate) fn remove(&mut self, id: LinkId) -> Option<Slot> {
        let slot = self
            .slots
            .remove(self.slots.iter().position(|slot| slot.id == id)?);
        self.accepted_may_lead &= !self.slots.is_empty();
        self.choose_primary();
        Some(slot)
    }

    pub(crate) fn let_accepted_lead(&mut self) {
        self.accepted_may_lead = !self.slots.is_empty();
        self.choose_primary();
    }

    pub(crate) fn may_lead(&self, slot: &Slot) -> bool {
        slot.dialled || self.accepted_may_lead
    }

    /// Among equals the newest wins, as an older one may be left over from before a restart.
    fn choose_primary(&mut self) {
        let fit = self.slots.iter().rev().filter(|slot| self.may_lead(slot));
        let best = fit.min_by_key(|slot| (!slot.dialled, slot.rank));
        best.inspect(|slot| slot.signal.work.notify_one());
        self.primary = best.map_or(0, |slot| slot.id);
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
