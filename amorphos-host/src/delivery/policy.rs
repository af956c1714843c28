//! How the requests of each service protocol are made. One that is not registered gets the defaults.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, Identifier, Request};

use crate::base::clock::{DAY, RETENTION, YEAR};

pub(crate) type Guard = Arc<dyn Fn(&Request) -> Result<(), Failure> + Send + Sync>;

/// How a protocol's requests are repeated by [`send`](crate::Host::send).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retransmission {
    pub(crate) give_up_after: Duration,
}

impl Retransmission {
    /// Sends again, with the same id, whenever the protocol's timeout passes without an answer,
    /// backing off from 1 s. After `give_up_after` the message is a dead letter. That may be 7 days
    /// at most, which is how long a receiver remembers what it has done.
    pub const fn until_answered(give_up_after: Duration) -> Self {
        Self { give_up_after }
    }
}

/// Until answered, for 3 days.
impl Default for Retransmission {
    fn default() -> Self {
        Self::until_answered(3 * DAY)
    }
}

pub(crate) struct Policy {
    pub(crate) timeout: Duration,
    pub(crate) retransmission: Retransmission,
    pub(crate) outbox_guards: Vec<Guard>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(10),
            retransmission: Retransmission::default(),
            outbox_guards: Vec::new(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Policies {
    registered: Vec<(Identifier, Policy)>,
    others: Policy,
}

impl Policies {
    pub(crate) fn add(&mut self, protocol: Identifier, policy: Policy) -> Result<(), &'static str> {
        if self.registered.iter().any(|(known, _)| *known == protocol) {
            return Err(
                "it is registered twice; for a second version, use `Protocol::also_version`",
            );
        }
        if policy.timeout.is_zero() || policy.timeout > YEAR {
            return Err("its timeout must be more than 0 and at most a year");
        }
        if policy.retransmission.give_up_after > RETENTION {
            return Err(
                "it retransmits for more than the 7 days that a receiver remembers a message",
            );
        }
        self.registered.push((protocol, policy));
        Ok(())
    }

    pub(crate) fn of(&self, protocol: &str) -> &Policy {
        let found = self
            .registered
            .iter()
            .find(|(name, _)| name.as_str().eq_ignore_ascii_case(protocol));
        found.map_or(&self.others, |(_, policy)| policy)
    }
}
