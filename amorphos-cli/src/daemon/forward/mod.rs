//! Declares each `[[service]]`, whose requests are checked against its schemas and then handed to its
//! program. See `docs/programs.md`.

mod schemas;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use amorphos::describe::Given;
use amorphos::{Address, Context, Failure, Payload, Protocol, Request, Service};
use amorphos_programs::{Programs, Queue};
use futures_util::{Stream, TryStreamExt};

use super::guards::Guards;
use crate::config::Forwarded;
use crate::outcome::Outcome;
use schemas::Checks;

pub(super) fn protocols(
    entries: &[Forwarded],
    programs: &mut Programs,
    guards: &Guards,
) -> Outcome<BTreeMap<String, Protocol>> {
    let (mut protocols, mut versions) = (BTreeMap::new(), BTreeSet::new());
    for entry in entries {
        let (name, version) = (&entry.protocol, entry.version.to_string());
        let is_new = versions.insert((name, version.clone()));
        let protocol = match protocols.remove(name) {
            None => Protocol::new(name, &version),
            Some(known) if is_new => Protocol::also_version(known, &version),
            Some(known) => known,
        };
        let queue = programs.start(entry.name(), entry.program.clone());
        let service = service(entry, queue)?.guard(guards.of_service(&entry.name()));
        protocols.insert(name.clone(), protocol.service(service));
    }
    Ok(protocols)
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
        let message = move |cx: &Context<Queue>, payload| {
            let to = Address::new(cx.host().name().clone(), &names[0], &names[1], &names[2]);
            Request::new(cx.sender().clone(), cx.request().id(), to, payload)
        };
        if entry.streams.contains(action) {
            service = service.streaming_action(name, move |cx, payload| {
                let request = message(&cx, payload);
                stream(cx, request, Arc::clone(&checks))
            });
            continue;
        }
        let handler = move |cx: Context<Queue>, payload: Payload| {
            let (request, checks) = (message(&cx, payload), Arc::clone(&checks));
            async move {
                checks.request(request.payload()).await?;
                let answer = Queue::ask(cx, request.clone()).await?;
                checks.answer(request.to(), &answer).await;
                Ok(answer)
            }
        };
        service = match entry.program.durable {
            true => service.durable_action(name, handler),
            false => service.action(name, handler),
        };
    }
    Ok(service)
}

async fn stream(
    cx: Context<Queue>,
    request: Request,
    checks: Arc<Checks>,
) -> Result<impl Stream<Item = Result<Payload, Failure>>, Failure> {
    checks.request(request.payload()).await?;
    let to = request.to().clone();
    Ok(Queue::stream(cx, request).await?.and_then(move |item| {
        let (checks, to) = (Arc::clone(&checks), to.clone());
        async move {
            checks.answer(&to, &item).await;
            Ok(item)
        }
    }))
}
