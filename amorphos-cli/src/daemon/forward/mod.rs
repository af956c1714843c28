//! `[[service]]`: handing verified requests to a program, at a pace that it can keep.
//! Neither slowness nor an odd reply makes a request run twice. See `docs/programs.md`.

mod command;
mod dispatcher;
mod endpoint;
mod error_output;
mod groups;
mod pace;
mod post;
mod replies;
mod schemas;
mod slow_answers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use amorphos::describe::Given;
use amorphos::{Address, Context, Payload, Protocol, Request, Service};
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;

use super::guards::Guards;
use crate::config::services::Program;
use crate::config::{Forwarded, Settings};
use crate::http_client;
use crate::outcome::Outcome;
use dispatcher::Queue;
use endpoint::Endpoint;
use groups::Groups;
use schemas::Checks;

/// The tasks and processes of the services, which end when this is dropped.
#[derive(Default)]
pub(super) struct Programs {
    dispatchers: JoinSet<()>,
    /// The posts that are past their `timeout`, and the storing of their answers.
    late: TaskTracker,
    groups: Groups,
}

/// The tasks would kill their processes too, but the daemon may exit before they are dropped.
impl Drop for Programs {
    fn drop(&mut self) {
        self.groups.close();
    }
}

impl Programs {
    pub(super) fn start(&mut self, settings: &Settings, guards: &Guards) -> Outcome<Vec<Protocol>> {
        let (entries, limits) = (&settings.services.forwarded, &settings.limits);
        let needs_tls = |entry: &Forwarded| matches!(&entry.program, Program::Server(server) if server.url.scheme() == "https");
        let client = match entries.iter().any(needs_tls) {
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
            let endpoint = Endpoint::new(entry, &client, &self.groups, &limits.packet);
            let (queue, task) =
                dispatcher::new(endpoint, limits.handler_timeout, self.late.clone());
            self.dispatchers.spawn(task);
            let service = service(entry, queue)?.guard(guards.of(&entry.name()));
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

fn service(entry: &Forwarded, queue: Queue) -> Outcome<Service<Queue>> {
    let mut service = Service::with_state(&entry.service, queue);
    let mut all_schemas = schemas::load(entry)?;
    for action in &entry.actions {
        let schemas = all_schemas.remove(action);
        let (name, checks) = schemas.unwrap_or_else(|| (Given::new(action), Checks::default()));
        // The names as configured, however the sender spelt them.
        let names = [&entry.protocol, &entry.service, action].map(String::clone);
        let checks = Arc::new(checks);
        let handler = move |cx: Context<Queue>, payload: Payload| {
            let to = Address::new(cx.host().name().clone(), &names[0], &names[1], &names[2]);
            let request = Request::new(cx.sender().clone(), cx.request().id(), to, payload);
            let checks = Arc::clone(&checks);
            async move {
                checks.request(request.payload())?;
                let answer = dispatcher::ask(cx, request.clone()).await?;
                checks.answer(request.to(), &answer);
                Ok(answer)
            }
        };
        service = match entry.durable {
            true => service.durable_action(name, handler),
            false => service.action(name, handler),
        };
    }
    Ok(service)
}
