use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use amorphos_core::{
    Address, Failure, HostName, Identifier, ProtocolInfo, Request, Router, Version,
};
use amorphos_store::Schema;

use super::guard::Guard;
use super::protocol::{Actions, DEFAULT_TIMEOUT, Handler};
use super::{Protocol, Retransmission};
use crate::stats::Timings;
use crate::{StartError, clock, durable};

/// An action as the router holds it.
pub(crate) struct Registered {
    pub(crate) protocol: Identifier,
    pub(crate) service: Identifier,
    pub(crate) action: Identifier,
    pub(crate) durable: bool,
    pub(crate) timings: Timings,
    pub(crate) failures: AtomicU64,
    /// How many of its latest requests in a row were quick, up to `QUICK_RUNS`.
    quick_runs: AtomicU32,
    pub(super) guards: Vec<Guard>,
    pub(super) handler: Handler,
}

const QUICK: Duration = Duration::from_micros(100);
const QUICK_RUNS: u32 = 16;

impl Registered {
    /// Whether it has lately been so quick that running it on the spot holds nobody up.
    pub(crate) fn is_quick(&self) -> bool {
        self.quick_runs.load(Relaxed) >= QUICK_RUNS
    }

    pub(super) fn record(&self, time: Duration) {
        self.timings.record(time);
        if time > QUICK {
            self.quick_runs.store(0, Relaxed);
        } else if !self.is_quick() {
            self.quick_runs.fetch_add(1, Relaxed);
        }
    }
}

/// The service protocols of a host, checked.
pub(crate) struct Registry {
    /// Finds places in `actions`.
    router: Router<usize>,
    actions: Vec<Registered>,
    pub(crate) published: Vec<ProtocolInfo>,
    pub(crate) schemas: Vec<Schema>,
    timing: Vec<(Identifier, Duration, Retransmission)>,
    outbox_guards: Vec<(Identifier, Guard)>,
    name_bytes: usize,
}

impl Registry {
    pub(crate) fn new(
        host: HostName,
        protocols: Vec<Protocol>,
        name_bytes: usize,
    ) -> Result<Self, StartError> {
        let (published, schemas, timing, outbox_guards) = Default::default();
        let mut registry = Self {
            router: Router::new(host),
            actions: Vec::new(),
            published,
            schemas,
            timing,
            outbox_guards,
            name_bytes,
        };
        for protocol in protocols {
            let name = protocol.name.clone();
            let blame = |problem| StartError::Registration(format!("protocol {name:?}: {problem}"));
            registry.add_protocol(protocol).map_err(blame)?;
        }
        Ok(registry)
    }

    pub(crate) fn needs_store(&self) -> bool {
        !self.schemas.is_empty() || self.actions().any(|action| action.durable)
    }

    /// Every action, ordered by protocol, service and name.
    pub(crate) fn actions(&self) -> impl Iterator<Item = &Registered> {
        self.router.handlers().map(|place| self.action(*place))
    }

    /// The place of the action at `to`.
    pub(crate) fn route(&self, to: &Address) -> Result<usize, Failure> {
        self.router.route(to).copied()
    }

    pub(crate) fn action(&self, place: usize) -> &Registered {
        &self.actions[place]
    }

    /// The timeout and retransmission for requests of `protocol`.
    pub(crate) fn timing(&self, protocol: &str) -> (Duration, Retransmission) {
        let found = self
            .timing
            .iter()
            .find(|(name, ..)| name.as_str().eq_ignore_ascii_case(protocol));
        found.map_or_else(
            || (DEFAULT_TIMEOUT, Retransmission::default()),
            |(_, timeout, strategy)| (*timeout, *strategy),
        )
    }

    /// Asks the request's protocol whether it may be put in the outbox.
    pub(crate) fn check_storable(&self, request: &Request) -> Result<(), Failure> {
        let guards = self.outbox_guards.iter();
        let mut guards =
            guards.filter(|(name, _)| name.as_str().eq_ignore_ascii_case(request.to().protocol()));
        guards.try_for_each(|(_, guard)| guard(request))
    }

    fn identifier(&self, name: &str) -> Result<Identifier, String> {
        if name.len() > self.name_bytes {
            return Err(format!(
                "{name:?} is over the limit name-bytes of {}",
                self.name_bytes
            ));
        }
        name.parse().map_err(|error| format!("{error}"))
    }

    fn add_protocol(&mut self, protocol: Protocol) -> Result<(), String> {
        let name = self.identifier(&protocol.name)?;
        if self.timing.iter().any(|(known, ..)| *known == name) {
            return Err(
                "it is registered twice; for a second version, use `Protocol::also_version`".into(),
            );
        }
        if protocol.timeout.is_zero() || protocol.timeout > clock::YEAR {
            return Err("its timeout must be more than 0 and at most a year".into());
        }
        if protocol.retransmission.give_up_after > durable::RETENTION {
            return Err(
                "it retransmits for more than the 7 days that a receiver remembers a message"
                    .into(),
            );
        }
        self.timing
            .push((name.clone(), protocol.timeout, protocol.retransmission));
        self.publish(&protocol)?;
        self.schemas.extend(protocol.schemas);
        self.outbox_guards.extend(
            protocol
                .outbox_guards
                .into_iter()
                .map(|guard| (name.clone(), guard)),
        );
        let mut seen = HashSet::new();
        for actions in protocol.services {
            let service = actions.service.clone();
            if !seen.insert(service.clone()) {
                return Err(format!("service {service:?} is there twice"));
            }
            self.add_service(&name, &protocol.guards, actions)
                .map_err(|problem| format!("service {service:?}: {problem}"))?;
        }
        Ok(())
    }

    fn publish(&mut self, protocol: &Protocol) -> Result<(), String> {
        let services: Vec<_> = protocol
            .services
            .iter()
            .map(|actions| actions.service.clone())
            .collect();
        for (index, text) in protocol.versions.iter().enumerate() {
            let version = Version::parse(text)
                .map_err(|error| format!("{text:?} is not a version like \"1.0.0\": {error}"))?;
            if protocol.versions[..index].contains(text) {
                return Err(format!("version {text} is there twice"));
            }
            let mut entry = ProtocolInfo::new(&protocol.name, version, services.clone());
            for (name, value) in &protocol.parameters {
                entry = entry.with_parameter(name, value.clone());
            }
            for (kind, subprotocol) in &protocol.subprotocols {
                self.identifier(kind)?;
                self.identifier(subprotocol.identifier())?;
                entry = entry.with_subprotocol(kind, subprotocol.clone());
            }
            self.published
                .extend((!services.is_empty()).then_some(entry));
        }
        Ok(())
    }

    fn add_service(
        &mut self,
        protocol: &Identifier,
        outer_guards: &[Guard],
        actions: Actions,
    ) -> Result<(), String> {
        let service = self.identifier(&actions.service)?;
        if actions.entries.is_empty() {
            return Err("it has no actions".into());
        }
        for entry in actions.entries {
            let action = self.identifier(&entry.name)?;
            if let Some((other, its)) = entry.declared_in
                && (other, its) != (protocol.as_str(), service.as_str())
            {
                return Err(format!(
                    "action {:?} is declared for {other}/{its}",
                    entry.name
                ));
            }
            let registered = Registered {
                protocol: protocol.clone(),
                service: service.clone(),
                action: action.clone(),
                durable: entry.durable,
                timings: Timings::default(),
                failures: AtomicU64::new(0),
                quick_runs: AtomicU32::new(0),
                guards: [outer_guards, &actions.guards].concat(),
                handler: entry.handler,
            };
            if !self.router.insert(
                protocol.clone(),
                service.clone(),
                action,
                self.actions.len(),
            ) {
                return Err(format!("action {:?} is there twice", entry.name));
            }
            self.actions.push(registered);
        }
        Ok(())
    }
}
