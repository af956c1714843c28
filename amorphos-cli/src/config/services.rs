//! The tables that switch service protocols on. Each is closed to other hosts by default.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use amorphos::{HostList, Version};
use reqwest::Url;
use reqwest::header::HeaderValue;

use super::bridges::{self, BRIDGES, Bridged};
use super::section::Section;
use super::value::{Read, Value, boolean, duration, hosts, list, parsed, text};
use crate::paths;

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
    pub(crate) program: Program,
    pub(crate) schemas: Option<PathBuf>,
    pub(crate) durable: bool,
    pub(crate) timeout: Duration,
}

/// What answers a `[[service]]`'s requests.
#[derive(Clone)]
pub(crate) enum Program {
    Server(Server),
    Command(Command),
}

/// A `url`, and its `token`.
#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) url: Url,
    pub(crate) authorization: Option<HeaderValue>,
}

#[derive(Clone)]
pub(crate) struct Command {
    /// A path from `folder`, or a bare name to look for in `PATH`.
    pub(crate) program: PathBuf,
    pub(crate) arguments: Vec<String>,
    /// Where it runs, which is the configuration file's folder. It is absolute.
    pub(crate) folder: PathBuf,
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
        let program = match table.has("command") {
            true => Command::read(table).map(Program::Command),
            false => Server::read(table).map(Program::Server),
        };
        let schemas = table.get("schemas", table.path());
        let (durable, timeout) = (
            table.get("durable", boolean),
            table.get("timeout", duration),
        );
        Some(Self {
            protocol: protocol?,
            version: version?,
            service: service?,
            actions: actions?,
            program: program?,
            schemas,
            durable: durable.unwrap_or(false),
            timeout: timeout.unwrap_or(Duration::from_secs(30)),
        })
    }
}

impl Server {
    fn read(table: &Section<'_>) -> Option<Self> {
        let example = "\"http://127.0.0.1:9000/amorphos\", or command = [\"./answer.sh\"]";
        let url = table.require("url", example, url);
        let authorization = table.get("token", |value| {
            HeaderValue::try_from(format!("Bearer {}", text(value)?))
                .map_err(|_| "it cannot go in a header; use letters and digits".into())
        });
        Some(Self {
            url: url?,
            authorization,
        })
    }
}

impl Command {
    fn read(table: &Section<'_>) -> Option<Self> {
        if table.has("url") {
            table.complain(
                "command",
                "it takes the place of `url`; give one of the two",
            );
        }
        if table.has("token") {
            table.complain("token", "only a `url` is sent a token; leave it out");
        }
        table.get("command", |value| {
            let words = list(word)(value)?;
            let Some((program, arguments)) = words.split_first().filter(|it| !it.0.is_empty())
            else {
                return Err("name a program, like [\"./answer.sh\"]".into());
            };
            if arguments.is_empty() && program.contains(' ') && !table.locate(program).exists() {
                return Err("there is no shell to split it; list the program and each argument, like [\"python3\", \"answer.py\"]".into());
            }
            Ok(Self {
                program: paths::tidy(program)?,
                arguments: arguments.to_vec(),
                folder: std::path::absolute(table.locate("."))
                    .map_err(|error| format!("cannot tell which folder this is: {error}"))?,
            })
        })
    }
}

/// One of a command's words, which may be empty.
fn word(value: Value) -> Read<String> {
    match value.as_written() {
        Some(word) if word.contains('\0') => Err("a command cannot hold a NUL character".into()),
        Some(word) => Ok(word.into()),
        None => text(value),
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
