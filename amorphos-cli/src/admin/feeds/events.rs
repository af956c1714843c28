//! Events as programs get them, and `GET /v1/follow`, which streams those of one topic. A stream that
//! ends early says why in its last line.

use std::convert::Infallible;
use std::time::Duration;

use amorphos::feeds::{FeedAddress, Following};
use amorphos::{Host, HostName, Payload};
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use futures_util::stream;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::admin::extract::Query;
use crate::admin::problem::Problem;
use crate::admin::schema;
use crate::admin::state::Shared;

/// A request with this header also gets a line when the publisher cannot be read. It is no
/// parameter, so that a daemon that does not know it still serves the request.
pub(crate) const NOTICES_HEADER: &str = "amorphos-notices";
/// In the response: where the stream begins, so that one which breaks before its first event can go on.
const CURSOR_HEADER: &str = "amorphos-cursor";

/// One event of a topic.
#[derive(Serialize, ToSchema)]
pub(crate) struct Event {
    #[schema(value_type = schema::HostName)]
    host: HostName,
    protocol: String,
    feed: String,
    topic: String,
    number: u64,
    /// Tells it from an event that a restored publisher gives the same number.
    tag: String,
    /// Left out if the event is erased.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<schema::Payload>)]
    payload: Option<Payload>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    erased: Option<bool>,
    /// With `erased`: the earlier event with this number has been erased. Delete your copy of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    erases: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    diverged: Option<Diverged>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    expired: Option<Expired>,
    /// This is no event, but word of a gap that no event follows yet. `number` and `tag` are those
    /// of the place where the follower now stands.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    notice: Option<bool>,
    /// Opaque. Give it as `after` to go on from here. An event that is posted to a program has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    cursor: Option<String>,
}

/// The publisher was restored from a backup.
#[derive(Serialize, ToSchema)]
struct Diverged {
    /// Forget what you got earlier with this number or a later one.
    from: u64,
}

/// Retention removed events before they were read.
#[derive(Serialize, ToSchema)]
struct Expired {
    /// The first number that was still there.
    first: u64,
}

impl From<amorphos::Event> for Event {
    fn from(event: amorphos::Event) -> Self {
        Self {
            host: event.feed.host().clone(),
            protocol: event.feed.protocol().to_owned(),
            feed: event.feed.feed().to_owned(),
            topic: event.topic,
            number: event.number,
            tag: event.tag,
            erased: (event.payload.is_none() && !event.is_notice).then_some(true),
            erases: event.erases,
            notice: event.is_notice.then_some(true),
            payload: event.payload,
            diverged: event.diverged_from.map(|from| Diverged { from }),
            expired: event.expired_before.map(|first| Expired { first }),
            cursor: None,
        }
    }
}

/// Where a follow begins.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Start {
    /// With the oldest event that the publisher has
    Start,
    /// With the next event that it publishes
    #[default]
    Now,
}

/// What a follow does when events that it has not had are gone.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OnExpiry {
    /// Stop, and say so
    #[default]
    Stop,
    /// Go on, and say so with the next event
    Skip,
}

pub(crate) fn following(
    host: &Host,
    feed: &FeedAddress,
    from_start: bool,
    skips: bool,
) -> Following {
    let following = host.follow(feed);
    let following = if from_start {
        following.from_start()
    } else {
        following
    };
    if skips {
        following.skip_expired()
    } else {
        following
    }
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Wanted {
    #[param(value_type = String)]
    pub(crate) host: HostName,
    pub(crate) protocol: String,
    pub(crate) feed: String,
    #[serde(default)]
    pub(crate) topic: String,
    #[serde(default)]
    #[param(inline)]
    pub(crate) from: Start,
    #[serde(default)]
    #[param(inline)]
    pub(crate) expired: OnExpiry,
    /// In place of `from`: go on just after the event that had this `cursor`.
    pub(crate) after: Option<String>,
    /// End after this many events.
    pub(crate) count: Option<u64>,
}

/// The last line of a stream that ends early.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ended {
    pub(crate) error: Problem,
}

/// The line that says why no events come. There is one at most between two events.
#[derive(Serialize)]
struct Retrying {
    retrying: Problem,
}

/// Waits until `trouble` gives an error.
async fn first_error(trouble: impl Fn() -> Option<amorphos::Error>) -> Problem {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if let Some(error) = trouble() {
            return error.into();
        }
    }
}

fn line(item: &impl Serialize) -> Result<String, Infallible> {
    // Only a payload can hold a line break, and there it is white space.
    let json = serde_json::to_string(item).unwrap_or_default();
    Ok(json.replace(['\r', '\n'], " ") + "\n")
}

/// Stream the events of a topic, a JSON line each, storing nothing
#[utoipa::path(get, path = "/v1/follow", operation_id = "follow", params(Wanted),
    responses((status = OK, body = Event, content_type = "application/x-ndjson")))]
pub(super) async fn follow(
    State(admin): Shared,
    headers: HeaderMap,
    Query(wanted): Query<Wanted>,
) -> Result<impl IntoResponse, Problem> {
    let feed = FeedAddress::new(wanted.host, &wanted.protocol, &wanted.feed)?;
    let (from_start, skips) = (
        wanted.from == Start::Start,
        wanted.expired == OnExpiry::Skip,
    );
    let mut following = following(&admin.host, &feed, from_start, skips);
    if let Some(cursor) = wanted.after {
        if from_start {
            return Err(Problem::invalid("give `after` or `from=start`, not both"));
        }
        following = following.after(cursor);
    }
    let reader = following.topic(wanted.topic).reader().await?;
    let beginning = reader.cursor();
    let wants_notices = headers.contains_key(NOTICES_HEADER);
    let state = (
        reader.with_gap_notices(),
        wanted.count.unwrap_or(u64::MAX),
        wants_notices,
    );
    let lines = stream::unfold(state, move |(mut reader, left, may_tell)| {
        let draining = admin.draining.clone();
        async move {
            let (after, trouble) = (left.checked_sub(1)?, reader.trouble());
            let (line, left, may_tell) = tokio::select! {
                biased;
                () = draining.cancelled() => {
                    let error = Problem::unavailable("this host is stopping");
                    (line(&Ended { error }), 0, false)
                }
                next = reader.next() => match next {
                    Ok(event) => {
                        let event = Event { cursor: Some(reader.cursor()), ..Event::from(event) };
                        (line(&event), after, wants_notices)
                    }
                    Err(error) => (line(&Ended { error: error.into() }), 0, false),
                },
                retrying = first_error(trouble), if may_tell => {
                    (line(&Retrying { retrying }), left, false)
                }
            };
            Some((line, (reader, left, may_tell)))
        }
    });
    Ok((
        [(header::CONTENT_TYPE, "application/x-ndjson")],
        [(CURSOR_HEADER, beginning)],
        Body::from_stream(lines),
    ))
}
