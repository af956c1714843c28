//! What has become of messages, until it is stored. Of several answers, the first counts.

use std::collections::{BTreeMap, HashSet};

use amorphos_core::Payload;
use amorphos_store::Error;
use compact_str::CompactString;

use super::pacing::RETRY;
use super::table::{self, PeerRows};
use crate::base::clock;
use crate::base::meter::Charge;

/// Expired messages are made dead letters this many to a commit.
pub(super) const MOST_EXPIRED: usize = 1000;

/// What has become of messages, until it is stored.
#[derive(Default)]
pub(super) struct Outcomes {
    /// The answers that end a message, be they successes or final failures.
    pub(super) answers: BTreeMap<String, (Payload, Charge)>,
    answered: Vec<String>,
    /// By reason.
    dead: BTreeMap<String, Vec<String>>,
    /// By error, and by the attempts that set their own back-off, if they have one.
    again: BTreeMap<(String, Option<u32>), Vec<String>>,
}

/// The ids of the messages that a commit ended.
#[derive(Default)]
pub(super) struct Settled {
    pub(super) answered: Vec<String>,
    pub(super) dead: Vec<String>,
    pub(super) more_expired: bool,
}

impl Outcomes {
    pub(super) fn is_empty(&self) -> bool {
        self.answered.is_empty() && self.dead.is_empty() && self.again.is_empty()
    }

    /// Ends a message with its answer. Of several answers, the first counts.
    pub(super) fn end(
        &mut self,
        id: CompactString,
        answer: Payload,
        failure: Option<String>,
        room: Charge,
    ) {
        if !self.answers.contains_key(id.as_str()) {
            self.answers.insert(id.to_string(), (answer, room));
            match failure {
                Some(reason) => self.mark_dead(id, reason),
                None => self.answered.push(id.into()),
            }
        }
    }

    pub(super) fn mark_dead(&mut self, id: CompactString, reason: String) {
        self.dead.entry(reason).or_default().push(id.into());
    }

    /// Has a message sent again: after a back-off of its own if its `attempts` are given, or else as
    /// soon as its peer's allows.
    pub(super) fn retry(&mut self, id: CompactString, error: String, attempts: Option<u32>) {
        self.again
            .entry((error, attempts))
            .or_default()
            .push(id.into());
    }

    /// Writes the outcomes, marks dead what has expired if asked to, and releases what waited on either.
    pub(super) async fn store(
        &self,
        rows: &mut PeerRows<'_>,
        expire: bool,
    ) -> Result<Settled, Error> {
        let now = clock::millis();
        if expire || !self.is_empty() {
            table::lock_order(rows.transaction, rows.peer.as_str()).await?;
        }
        let (mut answered, mut dead) = (Vec::new(), Vec::new());
        if !self.answered.is_empty() {
            answered = rows.remove(self.answered.clone()).await?;
        }
        for (reason, ids) in &self.dead {
            dead.extend(rows.mark_dead(ids.clone(), reason).await?);
        }
        // Only for what really ended: a repeat, or another peer's id, changes nothing.
        let ended: HashSet<_> = answered
            .iter()
            .chain(&dead)
            .map(|ended| ended.id.as_str())
            .collect();
        let answers = self
            .answers
            .iter()
            .filter(|(id, _)| ended.contains(id.as_str()));
        let answers: Vec<_> = answers
            .map(|(id, (answer, _))| (id.as_str(), answer))
            .collect();
        rows.keep_answers(&answers).await?;
        for ((error, attempts), ids) in &self.again {
            let due = attempts.map(|attempts| now + clock::as_millis(RETRY.after(attempts)));
            rows.reschedule(ids.clone(), due, Some(error)).await?;
        }
        let expired = if expire {
            rows.mark_expired(now, MOST_EXPIRED).await?
        } else {
            Vec::new()
        };
        let more_expired = expired.len() == MOST_EXPIRED;
        dead.extend(expired);
        let keys = answered
            .iter()
            .chain(&dead)
            .filter_map(|ended| ended.order_key.clone())
            .collect();
        table::release(rows.transaction, rows.peer.as_str(), keys).await?;
        let ids = |ended: Vec<table::Ended>| ended.into_iter().map(|ended| ended.id).collect();
        Ok(Settled {
            answered: ids(answered),
            dead: ids(dead),
            more_expired,
        })
    }
}
