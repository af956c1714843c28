//! The items that a handler has made and its reader has not confirmed, cut into numbered parts.
//!
//! A part never changes once it is cut. So pulls may come in any order, or twice, and no item is
//! lost or repeated.

use std::collections::VecDeque;
use std::sync::Arc;

use amorphos_core::{Failure, Payload};
use serde_json::value::RawValue;

use super::wire::{MOST_PULLS, PART_BYTES};
use crate::base::meter::{Charge, Meter};

/// A part as it travels. It is written once, however often it is pulled.
pub(super) type Written = Arc<RawValue>;

const MORE: &str = r#","more":true"#;
const END: &str = r#","end":true"#;

pub(super) struct Buffer {
    /// How many parts the reader has confirmed, and so the number of the first in `parts`.
    confirmed: u64,
    /// Each with its share of `budget`, if there was room for it.
    parts: VecDeque<(Written, Option<Charge>)>,
    /// The items of the next part, with commas between them.
    uncut: String,
    /// Once the stream is over, the answer for every part after those in `parts`.
    ending: Option<Written>,
    part_bytes: usize,
    /// How many bytes the reader has room for.
    room: usize,
    budget: Arc<Meter>,
    /// The handler must wait until the reader confirms a part.
    pub(super) is_full: bool,
}

/// A part with these `items`, and any further `fields`, each of which starts with a comma.
pub(super) fn write(items: &str, fields: &str) -> Written {
    let json = [r#"{"items":["#, items, "]", fields, "}"].concat();
    let written = RawValue::from_string(json).expect("payloads and fields are JSON");
    written.into()
}

impl Buffer {
    pub(super) fn new(item_bytes: usize, budget: Arc<Meter>) -> Self {
        Self {
            confirmed: 0,
            parts: VecDeque::new(),
            uncut: String::new(),
            ending: None,
            part_bytes: item_bytes.min(PART_BYTES),
            room: 0,
            budget,
            is_full: false,
        }
    }

    fn next_part(&self) -> u64 {
        self.confirmed + self.parts.len() as u64
    }

    fn cut(&mut self, fields: &str) {
        let part = write(&std::mem::take(&mut self.uncut), fields);
        let charge = self.budget.take(part.get().len()).ok();
        self.parts.push_back((part, charge));
        self.measure();
    }

    /// A stream that holds no part may always make one, so that stalled streams stop no other.
    fn measure(&mut self) {
        let held: usize = self.parts.iter().map(|(part, _)| part.get().len()).sum();
        let is_over_budget = self.parts.iter().any(|(_, charge)| charge.is_none());
        self.is_full = held > self.room || is_over_budget;
    }

    /// Adds an item, and says whether a pull may now have something that it had not before.
    pub(super) fn push(&mut self, item: &Payload) -> bool {
        let item = item.as_str();
        if !self.uncut.is_empty() && self.uncut.len() + item.len() >= self.part_bytes {
            self.cut(MORE);
        }
        let is_first = self.uncut.is_empty();
        self.uncut.extend([if is_first { "" } else { "," }, item]);
        if self.uncut.len() >= self.part_bytes {
            self.cut(MORE);
        }
        is_first
    }

    /// Ends the stream after the items that it has.
    pub(super) fn finish(&mut self, outcome: Result<(), Failure>) {
        let ending = match outcome {
            Ok(()) => {
                self.cut(END);
                END.to_owned()
            }
            Err(failure) => {
                // A full part has no room for the failure.
                self.cut("");
                format!(r#","failure":{}"#, failure.to_payload())
            }
        };
        self.ending = Some(write("", &ending));
    }

    /// Ends the stream now, without the items that it has.
    pub(super) fn abort(&mut self, failure: Failure) {
        self.finish(Err(failure));
        self.parts.clear();
    }

    /// Takes in what a pull says of its reader, and says whether the handler may go on again.
    pub(super) fn confirm(&mut self, had: u64, room: usize) -> bool {
        let was_full = self.is_full;
        while self.confirmed < had && self.parts.pop_front().is_some() {
            self.confirmed += 1;
        }
        self.room = room.min(MOST_PULLS * PART_BYTES);
        self.measure();
        was_full && !self.is_full
    }

    /// Whether a pull of the part `number` has no reason to wait.
    pub(super) fn has(&self, number: u64) -> bool {
        self.ending.is_some() || number < self.next_part() + u64::from(!self.uncut.is_empty())
    }

    /// The part `number`. If it is not cut yet, it is cut now, however few items there are.
    pub(super) fn part(&mut self, number: u64) -> Result<Written, Failure> {
        if let Some(ending) = self.ending.as_ref().filter(|_| number >= self.next_part()) {
            return Ok(ending.clone());
        }
        let place = number.checked_sub(self.confirmed);
        let Some(place) = place.filter(|place| *place < MOST_PULLS as u64) else {
            return Err(Failure::invalid_payload(format!(
                "`part` must be among the {MOST_PULLS} after those that are confirmed"
            )));
        };
        while self.next_part() <= number {
            self.cut("");
        }
        Ok(self.parts[place as usize].0.clone())
    }
}
