//! Answers that took so long that their request may come again. They are kept in memory, for a
//! bounded time and within a bounded size, and the oldest goes first.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use amorphos::Payload;

use crate::pace::Key;

/// Several times a sender's longest back-off.
const KEPT_FOR: Duration = Duration::from_secs(600);
const MOST_BYTES: usize = 16 << 20;
const BYTES_PER_ENTRY: usize = 128;

#[derive(Default)]
pub(crate) struct SlowAnswers {
    answers: HashMap<Key, Payload>,
    /// Each with its time and size, oldest first.
    order: VecDeque<(Key, Instant, usize)>,
    bytes: usize,
}

impl SlowAnswers {
    pub(crate) fn keep(&mut self, key: Key, answer: Payload, now: Instant) {
        let bytes = answer.as_str().len() + BYTES_PER_ENTRY;
        self.answers.insert(key, answer);
        self.order.push_back((key, now, bytes));
        self.bytes += bytes;
        self.forget(now);
    }

    pub(crate) fn get(&mut self, key: Key, now: Instant) -> Option<&Payload> {
        self.forget(now);
        self.answers.get(&key)
    }

    fn forget(&mut self, now: Instant) {
        while let Some(&(key, since, bytes)) = self.order.front()
            && (self.bytes > MOST_BYTES || since + KEPT_FOR <= now)
        {
            self.order.pop_front();
            self.answers.remove(&key);
            self.bytes -= bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_answer_goes_for_lack_of_room_and_the_rest_in_time() {
        let (mut answers, now) = (SlowAnswers::default(), Instant::now());
        let large: Payload = format!(r#"{{"x":"{}"}}"#, "x".repeat(MOST_BYTES / 3))
            .parse()
            .unwrap();
        (0..3).for_each(|key| answers.keep(key, large.clone(), now));
        let kept = [0, 1, 2].map(|key| answers.get(key, now).is_some());
        assert_eq!(kept, [false, true, true]);
        assert!(answers.get(2, now + KEPT_FOR).is_none());
        assert_eq!(answers.bytes, 0);
    }
}
