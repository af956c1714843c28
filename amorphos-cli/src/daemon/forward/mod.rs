//! `[[service]]`: handing verified requests to a program over HTTP, at a pace that it can keep.
//! Neither slowness nor an odd reply makes a request run twice. See `docs/admin-api.md`.

mod dispatcher;
mod pace;
mod post;
mod slow_answers;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use amorphos::{Address, Context, Payload, Protocol, Request, Service};
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;

use super::guards::Guards;
use crate::config::{Forwarded, Settings};
use crate::http_client;
use crate::outcome::Outcome;
use dispatcher::Queue;
use post::Endpoint;

/// The tasks of the services, which end when this is dropped.
#[derive(Default)]
pub(super) struct Programs {
    dispatchers: JoinSet<()>,
    /// The posts that are past their `timeout`, and the storing of their answers.
    late: TaskTracker,
}

impl Programs {
    pub(super) fn start(&mut self, settings: &Settings, guards: &Guards) -> Outcome<Vec<Protocol>> {
        let (entries, limits) = (&settings.services.forwarded, &settings.limits);
        let client = match entries.iter().any(|entry| entry.url.scheme() == "https") {
            true => http_client::new(amorphos::net::tls_client(&settings.federation.trusted)?)?,
            false => http_client::plain()?,
        };
        let (mut protocols, mut versions) = (BTreeMap::new(), BTreeSet::new());
        for entry in entries {
            let (name, version) = (&entry.protocol, entry.version.to_string());
            let is_new = versions.insert((name, version.clone()));
            let protocol = match protocols.remove(name) {
                None => Protocol::new(name, &version),
                Some(known) if is_new => Protocol::also_version(known, &version),
                Some(known) => known,
            };
            let endpoint = Endpoint::new(entry.clone(), client.clone(), limits.packet.clone());
            let (queue, task) =
                dispatcher::new(endpoint, limits.handler_timeout, self.late.clone());
            self.dispatchers.spawn(task);
            let service = service(entry, queue).guard(guards.of(&entry.name()));
            protocols.insert(name, protocol.service(service));
        }
        Ok(protocols.into_values().collect())
    }

    /// Waits up to `patience` for late answers, since what is not stored runs again after a restart.
    pub(super) async fn drain(&self, patience: Duration) {
        self.late.close();
        _ = tokio::time::timeout(patience, self.late.wait()).await;
    }
}

fn service(entry: &Forwarded, queue: Queue) -> Service<Queue> {
    let mut service = Service::with_state(&entry.service, queue);
    for action in &entry.actions {
        // The names as configured, however the sender spelt them.
        let names = [&entry.protocol, &entry.service, action].map(String::clone);
        let handler = move |cx: Context<Queue>, payload: Payload| {
            let to = Address::new(cx.host().name().clone(), &names[0], &names[1], &names[2]);
            let message = Request::new(cx.sender().clone(), cx.request().id(), to, payload);
            dispatcher::ask(cx, message.to_json())
        };
        service = match entry.durable {
            true => service.durable_action(action.as_str(), handler),
            false => service.action(action.as_str(), handler),
        };
    }
    service
}
