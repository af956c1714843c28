//! Where a feed is. Its names are checked and in lower case.

use std::fmt;
use std::str::FromStr;

use amorphos_core::{HostName, Identifier};

use crate::base::{Error, ErrorKind};

/// A feed on one host: `host/protocol/feed`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FeedAddress {
    host: HostName,
    protocol: Identifier,
    feed: Identifier,
}

impl FeedAddress {
    /// The feed called `feed` of `protocol` on `host`.
    pub fn new(host: HostName, protocol: &str, feed: &str) -> Result<Self, Error> {
        Ok(Self {
            host,
            protocol: protocol.to_ascii_lowercase().parse()?,
            feed: feed.to_ascii_lowercase().parse()?,
        })
    }

    /// The publisher.
    pub fn host(&self) -> &HostName {
        &self.host
    }

    /// The service protocol that the feed belongs to.
    pub fn protocol(&self) -> &str {
        self.protocol.as_str()
    }

    /// The feed's name.
    pub fn feed(&self) -> &str {
        self.feed.as_str()
    }

    /// `protocol/feed`, as the tables have it.
    pub(super) fn path(&self) -> String {
        format!("{}/{}", self.protocol, self.feed)
    }
}

impl FromStr for FeedAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.split('/').collect::<Vec<_>>()[..] {
            [host, protocol, feed] => Self::new(host.parse()?, protocol, feed),
            _ => Err(Error::new(
                ErrorKind::Invalid,
                format!("{text:?} is not the address of a feed; write host/protocol/feed"),
            )),
        }
    }
}

impl fmt::Display for FeedAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.host, self.protocol, self.feed)
    }
}
