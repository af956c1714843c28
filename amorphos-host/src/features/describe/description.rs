//! A host's description. One that has been read is within the bounds here, whoever wrote it.

use std::collections::HashSet;

use amorphos_core::{HostInfo, HostName, Identifier, Version};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::json::{Unusable, check_json};

const SCHEMA_BYTES: usize = 256 << 10;
const SCHEMA_DEPTH: usize = 64;
const MOST_VERSIONS: usize = 256;
const NAME_BYTES: usize = 1024;

/// The actions that a host lets the asker call. All its text is that host's: escape it before you
/// show it, and fetch no `$ref`. [`parse`](Self::parse) checks its bounds, and `Deserialize` does not.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Description {
    /// The host that is described.
    pub host: HostName,
    /// Whether the host gives no descriptions, so that this has just the protocols and services of
    /// its host information, and no actions.
    #[serde(default)]
    pub names_only: bool,
    /// Its protocols.
    pub protocols: Vec<ProtocolDescription>,
    /// The feeds that the asker may read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub feeds: Vec<FeedDescription>,
}

/// A feed in a [`Description`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedDescription {
    /// Its protocol, which need not have any action.
    pub protocol: String,
    /// Its name.
    pub name: String,
}

/// A protocol in a [`Description`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProtocolDescription {
    /// Its name.
    pub name: String,
    /// The versions that the host publishes. The same actions serve all.
    pub versions: Vec<Version>,
    /// Its services.
    pub services: Vec<ServiceDescription>,
}

/// A service in a [`Description`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceDescription {
    /// Its name.
    pub name: String,
    /// Its actions.
    pub actions: Vec<ActionDescription>,
}

/// An action in a [`Description`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ActionDescription {
    /// Its name.
    pub name: String,
    /// Whether it runs once, however often a request is sent.
    #[serde(default)]
    pub durable: bool,
    /// Whether it answers with a [stream](crate::Host::stream). `answer` then describes one item.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub streaming: bool,
    /// What it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// The JSON Schema of its request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<Value>,
    /// The JSON Schema of an answer that is not a failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub answer: Option<Value>,
}

impl Description {
    /// Reads one from JSON, and says what is wrong if it is not within the bounds of
    /// `spec/describe.md`.
    pub fn parse(json: &str) -> Result<Self, Unusable> {
        check_json(json)?;
        let description: Self =
            serde_json::from_str(json).map_err(|error| Unusable(error.to_string()))?;
        description.check().map(|()| description).map_err(Unusable)
    }

    /// Every action, with its protocol and service.
    pub fn actions(
        &self,
    ) -> impl Iterator<
        Item = (
            &ProtocolDescription,
            &ServiceDescription,
            &ActionDescription,
        ),
    > {
        self.protocols.iter().flat_map(|protocol| {
            protocol.services.iter().flat_map(move |service| {
                let actions = service.actions.iter();
                actions.map(move |action| (protocol, service, action))
            })
        })
    }

    fn check(&self) -> Result<(), String> {
        let has_too_many = |it: &ProtocolDescription| it.versions.len() > MOST_VERSIONS;
        if self.protocols.iter().any(has_too_many) {
            return Err(format!("a protocol has over {MOST_VERSIONS} versions"));
        }
        let mut seen = HashSet::new();
        for (protocol, service, action) in self.actions() {
            let names = [&protocol.name, &service.name, &action.name].map(String::as_str);
            for name in names {
                if name.len() > NAME_BYTES {
                    return Err(format!("a name is over {NAME_BYTES} bytes"));
                }
                name.parse::<Identifier>()
                    .map_err(|error| error.to_string())?;
            }
            if !seen.insert(names) {
                return Err(format!("{} is there twice", names.join("/")));
            }
            for schema in [&action.request, &action.answer].into_iter().flatten() {
                check_schema(schema)
                    .map_err(|problem| format!("a schema of {}: {problem}", names.join("/")))?;
            }
        }
        Ok(())
    }

    pub(super) fn of_names(host: HostName, info: &HostInfo) -> Self {
        let mut protocols: Vec<ProtocolDescription> = Vec::new();
        for entry in info.protocols() {
            let name = entry.name().to_ascii_lowercase();
            let known = protocols.iter().position(|known| known.name == name);
            let place = known.unwrap_or_else(|| {
                protocols.push(ProtocolDescription {
                    name,
                    versions: Vec::new(),
                    services: Vec::new(),
                });
                protocols.len() - 1
            });
            let protocol = &mut protocols[place];
            protocol.versions.push(entry.version().clone());
            for name in entry.services() {
                if !protocol.services.iter().any(|known| known.name == *name) {
                    protocol.services.push(ServiceDescription {
                        name: name.clone(),
                        actions: Vec::new(),
                    });
                }
            }
        }
        Self {
            host,
            names_only: true,
            protocols,
            feeds: Vec::new(),
        }
    }
}

/// Says why `schema` cannot be in a description: it must be an object or a boolean, of at most
/// 256 KiB and 64 levels. Its keywords are not looked at.
pub fn check_schema(schema: &Value) -> Result<(), Unusable> {
    let outcome = if !schema.is_object() && !schema.is_boolean() {
        Err("a schema is an object, such as {\"type\": \"object\"}".into())
    } else if is_deeper(schema, SCHEMA_DEPTH) {
        Err(format!("it nests deeper than {SCHEMA_DEPTH} levels"))
    } else if schema.to_string().len() > SCHEMA_BYTES {
        Err(format!("it is over {} KiB", SCHEMA_BYTES >> 10))
    } else {
        Ok(())
    };
    outcome.map_err(Unusable)
}

fn is_deeper(value: &Value, levels: usize) -> bool {
    let inner = |value| is_deeper(value, levels - 1);
    match value {
        Value::Array(items) => levels == 0 || items.iter().any(inner),
        Value::Object(members) => levels == 0 || members.values().any(inner),
        _ => false,
    }
}
