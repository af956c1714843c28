//! Answers a request to describe this host.

use amorphos_core::{Failure, Payload, Request};

use super::{Invocation, Registry};

/// Whether a request that no action takes asks for a description.
pub(crate) fn is_asked(_request: &Request) -> bool {
    false
}

pub(crate) fn answer(registry: &Registry, _invocation: &Invocation) -> Result<Payload, Failure> {
    registry.actions().for_each(|action| _ = &action.about);
    Err(Failure::internal())
}
