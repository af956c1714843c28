//! The events that an upstream has sent for one session, until they are acknowledged. Past its
//! bound the oldest are dropped, and a notice says so.

use std::collections::VecDeque;

use crate::codec::Reply;
use crate::limits::{PAGE, REPLY_BYTES};
use crate::service::{Event, Fetched, Numbered};

/// Events that are not yet acknowledged, each with its size.
pub(super) struct Backlog {
    events: VecDeque<(Numbered, usize)>,
    pub(super) last: i64,
    bytes: usize,
    most_bytes: usize,
}

impl Backlog {
    /// Numbers events on from `after`.
    pub(super) fn new(after: i64, most_bytes: usize) -> Self {
        Self {
            events: VecDeque::new(),
            last: after,
            bytes: 0,
            most_bytes,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        // The other half is for what arrives ahead of a reply, which has to be read.
        self.bytes > self.most_bytes / 2
    }

    pub(super) fn push(&mut self, event: Event) {
        let size = Reply::Event(event.clone()).to_line().len();
        while self.bytes + size > self.most_bytes && !self.events.is_empty() {
            self.forget(self.events[0].0.number);
        }
        (self.last, self.bytes) = (self.last + 1, self.bytes + size);
        let entry = Numbered::new(self.last, event);
        self.events.push_back((entry, size));
    }

    pub(super) fn forget(&mut self, through: i64) {
        while let Some((_, size)) = self.events.pop_front_if(|(next, _)| next.number <= through) {
            self.bytes -= size;
        }
    }

    pub(super) fn page(&mut self, after: i64) -> Fetched {
        self.forget(after);
        let first = self.events.front();
        let gap = first.and_then(|(first, _)| Numbered::gap(after, first.number));
        let mut bytes = 0;
        // A utility's event may be far longer than a message.
        let fitting = self.events.iter().take(PAGE).take_while(|(_, size)| {
            let is_first = bytes == 0;
            bytes += size;
            is_first || bytes <= REPLY_BYTES / 2
        });
        let events: Vec<_> = fitting.map(|(next, _)| next.clone()).collect();
        let more = self.events.len() > events.len();
        Fetched::new(gap.into_iter().chain(events).collect(), more)
    }
}
