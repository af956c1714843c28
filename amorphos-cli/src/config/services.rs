//! The tables that switch service protocols on. Each is closed to other hosts by default.

use std::collections::HashMap;
use std::time::Duration;

use amorphos::{HostList, Version};
use reqwest::Url;
use reqwest::header::HeaderValue;

use super::bridges::{self, BRIDGES, Bridged};
use super::section::Section;
use super::value::{Read, Value, boolean, duration, hosts, list, parsed, text};

pub(crate) struct Services {
    pub(crate) example: bool,
    pub(crate) bridges: Vec<Bridged>,
    pub(crate) forwarded: Vec<Forwarded>,
    /// Every other service's `allow`, by its protocol's name or by [`Forwarded::name`].
    pub(crate) allow: HashMap<String, HostList>,
}

/// One `[[service]]`.
#[derive(Clone)]
pub(crate) struct Forwarded {
    pub(crate) protocol: String,
    pub(crate) version: Version,
    pub(crate) service: String,
    pub(crate) actions: Vec<String>,
    pub(crate) url: Url,
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) durable: bool,
    pub(crate) timeout: Duration,
}

impl Services {
    pub(super) fn read(root: &Section<'_>) -> Self {
        let mut allow = HashMap::new();
        let mut built_in = vec!["status"];

        let table = root.table("example");
        allow.insert(
            "example".into(),
            table.get("allow", hosts).unwrap_or_default(),
        );
        let example = table.is_given();
        built_in.extend(example.then_some("example"));

        let mut forwarded = Vec::new();
        for table in root.tables("service") {
            let allowed = table.get("allow", hosts).unwrap_or_default();
            let Some(entry) = Forwarded::read(&table) else {
                continue;
            };
            if built_in.contains(&entry.protocol.as_str()) {
                table.complain(
                    "protocol",
                    "this host serves that protocol itself; choose another name",
                );
            }
            if BRIDGES.contains(&entry.protocol.as_str()) {
                table.complain(
                    "protocol",
                    "that is a bridge's protocol; choose another name",
                );
            }
            if allow.insert(entry.name(), allowed).is_some() {
                table.complain(
                    "service",
                    "it is there twice; list all its actions in one [[service]]",
                );
            }
            forwarded.push(entry);
        }
        Self {
            example,
            bridges: bridges::read(root),
            forwarded,
            allow,
        }
    }
}

impl Forwarded {
    pub(crate) fn name(&self) -> String {
        format!("{}/{}", self.protocol, self.service)
    }

    fn read(table: &Section<'_>) -> Option<Self> {
        let protocol = table.require("protocol", "\"orders\"", identifier);
        let version = table.require("version", "\"1.0.0\"", |value| {
            parsed(value).map_err(|problem| format!("{problem}; write a version like \"1.0.0\""))
        });
        let service = table.require("service", "\"desk\"", identifier);
        let actions = table.require("actions", "[\"place\"]", |value| {
            let actions = Some(list(identifier)(value)?).filter(|all| !all.is_empty());
            actions.ok_or_else(|| "name at least one action".into())
        });
        let url = table.require("url", "\"http://127.0.0.1:9000/amorphos\"", url);
        let authorization = table.get("token", |value| {
            HeaderValue::try_from(format!("Bearer {}", text(value)?))
                .map_err(|_| "it cannot go in a header; use letters and digits".into())
        });
        let (durable, timeout) = (
            table.get("durable", boolean),
            table.get("timeout", duration),
        );
        Some(Self {
            protocol: protocol?,
            version: version?,
            service: service?,
            actions: actions?,
            url: url?,
            authorization,
            durable: durable.unwrap_or(false),
            timeout: timeout.unwrap_or(Duration::from_secs(30)),
        })
    }
}

fn identifier(value: Value) -> Read<String> {
    parsed::<amorphos_core::Identifier>(value).map(|name| name.to_string())
}

fn url(value: Value) -> Read<Url> {
    let url = Url::parse(&text(value)?).ok();
    let url = url.filter(|url| ["http", "https"].contains(&url.scheme()));
    let url =
        url.ok_or("expected an HTTP or HTTPS address, like \"http://127.0.0.1:9000/amorphos\"")?;
    match url.authority().contains('@') {
        true => Err("it cannot hold a user name; use `token`".into()),
        false => Ok(url),
    }
}
