//! `[[feed]]` and `[[follow]]`. A feed is closed to other hosts by default.

use std::time::Duration;

use amorphos::feeds::FeedAddress;
use amorphos::{HostList, HostName};
use reqwest::Url;
use reqwest::header::HeaderValue;

use super::bridges::BRIDGES;
use super::section::Section;
use super::value::{Read, Value, count, duration, hosts, one_of, parsed, size, text};

const TEXT_BYTES: usize = 256;
pub(crate) const POST_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Feeds {
    pub(crate) published: Vec<Published>,
    pub(crate) followed: Vec<Followed>,
}

/// One `[[feed]]`.
pub(crate) struct Published {
    pub(crate) protocol: String,
    pub(crate) name: String,
    pub(crate) allow: HostList,
    pub(crate) keep: Option<Keep>,
}

#[derive(Clone, Copy)]
pub(crate) enum Keep {
    Age(Duration),
    Count(u64),
    Bytes(u64),
}

/// One `[[follow]]`.
#[derive(Clone)]
pub(crate) struct Followed {
    pub(crate) feed: FeedAddress,
    pub(crate) topic: String,
    pub(crate) name: String,
    pub(crate) from_start: bool,
    pub(crate) skips_expired: bool,
    pub(crate) url: Url,
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) timeout: Duration,
}

impl Feeds {
    pub(super) fn read(root: &Section<'_>) -> Self {
        let mut published: Vec<Published> = Vec::new();
        for table in root.tables("feed") {
            let Some(feed) = Published::read(&table) else {
                continue;
            };
            let protocol = feed.protocol.as_str();
            if ["status", "amorphos-feeds"].contains(&protocol)
                || BRIDGES.contains(&protocol)
                || (protocol == "example" && root.has("example"))
            {
                table.complain("protocol", "that protocol is built in; choose another name");
            }
            if published.iter().any(|other| other.path() == feed.path()) {
                table.complain("name", "that feed is there twice");
            }
            published.push(feed);
        }
        let (mut followed, mut keys) = (Vec::new(), std::collections::HashSet::new());
        for table in root.tables("follow") {
            let Some(follow) = Followed::read(&table) else {
                continue;
            };
            if !keys.insert(follow.key()) {
                let problem = "that topic is followed twice; give each follow a `name` of its own";
                table.complain("name", problem);
            }
            followed.push(follow);
        }
        Self {
            published,
            followed,
        }
    }
}

impl Published {
    pub(crate) fn path(&self) -> String {
        format!("{}/{}", self.protocol, self.name)
    }

    fn read(table: &Section<'_>) -> Option<Self> {
        let protocol = table.require("protocol", "\"blog\"", identifier);
        let name = table.require("name", "\"posts\"", identifier);
        let (allow, keep) = (table.get("allow", hosts), table.get("keep", keep));
        Some(Self {
            protocol: protocol?,
            name: name?,
            allow: allow.unwrap_or_default(),
            keep,
        })
    }
}

impl Followed {
    /// What tells it from every other follow.
    pub(crate) fn key(&self) -> (FeedAddress, String, String) {
        (self.feed.clone(), self.topic.clone(), self.name.clone())
    }

    fn read(table: &Section<'_>) -> Option<Self> {
        let host = table.require("host", "\"b.example\"", parsed::<HostName>);
        let protocol = table.require("protocol", "\"blog\"", identifier);
        let feed = table.require("feed", "\"posts\"", identifier);
        let url = table.require("url", "\"http://127.0.0.1:9000/\"", |value| {
            program_url(&text(value)?)
        });
        let (topic, name) = (table.get("topic", free_text), table.get("name", free_text));
        let from = table.get("from", one_of(&["start", "now"]));
        let expired = table.get("expired", one_of(&["stop", "skip"]));
        let authorization = table.get("token", |value| bearer(&text(value)?));
        let timeout = table.get("timeout", duration);
        Some(Self {
            feed: FeedAddress::new(host?, &protocol?, &feed?).ok()?,
            topic: topic.unwrap_or_default(),
            name: name.unwrap_or_default(),
            from_start: from == Some("start"),
            skips_expired: expired == Some("skip"),
            url: url?,
            authorization,
            timeout: timeout.unwrap_or(POST_TIMEOUT),
        })
    }
}

fn identifier(value: Value) -> Read<String> {
    Ok(parsed::<amorphos_core::Identifier>(value)?.to_string())
}

/// Exactly as written, even if that is empty.
fn free_text(value: Value) -> Read<String> {
    match value.as_written() {
        Some(text) if text.len() > TEXT_BYTES => {
            Err(format!("it may have {TEXT_BYTES} bytes at most"))
        }
        Some(text) => Ok(text.to_owned()),
        None => text(value),
    }
}

fn keep(value: Value) -> Read<Keep> {
    let age = || humantime::parse_duration(text(value).ok()?.trim()).ok();
    match (count(value), age(), size(value)) {
        (Ok(count), ..) => Ok(Keep::Count(count as u64)),
        (_, Some(age), _) if !age.is_zero() => Ok(Keep::Age(age)),
        (.., Ok(bytes)) => Ok(Keep::Bytes(bytes as u64)),
        _ => Err("write an age, like \"30d\", a size, like \"1 GiB\", or how many events each topic keeps, like 1000".into()),
    }
}

pub(crate) fn program_url(text: &str) -> Read<Url> {
    match Url::parse(text) {
        Ok(url) if url.authority().contains('@') => {
            Err("it cannot hold a user name; use `token`".into())
        }
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err("expected an HTTP or HTTPS address, like \"http://127.0.0.1:9000/\"".into()),
    }
}

pub(crate) fn bearer(token: &str) -> Read<HeaderValue> {
    let header = HeaderValue::try_from(format!("Bearer {token}"));
    header.map_err(|_| "it cannot go in a header; use letters and digits".into())
}
