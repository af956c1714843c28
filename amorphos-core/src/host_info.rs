//! What a host publishes. An entry that cannot be read is skipped, and spoils no other.

use semver::Version;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use crate::{HostName, compatible};

const AMORPHOS_VERSION: Version = Version::new(0, 1, 0);

type Parameters = Map<String, Value>;

/// What a host publishes at `/.amorphos`. See "Host information" in `spec/core.md`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct HostInfo {
    amorphos_version: Version,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<HostName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    endpoint: Option<HostName>,
    connection_protocols: Vec<ConnectionInfo>,
    service_protocols: Vec<ProtocolInfo>,
}

/// Why a document is not host information.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HostInfoError {
    /// It is a web page, as a catch-all route or a proxy's error page gives.
    #[error("it is HTML, not JSON")]
    Html,
    /// It is not JSON, or lacks a required property.
    #[error("{0}")]
    Malformed(String),
}

impl HostInfo {
    /// The information of the host `name`.
    pub fn new(
        name: HostName,
        connections: Vec<ConnectionInfo>,
        protocols: Vec<ProtocolInfo>,
    ) -> Self {
        Self {
            amorphos_version: AMORPHOS_VERSION,
            name: Some(name),
            endpoint: None,
            connection_protocols: connections,
            service_protocols: protocols,
        }
    }

    /// Reads another host's information. Unknown properties are ignored, and so is an entry that
    /// cannot be read, since it may belong to a protocol that we do not know.
    pub fn parse(json: &[u8]) -> Result<Self, HostInfoError> {
        #[derive(Deserialize)]
        #[serde(rename_all = "kebab-case")]
        struct Wire {
            amorphos_version: Option<Version>,
            yayaka_version: Option<Version>,
            name: Option<Value>,
            endpoint: Option<Value>,
            connection_protocols: Vec<Value>,
            service_protocols: Vec<Value>,
        }
        let malformed = |reason: &str| HostInfoError::Malformed(reason.to_owned());
        let json = json
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(json)
            .trim_ascii_start();
        let wire: Wire = match json.first() {
            Some(b'<') => return Err(HostInfoError::Html),
            Some(b'{') => {
                serde_json::from_slice(json).map_err(|error| malformed(&error.to_string()))?
            }
            _ => return Err(malformed("it is not a JSON object")),
        };
        let version = wire.amorphos_version.or(wire.yayaka_version);
        Ok(Self {
            amorphos_version: version
                .ok_or_else(|| malformed("missing field `amorphos-version`"))?,
            name: wire.name.and_then(|name| name.as_str()?.parse().ok()),
            endpoint: wire.endpoint.and_then(|name| name.as_str()?.parse().ok()),
            connection_protocols: readable(&wire.connection_protocols),
            service_protocols: readable(&wire.service_protocols),
        })
    }

    /// The version of Amorphos that the host speaks.
    pub fn amorphos_version(&self) -> &Version {
        &self.amorphos_version
    }

    /// What the host calls itself, if it says. This helps to diagnose, and proves nothing.
    pub fn name(&self) -> Option<&HostName> {
        self.name.as_ref()
    }

    /// Where the host takes connections, if that is not at its name.
    pub fn endpoint(&self) -> Option<&HostName> {
        self.endpoint.as_ref()
    }

    /// Sets or clears the [`endpoint`](Self::endpoint).
    #[must_use]
    pub fn with_endpoint(mut self, endpoint: Option<HostName>) -> Self {
        self.endpoint = endpoint;
        self
    }

    /// Every connection protocol listed, once for each version.
    pub fn connections(&self) -> &[ConnectionInfo] {
        &self.connection_protocols
    }

    /// Every service protocol listed, once for each version.
    pub fn protocols(&self) -> &[ProtocolInfo] {
        &self.service_protocols
    }

    /// The highest version of a connection protocol that is [compatible] with `ours`.
    pub fn connection(&self, name: &str, ours: &Version) -> Option<&ConnectionInfo> {
        best(&self.connection_protocols, name, ours, |entry| {
            (&entry.name, &entry.version)
        })
    }

    /// The highest version of a service protocol that is [compatible] with `ours`.
    pub fn protocol(&self, name: &str, ours: &Version) -> Option<&ProtocolInfo> {
        best(&self.service_protocols, name, ours, |entry| {
            (&entry.name, &entry.version)
        })
    }
}

fn readable<T: DeserializeOwned>(entries: &[Value]) -> Vec<T> {
    entries
        .iter()
        .filter_map(|entry| T::deserialize(entry).ok())
        .collect()
}

fn best<'a, T>(
    entries: &'a [T],
    name: &str,
    ours: &Version,
    key: fn(&T) -> (&String, &Version),
) -> Option<&'a T> {
    let fits =
        |entry: &&T| key(entry).0.eq_ignore_ascii_case(name) && compatible(key(entry).1, ours);
    entries
        .iter()
        .filter(fits)
        .max_by(|a, b| key(a).1.cmp(key(b).1))
}

fn null_as_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Parameters, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

/// One version of a connection protocol in [`HostInfo`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConnectionInfo {
    name: String,
    version: Version,
    /// Written even if empty, since the first implementation cannot read an entry without it.
    #[serde(default, deserialize_with = "null_as_empty")]
    parameters: Parameters,
}

/// One version of a service protocol in [`HostInfo`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProtocolInfo {
    name: String,
    version: Version,
    services: Vec<String>,
    #[serde(default, deserialize_with = "null_as_empty")]
    parameters: Parameters,
}

/// An extension of a service protocol, listed in a parameter named `*-subprotocols`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subprotocol {
    identifier: String,
    version: Version,
    #[serde(
        default,
        deserialize_with = "null_as_empty",
        skip_serializing_if = "Map::is_empty"
    )]
    parameters: Parameters,
}

macro_rules! versioned_entry {
    ($($entry:ty),*) => {$(
        impl $entry {
            /// The version of this entry.
            pub fn version(&self) -> &Version {
                &self.version
            }

            /// The parameter `name`, if it is there.
            pub fn parameter(&self, name: &str) -> Option<&Value> {
                self.parameters.get(name)
            }

            /// Sets a parameter.
            #[must_use]
            pub fn with_parameter(mut self, name: &str, value: impl Into<Value>) -> Self {
                self.parameters.insert(name.to_owned(), value.into());
                self
            }
        }
    )*};
}

versioned_entry!(ConnectionInfo, ProtocolInfo, Subprotocol);

impl ConnectionInfo {
    /// An entry without parameters.
    pub fn new(name: &str, version: Version) -> Self {
        Self {
            name: name.to_owned(),
            version,
            parameters: Map::new(),
        }
    }

    /// The protocol's identifier, as the host spelt it.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl ProtocolInfo {
    /// An entry without parameters.
    pub fn new(name: &str, version: Version, services: Vec<String>) -> Self {
        Self {
            name: name.to_owned(),
            version,
            services,
            parameters: Map::new(),
        }
    }

    /// The protocol's identifier, as the host spelt it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The services that the host provides.
    pub fn services(&self) -> &[String] {
        &self.services
    }

    /// The subprotocols in the parameter `{kind}-subprotocols`.
    pub fn subprotocols(&self, kind: &str) -> Vec<Subprotocol> {
        let listed = self
            .parameter(&format!("{kind}-subprotocols"))
            .and_then(Value::as_array);
        listed.map(|entries| readable(entries)).unwrap_or_default()
    }

    /// Adds a subprotocol to the parameter `{kind}-subprotocols`.
    #[must_use]
    pub fn with_subprotocol(self, kind: &str, subprotocol: Subprotocol) -> Self {
        let mut listed = self.subprotocols(kind);
        listed.push(subprotocol);
        self.with_parameter(&format!("{kind}-subprotocols"), serde_json::json!(listed))
    }

    /// The subprotocols of one kind that both sides have: for each of ours, in our order, the
    /// highest [compatible] entry of `theirs`, with their parameters.
    pub fn shared_subprotocols(&self, theirs: &Self, kind: &str) -> Vec<Subprotocol> {
        let offered = theirs.subprotocols(kind);
        let mut shared = Vec::new();
        for ours in self.subprotocols(kind) {
            let found = best(&offered, &ours.identifier, &ours.version, |s| {
                (&s.identifier, &s.version)
            });
            shared.extend(found.filter(|found| !shared.contains(*found)).cloned());
        }
        shared
    }
}

impl Subprotocol {
    /// An entry without parameters.
    pub fn new(identifier: &str, version: Version) -> Self {
        Self {
            identifier: identifier.to_owned(),
            version,
            parameters: Map::new(),
        }
    }

    /// The subprotocol's identifier, as the host spelt it.
    pub fn identifier(&self) -> &str {
        &self.identifier
    }
}
