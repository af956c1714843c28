//! Host names. Each is canonical, so two that are equal as text name the same host.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smol_str::SmolStr;

const HTTPS_PORT: u16 = 443;

/// A name or address that is not well formed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{value:?} is not a valid {what}: {problem}")]
pub struct NameError {
    what: &'static str,
    value: String,
    problem: &'static str,
}

impl NameError {
    pub(crate) fn new(what: &'static str, value: &str, problem: &'static str) -> Self {
        // The value may come from another host, and ends up in logs and refusals.
        let value = value.chars().take(300).collect();
        Self {
            what,
            value,
            problem,
        }
    }
}

/// The name of a host, `host[:port]`, in its one canonical form: lower case, punycode, no trailing
/// dot and no `:443`. See "Host names" in `spec/core.md`.
///
/// ```
/// # use amorphos_core::HostName;
/// let name: HostName = "Bücher.Example.:443".parse()?;
/// assert_eq!(name.as_str(), "xn--bcher-kva.example");
/// # Ok::<(), amorphos_core::NameError>(())
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostName(
    // Every message has two, which are cloned often. Most fit inline, and a longer one is shared,
    // where a `CompactString` would allocate for each clone.
    SmolStr,
);

impl HostName {
    /// The canonical form.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name without its port. An IPv6 address has no brackets here.
    pub fn host(&self) -> &str {
        split_port(&self.0).0.trim_matches(['[', ']'])
    }

    /// The port that the host is reached on.
    pub fn port(&self) -> u16 {
        let port = split_port(&self.0).1;
        port.and_then(|port| port.parse().ok())
            .unwrap_or(HTTPS_PORT)
    }

    /// The address, if the name is an IP literal.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host().parse().ok()
    }

    /// Whether the name can only mean this machine: `localhost`, a name under it, or a loopback
    /// address.
    pub fn is_loopback(&self) -> bool {
        match self.ip() {
            Some(ip) => ip.to_canonical().is_loopback(),
            None => self.host() == "localhost" || self.host().ends_with(".localhost"),
        }
    }

    /// Whether `text` is a spelling of this name.
    pub(crate) fn is_spelt(&self, text: &str) -> bool {
        self.as_str() == text || text.parse().is_ok_and(|other: Self| other == *self)
    }
}

fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, Some(port)),
        _ => (text, None),
    }
}

fn check_domain(domain: &str) -> Result<(), &'static str> {
    let allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
    if !domain.bytes().all(allowed) {
        Err("it has a character that no domain name has")
    } else if domain.split('.').any(str::is_empty) {
        Err("it has an empty label")
    } else if domain.len() > 253 || domain.split('.').any(|label| label.len() > 63) {
        Err("it is longer than DNS allows")
    } else {
        Ok(())
    }
}

/// Whether `host` is a domain that IDNA would leave as it is, which spares most names that work.
fn is_plain_domain(host: &str) -> bool {
    let last_label = host.rsplit('.').next().unwrap_or_default();
    last_label.starts_with(|first: char| first.is_ascii_lowercase())
        && !host.contains("--")
        && check_domain(host).is_ok()
}

fn canonical_host(host: &str) -> Result<String, &'static str> {
    if is_plain_domain(host) {
        return Ok(host.to_owned());
    }
    if host.contains(':') && !host.starts_with('[') {
        return Err("write an IPv6 address in brackets, and at most one port");
    }
    if host.contains('%') {
        return Err("it has a character that no domain name has");
    }
    match url::Host::parse(host) {
        Ok(url::Host::Domain(domain)) => {
            let domain = domain.strip_suffix('.').unwrap_or(&domain);
            check_domain(domain)?;
            Ok(domain.to_owned())
        }
        Ok(address) => Ok(address.to_string()),
        Err(_) => Err("it is neither a domain name nor an IP address"),
    }
}

fn canonical(text: &str) -> Result<String, &'static str> {
    if text.contains("://") {
        return Err("leave out the scheme");
    } else if text.contains(['/', '?', '#']) {
        return Err("leave out the path");
    } else if text.contains('@') {
        return Err("leave out the user part");
    } else if text.len() > 1024 {
        return Err("it is longer than DNS allows");
    }
    let (host, port) = split_port(text);
    if host.is_empty() {
        return Err("it is empty");
    }
    let host = canonical_host(host)?;
    let Some(port) = port else { return Ok(host) };
    match port.parse::<u16>() {
        Ok(HTTPS_PORT) if !port.starts_with('+') => Ok(host),
        Ok(number @ 1..) if !port.starts_with('+') => Ok(format!("{host}:{number}")),
        _ => Err("the port must be a number from 1 to 65535"),
    }
}

impl FromStr for HostName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        canonical(text)
            .map(|name| Self(name.into()))
            .map_err(|problem| NameError::new("host name", text, problem))
    }
}

impl AsRef<str> for HostName {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl Serialize for HostName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for HostName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}
