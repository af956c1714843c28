//! The tables that switch service protocols on. Each is closed to other hosts by default.

use std::collections::HashMap;
use std::path::PathBuf;

use amorphos::{HostList, Version};
use amorphos_programs::Program;

use super::bridges::{self, BRIDGES, Bridged};
use super::program;
use super::section::Section;
use super::value::{hosts, identifier, list, parsed};

/// The other hosts that may use each service and feed. A bridge keeps its own list.
pub(crate) type Allowed = HashMap<Guarded, HostList>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Guarded {
    /// By its protocol's name if it is built in, and otherwise by [`Forwarded::name`].
    Service(String),
    /// By `protocol/name`.
    Feed(String),
}

pub(crate) struct Services {
    pub(crate) example: bool,
    pub(crate) bridges: Vec<Bridged>,
    pub(crate) forwarded: Vec<Forwarded>,
}

/// One `[[service]]`.
pub(crate) struct Forwarded {
    pub(crate) protocol: String,
    pub(crate) version: Version,
    pub(crate) service: String,
    /// All of them, `streams` included.
    pub(crate) actions: Vec<String>,
    pub(crate) streams: Vec<String>,
    pub(crate) program: Program,
    pub(crate) schemas: Option<PathBuf>,
}

impl Services {
    pub(super) fn read(root: &Section<'_>, allowed: &mut Allowed) -> Self {
        let table = root.table("example");
        let allow = table.get("allow", hosts).unwrap_or_default();
        allowed.insert(Guarded::Service("example".into()), allow);
        let mut services = Self {
            example: table.is_switched_on(),
            bridges: bridges::read(root),
            forwarded: Vec::new(),
        };
        for table in root.tables("service") {
            let allow = table.get("allow", hosts).unwrap_or_default();
            let Some(entry) = Forwarded::read(&table) else {
                continue;
            };
            services.check_free(&entry.protocol, &table);
            if allowed
                .insert(Guarded::Service(entry.name()), allow)
                .is_some()
            {
                table.complain(
                    "service",
                    "it is there twice; list all its actions in one [[service]]",
                );
            }
            table.compare_as(format!("[[service]] {}", entry.name()));
            services.forwarded.push(entry);
        }
        services
    }

    /// Notes a mistake in `table` if the daemon has a protocol of its own by this name.
    pub(super) fn check_free(&self, protocol: &str, table: &Section<'_>) {
        let problem = match protocol {
            "example" if !self.example => return,
            "example" | "status" => "that protocol is built in",
            _ if BRIDGES.contains(&protocol) => "that is a bridge's protocol, which is built in",
            _ => return,
        };
        table.complain("protocol", &format!("{problem}; choose another name"));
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
        let streams = table.get("streams", list(identifier)).unwrap_or_default();
        let mut actions = match streams.is_empty() {
            true => table.require("actions", "[\"place\"]", |value| {
                let actions = Some(list(identifier)(value)?).filter(|all| !all.is_empty());
                actions.ok_or_else(|| "name at least one action".into())
            }),
            false => Some(table.get("actions", list(identifier)).unwrap_or_default()),
        };
        if let Some(actions) = &mut actions {
            actions.retain(|action| !streams.contains(action));
            actions.extend_from_slice(&streams);
        }
        let (program, schemas) = (program::read(table), table.get("schemas", table.path()));
        Some(Self {
            protocol: protocol?,
            version: version?,
            service: service?,
            actions: actions?,
            streams,
            program: program?,
            schemas,
        })
    }
}
