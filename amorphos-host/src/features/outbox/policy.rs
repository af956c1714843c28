//! How the sends of each service protocol are repeated. One that is not registered gets the defaults.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, Request};

use crate::base::StartError;
use crate::base::clock::{DAY, RETENTION};
use crate::rpc::{Declaration, Guard, Protocol};

/// How a protocol's requests are repeated by [`send`](crate::Host::send).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retransmission {
    pub(super) give_up_after: Duration,
}

impl Retransmission {
    /// Sends again, with the same id, whenever the protocol's timeout passes without an answer,
    /// backing off from 1 s. After `give_up_after` the message is a dead letter. That may be 7 days
    /// at most, which is how long a receiver remembers what it has done. The time starts when the
    /// message may be sent: after its delay, and after those before it under its order key.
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

#[derive(Clone, Default)]
pub(super) struct Policy {
    pub(super) retransmission: Retransmission,
    pub(super) guards: Vec<Guard>,
}

impl Protocol {
    /// How this host repeats what it sends durably in this protocol.
    pub fn retransmission(mut self, strategy: Retransmission) -> Self {
        self.policy().retransmission = strategy;
        self
    }

    /// Puts a check before this host stores a [`send`](crate::Host::send) in this protocol. Use it to
    /// keep requests that carry a password off the disk.
    pub fn outbox_guard(
        mut self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.policy().guards.push(Arc::new(guard));
        self
    }

    fn policy(&mut self) -> &mut Policy {
        self.details.get_or_insert_default()
    }
}

#[derive(Default)]
pub(super) struct Policies {
    registered: Vec<(String, Policy)>,
    others: Policy,
}

impl Policies {
    pub(super) fn new(protocols: &[Declaration]) -> Result<Self, StartError> {
        let mut policies = Self::default();
        for protocol in protocols {
            let policy: Policy = protocol.details.get().cloned().unwrap_or_default();
            if policy.retransmission.give_up_after > RETENTION {
                return Err(protocol.blame(
                    "it retransmits for more than the 7 days that a receiver remembers a message",
                ));
            }
            policies.registered.push((protocol.name.clone(), policy));
        }
        Ok(policies)
    }

    pub(super) fn of(&self, protocol: &str) -> &Policy {
        let mut known = self.registered.iter();
        let found = known.find(|(name, _)| name.eq_ignore_ascii_case(protocol));
        found.map_or(&self.others, |(_, policy)| policy)
    }
}
