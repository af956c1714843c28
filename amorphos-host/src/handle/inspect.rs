//! Finding out, step by step, why a host cannot be reached.

use crate::base::Error;

/// One step of [`Host::inspect`](crate::Host::inspect).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Check {
    /// `name`, `dns`, `tcp`, `tls`, `host-info`, `host-name`, `clock`, `protocols`, or the name of a
    /// connection protocol.
    pub step: String,
    /// What was found, or what is wrong. The error's [advice](Error::advice) has the cure.
    pub outcome: Result<String, Error>,
}
