//! Keeps stored messages below a peer's limit `requests-per-second`, once the peer has named it in a
//! refusal. A backlog that used all of it would leave nothing for calls. Given the time; it reads no clock.

use std::num::NonZeroU32;
use std::time::Duration;

use amorphos_core::{Failure, HostName};
use tokio::time::Instant;

/// We take this long over a second's allowance, which leaves a fifth of it.
const STRETCHED_SECOND: Duration = Duration::from_millis(1250);
/// After this we try more again, in case the limit has been raised.
const REMEMBERED_FOR: Duration = Duration::from_secs(300);

pub(super) struct Rate {
    per_second: NonZeroU32,
    /// No message is sent before this.
    pub(super) next: Instant,
    pub(super) forgotten_at: Instant,
}

impl Rate {
    /// The limit that `failure` names, if it is ours, and not one that the peer met at a third host.
    pub(super) fn named_in(failure: &Failure, us: &HostName, now: Instant) -> Option<Self> {
        let rest = failure
            .reason()
            .strip_prefix("the limit requests-per-second of ")?;
        let (per_second, name_or_domain) = rest.split_once(" is reached for ")?;
        us.as_str().contains(name_or_domain).then_some(Self {
            per_second: per_second.parse().ok()?,
            // The allowance is used up, and takes a second to fill.
            next: now + Duration::from_secs(1),
            forgotten_at: now + REMEMBERED_FOR,
        })
    }

    /// The most messages to send together.
    pub(super) fn at_once(&self) -> usize {
        self.per_second.get().div_ceil(5) as usize
    }

    pub(super) fn sent(&mut self, messages: usize, now: Instant) {
        self.next = self.next.max(now) + STRETCHED_SECOND * messages as u32 / self.per_second.get();
    }
}
