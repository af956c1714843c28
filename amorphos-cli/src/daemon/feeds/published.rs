//! Declares the feeds of the configuration, whose `allow` lists can be replaced while they are in use.

use std::collections::HashMap;
use std::sync::Arc;

use amorphos::{Failure, Feed, HostList, HostName, Protocol};
use parking_lot::RwLock;

use crate::config::Settings;
use crate::config::feeds::{Keep, Published};

#[derive(Clone, Default)]
pub(in crate::daemon) struct FeedLists(Arc<RwLock<HashMap<String, HostList>>>);

impl FeedLists {
    pub(in crate::daemon) fn replace(&self, settings: &Settings) {
        let feeds = settings.feeds.published.iter();
        *self.0.write() = feeds
            .map(|feed| (feed.path(), feed.allow.clone()))
            .collect();
    }

    /// Adds each feed to its protocol, which a `[[service]]` may have begun.
    pub(in crate::daemon) fn declare(&self, settings: &Settings, protocols: &mut Vec<Protocol>) {
        self.replace(settings);
        for entry in &settings.feeds.published {
            let protocol = match protocols
                .iter()
                .position(|known| known.name() == entry.protocol)
            {
                Some(place) => protocols.remove(place),
                None => Protocol::new(&entry.protocol, "1.0.0"),
            };
            protocols.push(protocol.feed(self.feed(entry, settings.name.clone())));
        }
    }

    /// Once the file no longer has the feed, no other host may read it.
    fn feed(&self, entry: &Published, us: HostName) -> Feed {
        let (lists, path) = (self.clone(), entry.path());
        let feed = Feed::new(&entry.name).guard(move |reader, _| {
            if *reader == us
                || lists
                    .0
                    .read()
                    .get(&path)
                    .is_some_and(|list| list.contains(reader))
            {
                return Ok(());
            }
            Err(Failure::forbidden(format!(
                "{us} does not let {reader} read {path}"
            )))
        });
        match entry.keep {
            Some(Keep::Age(age)) => feed.keep_for(age),
            Some(Keep::Count(count)) => feed.keep_last(count),
            Some(Keep::Bytes(bytes)) => feed.keep_bytes(bytes),
            None => feed,
        }
    }
}
