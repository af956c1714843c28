//! What a simulated link does to packets. Every choice is drawn from the seed.

use std::time::Duration;

/// What a [`Network`](super::Network) does to packets going one way. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct Faults {
    delay: Duration,
    jitter: Duration,
    loss: f64,
    repeat: f64,
}

impl Faults {
    /// Every packet takes this long.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// Each takes up to this much longer, at random, so packets overtake each other.
    pub fn jitter(mut self, jitter: Duration) -> Self {
        self.jitter = jitter;
        self
    }

    /// This share of packets, from 0 to 1, vanishes without the sender knowing.
    pub fn loss(mut self, share: f64) -> Self {
        self.loss = share;
        self
    }

    /// This share of packets, from 0 to 1, arrives twice.
    pub fn repeat(mut self, share: f64) -> Self {
        self.repeat = share;
        self
    }

    /// After how long each copy of one packet arrives.
    pub(super) fn arrivals(self, random: &mut fastrand::Rng) -> Vec<Duration> {
        let copies = if random.f64() < self.loss {
            0
        } else {
            1 + usize::from(random.f64() < self.repeat)
        };
        (0..copies)
            .map(|_| self.delay + self.jitter.mul_f64(random.f64()))
            .collect()
    }
}
