//! What has become of messages, until it is stored. Of several answers, the first counts.

use std::collections::BTreeMap;

use amorphos_core::{Failure, Payload};
use compact_str::CompactString;

use crate::base::meter::Charge;

/// Why a try did not succeed.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cause {
    pub(super) text: String,
    /// That of the failure, if it was answered with one.
    pub(super) code: Option<String>,
}

impl Cause {
    pub(super) fn unanswered(error: impl ToString) -> Self {
        Self {
            text: error.to_string(),
            code: None,
        }
    }

    pub(super) fn failure(failure: &Failure) -> Self {
        Self {
            text: failure.to_string(),
            code: Some(failure.code().to_owned()),
        }
    }
}

#[derive(Default)]
pub(super) struct Outcomes {
    /// The answers that end a message, be they successes or final failures.
    pub(super) answers: BTreeMap<String, (Payload, Charge)>,
    pub(super) answered: Vec<String>,
    pub(super) dead: BTreeMap<Cause, Vec<String>>,
    /// By cause, and by the attempts that set their own back-off, if they have one.
    pub(super) again: BTreeMap<(Cause, Option<u32>), Vec<String>>,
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
        failure: Option<Cause>,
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

    pub(super) fn mark_dead(&mut self, id: CompactString, reason: Cause) {
        self.dead.entry(reason).or_default().push(id.into());
    }

    /// Has a message sent again: after a back-off of its own if its `attempts` are given, or else as
    /// soon as its peer's allows.
    pub(super) fn retry(&mut self, id: CompactString, error: Cause, attempts: Option<u32>) {
        self.again
            .entry((error, attempts))
            .or_default()
            .push(id.into());
    }
}
