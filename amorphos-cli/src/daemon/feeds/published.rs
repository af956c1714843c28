//! Declares the feeds of the configuration.

use std::collections::BTreeMap;

use amorphos::{Feed, Protocol};

use crate::config::Settings;
use crate::config::feeds::Keep;
use crate::daemon::guards::Guards;

/// Adds each feed to its protocol, which a `[[service]]` may have begun.
pub(in crate::daemon) fn declare(
    settings: &Settings,
    guards: &Guards,
    protocols: &mut BTreeMap<String, Protocol>,
) {
    for entry in &settings.feeds.published {
        let feed = guards.protect(Feed::new(&entry.name), entry.path(), settings.name.clone());
        let feed = match entry.keep {
            Some(Keep::Age(age)) => feed.keep_for(age),
            Some(Keep::Count(count)) => feed.keep_last(count),
            None => feed,
        };
        let known = protocols.remove(&entry.protocol);
        let protocol = known.unwrap_or_else(|| Protocol::new(&entry.protocol, "1.0.0"));
        protocols.insert(entry.protocol.clone(), protocol.feed(feed));
    }
}
