//! `describe --check`: holds a host to a description that was saved earlier. A protocol may change as it
//! likes once it publishes no version that is compatible with an old one.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use amorphos::describe::{ActionDescription, Description, ProtocolDescription};
use amorphos::wire::compatible;
use serde_json::Value;

use super::narrowing::narrowings;
use super::shape::Budget;
use crate::outcome::Outcome;
use crate::output::{printable, say};
use crate::text;

/// Room for the largest description, indented.
const FILE_BYTES: usize = 64 << 20;
/// For all requests together, and as much for the answers.
const STEPS: usize = 20_000_000;

/// The description in `file`, of `protocol` alone if one is named.
pub(super) fn read(file: &Path, protocol: Option<&str>) -> Result<Description, String> {
    let shown = file.display();
    let opened = File::open(file).map_err(|error| format!("cannot read {shown}: {error}"))?;
    let text = text::read(BufReader::new(opened), FILE_BYTES)
        .map_err(|(line, problem)| format!("{shown}, line {line}: {problem}"))?;
    let mut old = Description::parse(&text).map_err(|problem| {
        let problem = printable(&problem.to_string());
        format!("{shown} is not what `amorphos describe HOST --json` prints: {problem}")
    })?;
    old.protocols
        .retain(|it| protocol.is_none_or(|name| name == it.name));
    match (old.protocols.is_empty(), protocol) {
        (false, _) => Ok(old),
        (true, Some(name)) => Err(format!("{shown} has no protocol `{}`", printable(name))),
        (true, None) => Err(format!(
            "{shown} has no protocol, so there is nothing to check"
        )),
    }
}

pub(super) fn run(old: &Description, new: &Description) -> Outcome {
    let host = &new.host;
    if new.names_only && !old.names_only {
        return Err(
            format!("{host} does not describe its actions, so they cannot be checked").into(),
        );
    }
    let budgets = [STEPS; 2].map(Budget::new);
    let protocols: HashMap<_, _> = new.protocols.iter().map(|it| (&it.name, it)).collect();
    let mut breaks = Vec::new();
    for before in &old.protocols {
        let now = protocols.get(&before.name).copied();
        let (mut found, notes) = compare(before, now, &budgets);
        let claims = |now: &ProtocolDescription| {
            let mut versions = now.versions.iter();
            versions.any(|new| before.versions.iter().any(|old| compatible(old, new)))
        };
        if let Some(now) = now.filter(|now| !claims(now)) {
            let (name, from, to) = (printable(&before.name), versions(before), versions(now));
            say!(
                "note: {name} has gone from {from} to {to}, which does not claim to be compatible"
            )?;
            found
                .drain(..)
                .try_for_each(|it| say!("note: {}", printable(&it)))?;
        }
        notes
            .iter()
            .try_for_each(|it| say!("note: {}", printable(it)))?;
        breaks.extend(found.iter().map(|it| format!("\n  {}", printable(it))));
    }
    match breaks.concat() {
        all if all.is_empty() => Ok(say!("{host} keeps what its versions promise")?),
        all => {
            Err(format!("{host} has changed in ways that its versions do not allow:{all}").into())
        }
    }
}

fn versions(protocol: &ProtocolDescription) -> String {
    let versions: Vec<_> = protocol.versions.iter().map(ToString::to_string).collect();
    versions.join(", ")
}

/// What breaks a request, and what else a caller should know.
fn compare(
    old: &ProtocolDescription,
    new: Option<&ProtocolDescription>,
    [for_requests, for_answers]: &[Budget; 2],
) -> (Vec<String>, Vec<String>) {
    const GONE: &str = "it has gone, or this host may no longer call it";
    let (mut breaks, mut notes) = (Vec::new(), Vec::new());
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
            let any = Value::Bool(true);
            let [old, new] = [&before.request, &now.request].map(|it| it.as_ref().unwrap_or(&any));
            breaks.extend(
                narrowings(old, new, for_requests)
                    .iter()
                    .map(|it| about(it)),
            );
            let [old, new] = [&before.answer, &now.answer].map(|it| it.as_ref().unwrap_or(&any));
            if !narrowings(new, old, for_answers).is_empty() {
                notes.push(about("an answer may no longer fit the old schema"));
            }
            if before.durable && !now.durable {
                notes.push(about("it is no longer durable"));
            }
        }
    }
    (breaks, notes)
}
