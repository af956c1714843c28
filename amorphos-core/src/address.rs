//! Where a request goes: host, protocol, service and action, spelt as the sender spelt them.

use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::{HostName, NameError};

/// Where a request goes: `host/protocol/service/action`.
///
/// The last three parts are kept as written, since other software may use names that we would not
/// register, such as `post example`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub(crate) host: HostName,
    pub(crate) protocol: CompactString,
    pub(crate) service: CompactString,
    pub(crate) action: CompactString,
}

impl Address {
    /// The address of an action on `host`.
    pub fn new(host: HostName, protocol: &str, service: &str, action: &str) -> Self {
        Self {
            host,
            protocol: protocol.into(),
            service: service.into(),
            action: action.into(),
        }
    }

    /// The destination host.
    pub fn host(&self) -> &HostName {
        &self.host
    }

    /// The destination protocol.
    pub fn protocol(&self) -> &str {
        &self.protocol
    }

    /// The destination service.
    pub fn service(&self) -> &str {
        &self.service
    }

    /// The destination action.
    pub fn action(&self) -> &str {
        &self.action
    }

    pub(crate) fn parts(&self) -> [&str; 4] {
        [
            self.host.as_str(),
            &self.protocol,
            &self.service,
            &self.action,
        ]
    }
}

impl FromStr for Address {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let mut parts = text.split('/');
        let mut part = || parts.next().filter(|part| !part.is_empty());
        match (part(), part(), part(), part(), parts.next()) {
            (Some(host), Some(protocol), Some(service), Some(action), None) => {
                Ok(Self::new(host.parse()?, protocol, service, action))
            }
            _ => Err(NameError::new(
                "address",
                text,
                "write host/protocol/service/action",
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [protocol, service, action] =
            [&self.protocol, &self.service, &self.action].map(|part| part.escape_debug());
        write!(f, "{}/{protocol}/{service}/{action}", self.host)
    }
}

/// As the text `host/protocol/service/action`.
impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let parts = self.parts();
        if parts
            .iter()
            .any(|part| part.is_empty() || part.contains('/'))
        {
            return Err(ser::Error::custom(format!(
                "{self} has a part that is empty or holds a slash"
            )));
        }
        serializer.serialize_str(&parts.join("/"))
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(de::Error::custom)
    }
}
