//! The service protocols of a host. Every name and version in here has been checked.

use std::collections::HashSet;

use amorphos_core::{Address, Failure, HostName, Identifier, ProtocolInfo, Router, Version};
use amorphos_store::Schema;

use super::actions::{Actions, Commit};
use super::events::EventHandler;
use super::{Protocol, Registered};
use crate::base::StartError;
use crate::delivery::feeds::{self, Declared};
use crate::delivery::{Guard, Policies};

/// The service protocols of a host, checked.
pub(crate) struct Registry {
    /// Finds places in `actions`.
    router: Router<usize>,
    actions: Vec<Registered>,
    pub(crate) published: Vec<ProtocolInfo>,
    pub(crate) schemas: Vec<Schema>,
    pub(crate) feeds: Vec<Declared>,
    pub(crate) event_handlers: Vec<EventHandler>,
    /// The place of the action that takes hints. It is not listed, since it serves nobody else.
    hints: Option<usize>,
    name_bytes: usize,
}

impl Registry {
    pub(crate) fn new(
        host: HostName,
        protocols: Vec<Protocol>,
        name_bytes: usize,
    ) -> Result<(Self, Policies), StartError> {
        let (published, schemas, mut policies) = Default::default();
        let mut registry = Self {
            router: Router::new(host),
            actions: Vec::new(),
            published,
            schemas,
            feeds: Vec::new(),
            event_handlers: Vec::new(),
            hints: None,
            name_bytes,
        };
        let is_taken = (protocols.iter()).any(|protocol| protocol.name == feeds::PROTOCOL);
        for protocol in protocols {
            let name = protocol.name.clone();
            let blame = |problem| StartError::Registration(format!("protocol {name:?}: {problem}"));
            registry
                .add_protocol(protocol, &mut policies)
                .map_err(blame)?;
        }
        registry
            .serve_feeds(is_taken, &mut policies)
            .map_err(|problem| StartError::Registration(format!("feeds: {problem}")))?;
        Ok((registry, policies))
    }

    /// Adds what feeds need, unless an application's protocol has taken their name.
    fn serve_feeds(&mut self, is_taken: bool, policies: &mut Policies) -> Result<(), String> {
        let has_feeds = !self.feeds.is_empty();
        if has_feeds
            || self
                .event_handlers
                .iter()
                .any(|handler| handler.of.is_some())
        {
            self.schemas.push(feeds::SCHEMA);
        }
        if is_taken {
            if has_feeds {
                tracing::warn!(
                    "no feed can be read, since a protocol is called {}",
                    feeds::PROTOCOL
                );
            }
            return Ok(());
        }
        if has_feeds {
            self.add_protocol(super::feeds::protocol(), policies)?;
        }
        let name = |text: &str| {
            text.parse::<Identifier>()
                .map_err(|error| error.to_string())
        };
        self.hints = Some(self.actions.len());
        self.actions.push(Registered {
            protocol: name(feeds::PROTOCOL)?,
            service: name(feeds::FOLLOWER)?,
            action: name(feeds::HINT)?,
            durable: false,
            batched: false,
            about: Default::default(),
            record: Default::default(),
            guards: Vec::new(),
            handler: super::feeds::take_hints(),
        });
        Ok(())
    }

    fn add_feeds(&mut self, protocol: &mut Protocol) -> Result<(), String> {
        for feed in protocol.feeds.drain(..) {
            let feed = Declared::new(&protocol.name, &protocol.guards, feed)?;
            self.identifier(feed.name())?;
            if self.feeds.iter().any(|known| known.path == feed.path) {
                return Err(format!("feed {:?} is there twice", feed.name()));
            }
            self.feeds.push(feed);
        }
        for handler in protocol.event_handlers.drain(..) {
            let feed = handler.of.as_ref().map(|(_, feed)| self.identifier(feed));
            let feed = feed.transpose()?;
            if self
                .event_handlers
                .iter()
                .any(|known| known.of == handler.of)
            {
                return Err(match feed {
                    Some(feed) => format!("the events of {feed} have two handlers"),
                    None => "the host has `on_any_event` twice".into(),
                });
            }
            self.event_handlers.push(handler);
        }
        Ok(())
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
        let hints = || self.hints.filter(|_| feeds::is_hint(to));
        (self.router.route(to).copied()).or_else(|unknown| hints().ok_or(unknown))
    }

    pub(crate) fn action(&self, place: usize) -> &Registered {
        &self.actions[place]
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

    fn add_protocol(
        &mut self,
        mut protocol: Protocol,
        policies: &mut Policies,
    ) -> Result<(), String> {
        let name = self.identifier(&protocol.name)?;
        policies.add(name.clone(), std::mem::take(&mut protocol.policy))?;
        self.publish(&protocol)?;
        self.add_feeds(&mut protocol)?;
        self.schemas.extend(protocol.schemas);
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
                durable: entry.commit != Commit::Plain,
                batched: entry.commit == Commit::Batched,
                about: entry.about,
                record: Default::default(),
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
