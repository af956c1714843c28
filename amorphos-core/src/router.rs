//! Finds the handler for an address. A failure names the first part that is unknown.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::identifier::{fold, fold_action};
use crate::{Address, Failure, HostName, Identifier};

type Layer<T> = BTreeMap<Identifier, T>;

/// Finds the handler `H` for an address, a layer at a time: host, protocol, service, action. See
/// "Routing" in `spec/core.md`.
#[derive(Debug)]
pub struct Router<H> {
    host: HostName,
    protocols: Layer<Layer<Layer<H>>>,
}

impl<H> Router<H> {
    /// A router for `host`, with no actions yet.
    pub fn new(host: HostName) -> Self {
        Self {
            host,
            protocols: Layer::new(),
        }
    }

    /// Adds an action. Returns `false`, and keeps the first handler, if it is there already.
    #[must_use]
    pub fn insert(
        &mut self,
        protocol: Identifier,
        service: Identifier,
        action: Identifier,
        handler: H,
    ) -> bool {
        let actions = self
            .protocols
            .entry(protocol)
            .or_default()
            .entry(service)
            .or_default();
        let Entry::Vacant(place) = actions.entry(action) else {
            return false;
        };
        place.insert(handler);
        true
    }

    /// The handler for `to`, or the failure of the first layer that does not know its part.
    pub fn route(&self, to: &Address) -> Result<&H, Failure> {
        let Address {
            host,
            protocol,
            service,
            action,
        } = to;
        if *host != self.host {
            return Err(Failure::forbidden(format!(
                "{} does not relay to {host}",
                self.host
            )));
        }
        let services = self.protocols.get(&*fold(protocol)).ok_or_else(|| {
            Failure::new(
                "unknown-protocol",
                format!("{host} has no protocol {protocol:?}"),
            )
        })?;
        let actions = services.get(&*fold(service)).ok_or_else(|| {
            Failure::new(
                "unknown-service",
                format!("{protocol:?} has no service {service:?} on {host}"),
            )
        })?;
        actions.get(&*fold_action(action)).ok_or_else(|| {
            Failure::new(
                "unknown-action",
                format!("{service:?} has no action {action:?} on {host}"),
            )
        })
    }

    /// Every handler, ordered by protocol, service and action.
    pub fn handlers(&self) -> impl Iterator<Item = &H> {
        self.protocols
            .values()
            .flat_map(Layer::values)
            .flat_map(Layer::values)
    }
}
