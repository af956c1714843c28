//! Patterns of host names, for allow and deny lists.

use serde::{Deserialize, Deserializer};

use crate::{HostName, NameError};

/// A set of hosts, given as patterns.
///
/// | pattern | covers |
/// | --- | --- |
/// | `*` | every host |
/// | `b.example` | that name, on any port |
/// | `b.example:8443` | that name on that port |
/// | `*.example.org` | the names under `example.org`, but not `example.org` itself |
///
/// A pattern without a port covers all ports so that a denied host cannot return on another one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostList(Vec<Pattern>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Pattern {
    Any,
    Named {
        name: HostName,
        subdomains: bool,
        any_port: bool,
    },
}

impl HostList {
    /// Reads a list of patterns.
    pub fn new(patterns: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, NameError> {
        let patterns = patterns
            .into_iter()
            .map(|text| Pattern::parse(text.as_ref()));
        patterns.collect::<Result<_, _>>().map(Self)
    }

    /// The list that covers every host.
    pub fn all() -> Self {
        Self(vec![Pattern::Any])
    }

    /// The list that covers no host.
    pub fn none() -> Self {
        Self::default()
    }

    /// Whether a pattern covers `host`.
    pub fn contains(&self, host: &HostName) -> bool {
        self.0.iter().any(|pattern| pattern.covers(host))
    }
}

impl Pattern {
    fn parse(text: &str) -> Result<Self, NameError> {
        if text == "*" {
            return Ok(Self::Any);
        }
        let rest = text.strip_prefix("*.").unwrap_or(text);
        if rest.contains('*') {
            let problem = "a star stands alone or as the first label, as in \"*.example.org\"";
            return Err(NameError::new("host pattern", text, problem));
        }
        Ok(Self::Named {
            name: rest.parse()?,
            subdomains: rest.len() < text.len(),
            any_port: rest.ends_with(']') || !rest.contains(':'),
        })
    }

    fn covers(&self, host: &HostName) -> bool {
        let Self::Named {
            name,
            subdomains,
            any_port,
        } = self
        else {
            return true;
        };
        let same_name = match host.host().strip_suffix(name.host()) {
            Some(front) if *subdomains => front.ends_with('.'),
            Some(front) => front.is_empty(),
            None => false,
        };
        same_name && (*any_port || name.port() == host.port())
    }
}

impl<'de> Deserialize<'de> for HostList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(Vec::<String>::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
