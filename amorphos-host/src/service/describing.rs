//! Answers a request to describe this host. An action is shown only if all its guards let the asker
//! through, and nothing that a guard says or does reaches the asker. See `spec/describe.md`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use amorphos_core::{Address, Failure, Payload, Request};
use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{Invocation, Registered, Registry};
use crate::handle::describe::probe::probe;
use crate::handle::describe::wire::{ACTION, PROTOCOL, Part, SERVICE, Wanted, payload_room};
use crate::handle::describe::{
    ActionDescription, Description, ProtocolDescription, ServiceDescription,
};

/// Room in a part for all but its text.
const PART_BYTES: usize = 128;

/// Whether a request that no action takes asks for a description.
pub(crate) fn is_asked(request: &Request) -> bool {
    let to = request.to();
    (to.protocol(), to.service(), to.action()) == (PROTOCOL, SERVICE, ACTION)
}

pub(crate) fn answer(registry: &Registry, invocation: &Invocation) -> Result<Payload, Failure> {
    let Invocation { host, request, .. } = invocation;
    if request.to().host() != host.name() {
        return Err(Failure::forbidden("a host describes only itself"));
    }
    let wanted: Wanted = request.payload().parse()?;
    let description = describe(registry, request, wanted.protocol.as_deref());
    let whole = serde_json::to_string(&description).map_err(|_| Failure::internal())?;
    let room = payload_room(&host.limits().packet).min(wanted.payload_bytes.unwrap_or(usize::MAX));
    // As a string, JSON text is at most twice as long. Four bytes hold any one character.
    let bytes = (room.saturating_sub(PART_BYTES) / 2).max(4);
    let rest = whole.get(wanted.offset..).unwrap_or_default();
    Payload::new(&Part {
        text: rest[..rest.floor_char_boundary(bytes)].to_owned(),
        total_bytes: whole.len(),
        tag: URL_SAFE_NO_PAD.encode(digest(&SHA256, whole.as_bytes())),
    })
}

fn describe(registry: &Registry, asking: &Request, only: Option<&str>) -> Description {
    let is_wanted = |name: &str| only.is_none_or(|only| only.eq_ignore_ascii_case(name));
    let shown: Vec<_> = registry
        .actions()
        .filter(|action| is_wanted(action.protocol.as_str()) && may_call(asking, action))
        .collect();
    let service = |actions: &[&Registered]| ServiceDescription {
        name: actions[0].service.to_string(),
        actions: actions.iter().copied().map(describe_action).collect(),
    };
    let protocol = |actions: &[&Registered]| {
        let name = actions[0].protocol.to_string();
        let published = registry.published.iter();
        let entries = published.filter(|entry| entry.name() == name);
        let services = actions.chunk_by(|a, b| a.service == b.service);
        ProtocolDescription {
            versions: entries.map(|entry| entry.version().clone()).collect(),
            services: services.map(service).collect(),
            name,
        }
    };
    let protocols = shown.chunk_by(|a, b| a.protocol == b.protocol);
    Description {
        host: asking.to().host().clone(),
        names_only: false,
        protocols: protocols.map(protocol).collect(),
    }
}

fn describe_action(action: &Registered) -> ActionDescription {
    let about = action.about.clone();
    ActionDescription {
        name: action.action.to_string(),
        durable: action.durable,
        summary: about.summary,
        request: about.request,
        answer: about.answer,
    }
}

/// Any refusal hides the action, since a guard that fails on the payload may not have come to the sender.
fn may_call(asking: &Request, action: &Registered) -> bool {
    let to = Address::new(
        asking.to().host().clone(),
        action.protocol.as_str(),
        action.service.as_str(),
        action.action.as_str(),
    );
    let request = probe(asking.sender().host(), asking.id(), to);
    let passes = || action.guards.iter().all(|guard| guard(&request).is_ok());
    catch_unwind(AssertUnwindSafe(passes)).unwrap_or_else(|_| {
        let action = request.to().to_string();
        tracing::error!(
            action,
            "a guard panicked, so its action is left out of a description"
        );
        false
    })
}
