//! The service protocols of a host. Every name and version in here has been checked.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Address, Failure, HostName, Identifier, ProtocolInfo, Router, Version};
use http::Extensions;

use super::service::Actions;
use super::{Guard, Layer, Protocol, Registered};
use crate::base::StartError;
use crate::base::clock::YEAR;

/// What features may need to know of a protocol.
#[derive(Clone)]
pub(crate) struct Declaration {
    pub(crate) name: String,
    pub(crate) timeout: Duration,
    pub(crate) guards: Vec<Guard>,
    pub(crate) details: Extensions,
}

impl Declaration {
    /// The error for a mistake in it.
    pub(crate) fn blame(&self, problem: impl std::fmt::Display) -> StartError {
        StartError::Registration(format!("protocol {:?}: {problem}", self.name))
    }
}

/// How a protocol is offered.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Offered {
    Listed,
    /// It is in no listing, and an application's protocol of the same name goes first.
    Unlisted,
    /// Unlisted, and its requests only carry others. Middleware, gates and the limit on a handler's
    /// time apply to those, and not to it.
    AsEnvelope,
}

pub(crate) struct Registry {
    host: HostName,
    /// How often the host's protocols had been replaced when this was made.
    pub(crate) generation: u64,
    /// Both find places in `actions`.
    listed: Router<usize>,
    unlisted: Router<usize>,
    actions: Vec<Arc<Registered>>,
    pub(crate) published: Vec<ProtocolInfo>,
    /// Of the listed protocols.
    pub(crate) declarations: Vec<Declaration>,
    /// The host's own middleware.
    layers: Vec<Layer>,
    name_bytes: usize,
}

impl Registry {
    pub(crate) fn new(host: &HostName, layers: Vec<Layer>, name_bytes: usize) -> Self {
        Self {
            host: host.clone(),
            generation: 0,
            listed: Router::new(host.clone()),
            unlisted: Router::new(host.clone()),
            actions: Vec::new(),
            published: Vec::new(),
            declarations: Vec::new(),
            layers,
            name_bytes,
        }
    }

    /// The next generation: a copy that lacks the listed protocols with these `names`.
    pub(crate) fn without(&self, names: &[String]) -> Self {
        let stays = |protocol: &str| !names.iter().any(|name| name == protocol);
        let mut next = Self::new(&self.host, self.layers.clone(), self.name_bytes);
        next.generation = self.generation + 1;
        next.published = self.published.clone();
        next.published.retain(|entry| stays(entry.name()));
        next.declarations = self.declarations.clone();
        next.declarations.retain(|known| stays(&known.name));
        for (router, offered) in [
            (&self.listed, Offered::Listed),
            (&self.unlisted, Offered::Unlisted),
        ] {
            for action in router.handlers().map(|place| &self.actions[*place]) {
                if offered == Offered::Unlisted || stays(action.protocol.as_str()) {
                    next.insert(action.clone(), offered);
                }
            }
        }
        next
    }

    /// Says whether its address was free.
    fn insert(&mut self, new: Arc<Registered>, offered: Offered) -> bool {
        let router = match offered {
            Offered::Listed => &mut self.listed,
            _ => &mut self.unlisted,
        };
        let (protocol, service) = (new.protocol.clone(), new.service.clone());
        let is_new = router.insert(protocol, service, new.action.clone(), self.actions.len());
        self.actions.push(new);
        is_new
    }

    /// Every listed action, ordered by protocol, service and name.
    pub(crate) fn actions(&self) -> impl Iterator<Item = &Registered> {
        self.listed.handlers().map(|place| &*self.actions[*place])
    }

    /// The actions that no earlier generation has.
    pub(crate) fn actions_mut(&mut self) -> impl Iterator<Item = &mut Registered> {
        self.actions.iter_mut().filter_map(Arc::get_mut)
    }

    /// The action at `to`.
    pub(crate) fn route(&self, to: &Address) -> Result<Arc<Registered>, Failure> {
        let found = self.listed.route(to);
        let place = found.or_else(|unknown| self.unlisted.route(to).or(Err(unknown)))?;
        Ok(self.actions[*place].clone())
    }

    pub(crate) fn identifier(&self, name: &str) -> Result<Identifier, String> {
        if name.len() > self.name_bytes {
            return Err(format!(
                "{name:?} is over the limit name-bytes of {}",
                self.name_bytes
            ));
        }
        name.parse().map_err(|error| format!("{error}"))
    }

    /// Only the names that applications choose are held to the limit `name-bytes`.
    fn name(&self, name: &str, offered: Offered) -> Result<Identifier, String> {
        match offered {
            Offered::Listed => self.identifier(name),
            _ => name.parse().map_err(|error| format!("{error}")),
        }
    }

    pub(crate) fn add(
        &mut self,
        mut protocol: Protocol,
        offered: Offered,
    ) -> Result<(), StartError> {
        let declaration = Declaration {
            name: protocol.name.clone(),
            timeout: protocol.timeout,
            guards: protocol
                .layers
                .iter()
                .filter_map(Layer::as_guard)
                .cloned()
                .collect(),
            details: std::mem::take(&mut protocol.details),
        };
        let added = self.add_protocol(protocol, offered);
        added.map_err(|problem| declaration.blame(problem))?;
        self.declarations
            .extend((offered == Offered::Listed).then_some(declaration));
        Ok(())
    }

    /// Whether a listed protocol has this name.
    pub(crate) fn has(&self, protocol: &str) -> bool {
        self.declarations.iter().any(|known| known.name == protocol)
    }

    fn add_protocol(&mut self, protocol: Protocol, offered: Offered) -> Result<(), String> {
        let name = self.name(&protocol.name, offered)?;
        if offered == Offered::Listed {
            if self.has(&protocol.name) {
                return Err(
                    "it is registered twice; for a second version, use `Protocol::also_version`"
                        .into(),
                );
            }
            if protocol.timeout.is_zero() || protocol.timeout > YEAR {
                return Err("its timeout must be more than 0 and at most a year".into());
            }
            self.published.extend(self.entries(&protocol)?);
        }
        let outer = match offered {
            Offered::AsEnvelope => protocol.layers,
            _ => [&self.layers[..], &protocol.layers].concat(),
        };
        let mut seen = HashSet::new();
        for actions in protocol.services {
            let service = actions.service.clone();
            if !seen.insert(service.clone()) {
                return Err(format!("service {service:?} is there twice"));
            }
            self.add_service(&name, &outer, actions, offered)
                .map_err(|problem| format!("service {service:?}: {problem}"))?;
        }
        Ok(())
    }

    /// Its entries for `/.amorphos`.
    fn entries(&self, protocol: &Protocol) -> Result<Vec<ProtocolInfo>, String> {
        let mut entries = Vec::new();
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
            entries.extend((!services.is_empty()).then_some(entry));
        }
        Ok(entries)
    }

    fn add_service(
        &mut self,
        protocol: &Identifier,
        outer: &[Layer],
        actions: Actions,
        offered: Offered,
    ) -> Result<(), String> {
        let service = self.name(&actions.service, offered)?;
        if actions.entries.is_empty() {
            return Err("it has no actions".into());
        }
        for entry in actions.entries {
            let name = entry.name.name.clone();
            let action = self.name(&name, offered)?;
            if let Some((other, its)) = entry.name.declared_in
                && (other, its) != (protocol.as_str(), service.as_str())
            {
                return Err(format!("action {name:?} is declared for {other}/{its}"));
            }
            let (names, layers) = (
                [protocol.clone(), service.clone(), action],
                [outer, &actions.layers].concat(),
            );
            let new = Registered::new(names, layers, entry, offered == Offered::AsEnvelope);
            if !self.insert(Arc::new(new), offered) {
                return Err(format!("action {name:?} is there twice"));
            }
        }
        Ok(())
    }
}
