//! What has become of messages, until it is stored. Of several answers, the first counts.

use std::collections::BTreeMap;

use amorphos_core::Payload;
use compact_str::CompactString;

use crate::base::meter::Charge;

#[derive(Default)]
pub(super) struct Outcomes {
    /// The answers that end a message, be they successes or final failures.
    pub(super) answers: BTreeMap<String, (Payload, Charge)>,
    pub(super) answered: Vec<String>,
    /// By reason.
    pub(super) dead: BTreeMap<String, Vec<String>>,
    /// By error, and by the attempts that set their own back-off, if they have one.
    pub(super) again: BTreeMap<(String, Option<u32>), Vec<String>>,
    /// Those of a run that were not reached. That was no attempt.
    pub(super) untried: Vec<String>,
}

impl Outcomes {
    pub(super) fn is_empty(&self) -> bool {
        self.answered.is_empty()
            && self.dead.is_empty()
            && self.again.is_empty()
            && self.untried.is_empty()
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
}
