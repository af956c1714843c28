//! Holds a host to a description that was saved earlier. A protocol may change as it likes once it
//! publishes no version that is compatible with an old one.

use std::collections::HashMap;

use amorphos::describe::{ActionDescription, Description, ProtocolDescription};
use amorphos::wire::compatible;
use serde_json::Value;

use crate::budget::Budget;
use crate::narrowing::{Verdict, failures, narrowings};
use crate::schema::Schema;

/// For all requests together, and as much for the answers.
const STEPS: usize = 20_000_000;

/// What has changed between two descriptions, a sentence each. The sentences quote the described
/// host, so escape them before you show them.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// What the versions do not allow, and what cannot be shown to be harmless.
    pub breaks: Vec<String>,
    /// What else a caller should know.
    pub notes: Vec<String>,
    /// Whether a request's schema is as it was, but refers to one that the description lacks.
    pub is_partial: bool,
}

/// Compares each protocol of `old` with the one of its name in `new`.
pub fn compare(old: &Description, new: &Description) -> Changes {
    let budgets = [STEPS; 2].map(Budget::new);
    let protocols: HashMap<_, _> = new.protocols.iter().map(|it| (&it.name, it)).collect();
    let mut all = Changes::default();
    for before in &old.protocols {
        let now = protocols.get(&before.name).copied();
        let mut changes = compare_protocol(before, now, &budgets);
        let claims = |now: &ProtocolDescription| {
            let mut versions = now.versions.iter();
            versions.any(|new| before.versions.iter().any(|old| compatible(old, new)))
        };
        if let Some(now) = now.filter(|now| !claims(now)) {
            let (name, from, to) = (&before.name, versions(before), versions(now));
            all.notes.push(format!(
                "{name} has gone from {from} to {to}, which does not claim to be compatible"
            ));
            all.notes.append(&mut changes.breaks);
        }
        all.notes.append(&mut changes.notes);
        all.breaks.append(&mut changes.breaks);
        all.is_partial |= changes.is_partial;
    }
    all
}

pub(crate) fn versions(protocol: &ProtocolDescription) -> String {
    let versions: Vec<_> = protocol.versions.iter().map(ToString::to_string).collect();
    versions.join(", ")
}

fn compare_protocol(
    old: &ProtocolDescription,
    new: Option<&ProtocolDescription>,
    [for_requests, for_answers]: &[Budget; 2],
) -> Changes {
    const GONE: &str = "it has gone, or this host may no longer call it";
    let (mut breaks, mut notes) = (Vec::new(), Vec::new());
    let mut is_partial = false;
    let services = new.into_iter().flat_map(|it| &it.services);
    let services: HashMap<_, _> = services.map(|it| (&it.name, &it.actions)).collect();
    for service in &old.services {
        let (now, address) = (
            services.get(&service.name),
            format!("{}/{}", old.name, service.name),
        );
        if service.actions.is_empty() && now.is_none() {
            breaks.push(format!("{address}: {GONE}"));
        }
        let actions = now.copied().into_iter().flatten();
        let actions: HashMap<_, &ActionDescription> = actions.map(|it| (&it.name, it)).collect();
        for before in &service.actions {
            let about = |change: &str| format!("{address}/{}: {change}", before.name);
            let Some(now) = actions.get(&before.name) else {
                breaks.push(about(GONE));
                continue;
            };
            match (before.streaming, now.streaming) {
                (false, true) => breaks.push(about("it now streams, so it cannot be called")),
                (true, false) => breaks.push(about("it no longer streams")),
                _ => {}
            }
            let any = Value::Bool(true);
            let [old, new] = [&before.request, &now.request].map(|it| it.as_ref().unwrap_or(&any));
            if old != new {
                for (verdict, change) in narrowings(old, new, for_requests) {
                    match verdict {
                        Verdict::Breaks => breaks.push(about(&change)),
                        Verdict::CannotTell => {
                            breaks.push(about(&format!("cannot tell: {change}")))
                        }
                        Verdict::NewField => notes.push(about(&change)),
                    }
                }
            } else if let Ok(Some(outside)) =
                Schema::read(new, for_requests).map(|it| it.unresolved)
            {
                is_partial = true;
                notes.push(about(&format!(
                    "cannot tell: it is as it was, but has a `$ref` to {outside:.100}, which is not in its schema"
                )));
            }
            let [old, new] = [&before.answer, &now.answer].map(|it| it.as_ref().unwrap_or(&any));
            if old != new && failures(&narrowings(new, old, for_answers)) > 0 {
                notes.push(about("an answer may no longer fit the old schema"));
            }
            if before.durable && !now.durable {
                notes.push(about("it is no longer durable"));
            }
        }
    }
    Changes {
        breaks,
        notes,
        is_partial,
    }
}
