//! Makes the stored follows agree with the `[[follow]]` tables. One that stays keeps its place, and
//! those from the admin API are left alone.

use std::collections::HashMap;

use amorphos::Host;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::admin::feeds::events::following;
use crate::admin::feeds::follows::Target;
use crate::config::Settings;
use crate::config::feeds::Followed;
use crate::outcome::Outcome;

/// A new follow from now asks its publisher where that is.
const AT_ONCE: usize = 64;
/// The most that the host stores with a follow.
const NOTE_BYTES: usize = 8192;

fn note(entry: &Followed) -> String {
    let target = Target {
        url: entry.server.url.to_string(),
        configured: Some(entry.name.clone()),
        ..Target::default()
    };
    target.to_note()
}

/// Refuses what could not be stored, before any follow is.
pub(in crate::daemon) fn check_follows(settings: &Settings) -> Result<(), String> {
    let most = settings.limits.packet.name_bytes;
    for entry in &settings.feeds.followed {
        let problem = if entry.feed.protocol().len().max(entry.feed.feed().len()) > most {
            format!("a name is over the limit name-bytes of {most}")
        } else if note(entry).len() > NOTE_BYTES {
            format!("its `url` and `name` must fit in {NOTE_BYTES} bytes")
        } else {
            continue;
        };
        return Err(format!("{}: {problem}", entry.heading()));
    }
    Ok(())
}

pub(in crate::daemon) async fn store_follows(host: &Host, entries: &[Followed]) -> Outcome {
    let mut wanted: HashMap<_, _> = entries.iter().map(|entry| (entry.key(), entry)).collect();
    let mut page = host.feeds().follows(None, 0, 1000).await?;
    while let Some(last) = page.last().map(|follow| follow.id) {
        for follow in page {
            let key = (follow.feed, follow.topic, follow.name);
            match wanted.get(&key) {
                Some(entry)
                    if note(entry) == follow.note
                        && entry.skips_expired == follow.skips_expired =>
                {
                    wanted.remove(&key);
                }
                None if Target::read(&follow.note).configured.is_some() => {
                    host.feeds().unfollow(follow.id).await?;
                    let (feed, topic, _) = key;
                    tracing::warn!(%feed, ?topic, number = follow.number, "ended a follow that is no longer in the configuration");
                }
                _ => {}
            }
        }
        page = host.feeds().follows(None, last, 1000).await?;
    }
    let mut stores = Vec::new();
    for entry in entries
        .iter()
        .filter(|entry| wanted.contains_key(&entry.key()))
    {
        let following = following(host, &entry.feed, entry.from_start, entry.skips_expired);
        stores.push(
            following
                .topic(&entry.topic)
                .name(&entry.name)
                .note(note(entry))
                .into_future(),
        );
    }
    let _ids: Vec<u64> = stream::iter(stores)
        .buffer_unordered(AT_ONCE)
        .try_collect()
        .await?;
    Ok(())
}
