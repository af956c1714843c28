//! Patterns of host names, for allow and deny lists.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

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
pub struct HostList(
    /// By name, so that a long list is hardly slower to search or to change than a short one. The
    /// patterns of one name are sorted.
    BTreeMap<Box<str>, Vec<HostPattern>>,
);

/// One pattern of a [`HostList`]. Of those that cover a host, the narrowest is the greatest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostPattern {
    length: usize,
    /// Empty for every host.
    name: Box<str>,
    /// The name itself, and not those under it.
    is_exact: bool,
    port: Option<u16>,
}

impl HostList {
    /// Reads a list of patterns.
    pub fn new(patterns: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, NameError> {
        patterns
            .into_iter()
            .map(|text| text.as_ref().parse::<HostPattern>())
            .collect()
    }

    /// The list that covers every host.
    pub fn all() -> Self {
        Self::from_iter([HostPattern::any()])
    }

    /// The list that covers no host.
    pub fn none() -> Self {
        Self::default()
    }

    /// Whether a pattern covers `host`.
    pub fn contains(&self, host: &HostName) -> bool {
        if self.0.contains_key("") {
            return true;
        }
        let names = std::iter::successors(Some(host.host()), |name| Some(name.split_once('.')?.1));
        let mut patterns = names.filter_map(|name| self.0.get(name)).flatten();
        patterns.any(|pattern| pattern.covers(host))
    }

    /// Adds `pattern`, unless it is there.
    pub fn insert(&mut self, pattern: HostPattern) {
        let named = self.0.entry(pattern.name.clone());
        let named = named.or_insert_with(|| Vec::with_capacity(1));
        if let Err(place) = named.binary_search(&pattern) {
            named.insert(place, pattern);
        }
    }

    /// Takes out exactly `pattern`. Others may still cover its hosts.
    pub fn remove(&mut self, pattern: &HostPattern) {
        if let Some(named) = self.0.get_mut(&pattern.name) {
            named.retain(|other| other != pattern);
            if named.is_empty() {
                self.0.remove(&pattern.name);
            }
        }
    }
}

impl FromIterator<HostPattern> for HostList {
    fn from_iter<I: IntoIterator<Item = HostPattern>>(patterns: I) -> Self {
        let mut list = Self::none();
        patterns.into_iter().for_each(|it| list.insert(it));
        list
    }
}

impl HostPattern {
    fn any() -> Self {
        Self {
            length: 0,
            name: "".into(),
            is_exact: false,
            port: None,
        }
    }

    /// Whether `host` is among those that it stands for.
    pub fn covers(&self, host: &HostName) -> bool {
        let same_name = match host.host().strip_suffix(&*self.name) {
            Some(front) if self.is_exact => front.is_empty(),
            Some(front) => front.ends_with('.') || self.name.is_empty(),
            None => false,
        };
        same_name && self.port.is_none_or(|port| port == host.port())
    }
}

impl FromStr for HostPattern {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if text == "*" {
            return Ok(Self::any());
        }
        let rest = text.strip_prefix("*.").unwrap_or(text);
        if rest.contains('*') {
            let problem = "a star stands alone or as the first label, as in \"*.example.org\"";
            return Err(NameError::new("host pattern", text, problem));
        }
        let name: HostName = rest.parse()?;
        Ok(Self {
            length: name.host().len(),
            name: name.host().into(),
            is_exact: rest.len() == text.len(),
            port: (rest.contains(':') && !rest.ends_with(']')).then(|| name.port()),
        })
    }
}

/// In its one canonical spelling.
impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (star, name) = (if self.is_exact { "" } else { "*." }, &*self.name);
        match name {
            "" => f.write_str("*")?,
            _ if name.contains(':') => write!(f, "{star}[{name}]")?,
            _ => write!(f, "{star}{name}")?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl<'de> Deserialize<'de> for HostList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(Vec::<String>::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATTERNS: [&str; 8] = [
        "*",
        "*.example",
        "*.b.example",
        "*.b.example:443",
        "x.b.example",
        "x.b.example:443",
        "[::1]:8443",
        "10.0.0.1",
    ];

    fn patterns() -> Vec<HostPattern> {
        PATTERNS.iter().map(|text| text.parse().unwrap()).collect()
    }

    #[test]
    fn a_pattern_is_written_as_it_is_read_and_the_narrowest_is_the_greatest() {
        assert_eq!(
            Vec::from_iter(patterns().iter().map(ToString::to_string)),
            PATTERNS
        );
        assert!(patterns()[..6].is_sorted());
    }

    #[test]
    fn a_list_that_is_changed_equals_one_that_is_made_afresh() {
        let mut list = HostList::from_iter(patterns().into_iter().rev());
        for (place, pattern) in patterns().iter().enumerate() {
            list.insert(pattern.clone());
            list.remove(pattern);
            assert_eq!(list, HostList::new(&PATTERNS[place + 1..]).unwrap());
        }
    }

    #[test]
    fn a_list_covers_what_its_patterns_do() {
        let hosts = [
            "example",
            "b.example",
            "xb.example",
            "x.b.example",
            "x.b.example:1",
            "y.x.b.example",
            "[::1]",
            "[::1]:8443",
            "10.0.0.1:5",
        ];
        for chosen in 0..1 << PATTERNS.len() {
            let some = patterns()
                .into_iter()
                .enumerate()
                .filter(|(place, _)| chosen >> place & 1 == 1);
            let some: Vec<_> = some.map(|(_, pattern)| pattern).collect();
            for host in hosts.map(|host| host.parse().unwrap()) {
                let expected = some.iter().any(|pattern| pattern.covers(&host));
                assert_eq!(
                    HostList::from_iter(some.clone()).contains(&host),
                    expected,
                    "{host} in {some:?}"
                );
            }
        }
    }
}
