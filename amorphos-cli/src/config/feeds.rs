//! `[[feed]]` and `[[follow]]`. A feed is closed to other hosts by default.

use std::collections::HashSet;
use std::time::Duration;

use amorphos::HostName;
use amorphos::feeds::FeedAddress;
use amorphos_programs::Server;

use super::program;
pub(crate) use super::program::{POST_TIMEOUT, bearer, program_url};
use super::section::Section;
use super::services::{Allowed, Guarded, Services};
use super::value::{Read, Value, count, hosts, identifier, one_of, parsed, size, text};

const TEXT_BYTES: usize = 256;

/// What tells a follow from every other: its feed, topic and name.
pub(crate) type FollowKey = (FeedAddress, String, String);

pub(crate) struct Feeds {
    pub(crate) published: Vec<Published>,
    pub(crate) followed: Vec<Followed>,
}

/// One `[[feed]]`.
pub(crate) struct Published {
    pub(crate) protocol: String,
    pub(crate) name: String,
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
    pub(crate) server: Server,
    pub(crate) timeout: Duration,
}

impl Feeds {
    pub(super) fn read(root: &Section<'_>, services: &Services, allowed: &mut Allowed) -> Self {
        let mut published = Vec::new();
        for table in root.tables("feed") {
            let allow = table.get("allow", hosts).unwrap_or_default();
            let Some(feed) = Published::read(&table) else {
                continue;
            };
            services.check_free(&feed.protocol, &table);
            if feed.protocol == "amorphos-feeds" {
                table.complain(
                    "protocol",
                    "feeds travel by that protocol; choose another name",
                );
            }
            if allowed.insert(Guarded::Feed(feed.path()), allow).is_some() {
                table.complain("name", "that feed is there twice");
            }
            table.compare_as(format!("[[feed]] {}", feed.path()));
            published.push(feed);
        }
        let (mut followed, mut keys) = (Vec::new(), HashSet::new());
        for table in root.tables("follow") {
            let Some(follow) = Followed::read(&table) else {
                continue;
            };
            if !keys.insert(follow.key()) {
                let problem = "that topic is followed twice; give each follow a `name` of its own";
                table.complain("name", problem);
            }
            table.compare_as(follow.heading());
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
        let keep = table.get("keep", keep);
        Some(Self {
            protocol: protocol?,
            name: name?,
            keep,
        })
    }
}

impl Followed {
    pub(crate) fn key(&self) -> FollowKey {
        (self.feed.clone(), self.topic.clone(), self.name.clone())
    }

    /// What a person is told that it is.
    pub(crate) fn heading(&self) -> String {
        let parts = [("topic", &self.topic), ("name", &self.name)].into_iter();
        let parts = parts.filter(|(_, text)| !text.is_empty());
        let rest = String::from_iter(parts.map(|(key, text)| format!(", {key} {text:?}")));
        format!("[[follow]] {}{rest}", self.feed)
    }

    fn read(table: &Section<'_>) -> Option<Self> {
        let host = table.require("host", "\"b.example\"", parsed::<HostName>);
        let protocol = table.require("protocol", "\"blog\"", identifier);
        let feed = table.require("feed", "\"posts\"", identifier);
        let (server, timeout) = (program::server(table, ""), program::timeout(table));
        let (topic, name) = (table.get("topic", free_text), table.get("name", free_text));
        let from = table.get("from", one_of(&["start", "now"]));
        let expired = table.get("expired", one_of(&["stop", "skip"]));
        Some(Self {
            feed: FeedAddress::new(host?, &protocol?, &feed?).ok()?,
            topic: topic.unwrap_or_default(),
            name: name.unwrap_or_default(),
            from_start: from == Some("start"),
            skips_expired: expired == Some("skip"),
            server: server?,
            timeout,
        })
    }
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
