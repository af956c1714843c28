//! A protocol with the feed `posts`, whose follower writes a row for each event.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use amorphos::feeds::{Follow, FollowState};
use amorphos::store::{Schema, sql};
use amorphos::{Context, Event, Failure, Feed, Host, Protocol};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::support::wait::{found, until};

pub(super) const POSTS: &str = "b.example/blog/posts";

const TABLES: Schema = Schema::new(
    "blog",
    &["CREATE TABLE seen (place BIGSERIAL PRIMARY KEY, topic TEXT NOT NULL, line TEXT NOT NULL)"],
);

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Post {
    pub(super) text: String,
}

pub(super) fn post(text: impl ToString) -> Post {
    Post {
        text: text.to_string(),
    }
}

pub(super) fn publisher(feed: Feed) -> Protocol {
    Protocol::new("blog", "1.0.0").feed(feed)
}

/// What the follower's handler fails with, after its write, by the text of the post.
#[derive(Clone, Default)]
pub(super) struct Failures(pub(super) Arc<Mutex<HashMap<String, Failure>>>);

impl Failures {
    pub(super) fn set(&self, text: &str, failure: Failure) {
        self.0.lock().insert(text.to_owned(), failure);
    }

    /// Writes `NUMBER TEXT`, and what the event says of a gap.
    pub(super) fn follower(&self) -> Protocol {
        let failures = self.clone();
        let handler = move |cx: Context, event: Event<Post>| {
            let text = event.payload.map_or("erased".into(), |post| post.text);
            let failure = failures.0.lock().get(&text).cloned();
            let mut line = format!("{} {text}", event.number);
            line.extend(
                event
                    .diverged_from
                    .map(|from| format!(", diverged from {from}")),
            );
            line.extend(
                event
                    .expired_before
                    .map(|first| format!(", expired before {first}")),
            );
            async move {
                let insert = sql("INSERT INTO seen (topic, line) VALUES ($1, $2)");
                let insert = insert.bind(event.topic).bind(line);
                cx.transaction().await?.execute(insert).await?;
                failure.map_or(Ok(()), Err)
            }
        };
        Protocol::new("blog", "1.0.0")
            .schema(TABLES)
            .on_event("posts", handler)
    }
}

pub(super) fn follower() -> Protocol {
    Failures::default().follower()
}

/// Publishes `{prefix}N` for each of `numbers`, each in a commit of its own.
pub(super) async fn publish(host: &Host, topic: &str, prefix: &str, numbers: RangeInclusive<u64>) {
    for number in numbers {
        let published = host.publish("posts", topic, &post(format!("{prefix}{number}")));
        assert_eq!(published.await.unwrap(), number);
    }
}

/// What the follower writes for the events of [`publish`].
pub(super) fn lines(prefix: &str, numbers: RangeInclusive<u64>) -> Vec<String> {
    numbers.map(|n| format!("{n} {prefix}{n}")).collect()
}

/// The rows for `topic`, once there are at least `count`.
pub(super) async fn seen(host: &Host, topic: &str, count: usize) -> Vec<String> {
    let store = host.store().await.unwrap();
    until(
        &format!("{count} events of {topic:?} are handled"),
        async || {
            let query = sql("SELECT COUNT(*) FROM seen WHERE topic = $1").bind(topic);
            store.fetch_one(query).await.unwrap().get::<i64>(0).unwrap() >= count as i64
        },
    )
    .await;
    let query = sql("SELECT line FROM seen WHERE topic = $1 ORDER BY place").bind(topic);
    let rows = store.fetch_all(query).await.unwrap();
    rows.iter().map(|row| row.get(0).unwrap()).collect()
}

/// The first follow to be in `state` with `words` in its problem.
pub(super) async fn becomes(host: &Host, state: FollowState, words: &str) -> Follow {
    found(
        &format!("a follow is {state:?} with {words:?}"),
        async || {
            let follows = host.feeds().follows(Some(state), 0, 100).await.unwrap();
            let has_words =
                |follow: &Follow| follow.problem.as_deref().unwrap_or("").contains(words);
            follows.into_iter().find(has_words)
        },
    )
    .await
}
