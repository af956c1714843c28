//! The stored follows: listing, adding, removing, retrying and skipping. No reply shows a token.

use amorphos::HostName;
use amorphos::feeds::{FeedAddress, FollowState};
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::events::{OnExpiry, Start, following};
use crate::admin::extract::{Body, Query};
use crate::admin::problem::Problem;
use crate::admin::schema;
use crate::admin::state::{Admin, Reply, Shared};
use crate::config::feeds::{bearer, program_url};
use crate::duration::DurationText;

const MOST_PER_PAGE: usize = 1000;

/// Where a follow's events go. It is stored as the follow's note, so its fields keep their names.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Target {
    pub(crate) url: String,
    /// The `name` of its `[[follow]]`, if it is from the file, which then has the rest.
    pub(crate) configured: Option<String>,
    pub(crate) token: Option<String>,
    pub(crate) timeout: Option<DurationText>,
}

impl Target {
    pub(crate) fn read(note: &str) -> Self {
        serde_json::from_str(note).unwrap_or_default()
    }

    pub(crate) fn to_note(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Progress {
    Following,
    Retrying,
    Stopped,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Follow {
    pub(crate) id: u64,
    #[schema(value_type = schema::HostName)]
    pub(crate) host: HostName,
    pub(crate) protocol: String,
    pub(crate) feed: String,
    pub(crate) topic: String,
    pub(crate) name: String,
    url: String,
    /// Whether it is a `[[follow]]` of the configuration.
    configured: bool,
    expired: OnExpiry,
    #[schema(value_type = Progress)]
    pub(crate) state: String,
    /// The last event that it is past. One from now has none until the publisher has answered.
    pub(crate) number: Option<u64>,
    /// How many more events the publisher had when it last said.
    pub(crate) lag: u64,
    pub(crate) problem: Option<String>,
    /// Whether a failing event or expired ones are in its way.
    can_skip: bool,
    /// The number of that event, or of the last of those that have expired.
    stuck_at: Option<u64>,
}

impl From<amorphos::feeds::Follow> for Follow {
    fn from(follow: amorphos::feeds::Follow) -> Self {
        let target = Target::read(&follow.note);
        Self {
            id: follow.id,
            host: follow.feed.host().clone(),
            protocol: follow.feed.protocol().to_owned(),
            feed: follow.feed.feed().to_owned(),
            topic: follow.topic,
            name: follow.name,
            url: target.url,
            configured: target.configured.is_some(),
            expired: match follow.skips_expired {
                true => OnExpiry::Skip,
                false => OnExpiry::Stop,
            },
            state: follow.state.as_str().to_owned(),
            number: follow.number,
            lag: follow.lag,
            problem: follow.problem,
            can_skip: follow.can_skip,
            stuck_at: follow.stuck_at,
        }
    }
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Listed {
    #[param(inline)]
    pub(crate) state: Option<Progress>,
    /// The `next` of the page before.
    pub(crate) after: Option<u64>,
    /// 100 unless given, and 1,000 at most.
    pub(crate) limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct FollowPage {
    pub(crate) follows: Vec<Follow>,
    pub(crate) next: Option<u64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewFollow {
    #[schema(value_type = schema::HostName)]
    host: HostName,
    protocol: String,
    feed: String,
    #[serde(default)]
    topic: String,
    /// Tells it from other follows of the topic.
    #[serde(default)]
    name: String,
    #[serde(default)]
    from: Start,
    #[serde(default)]
    expired: OnExpiry,
    /// Gets one POST for each event.
    url: String,
    /// Sent with each as `Authorization: Bearer TOKEN`.
    token: Option<String>,
    #[schema(value_type = Option<schema::Duration>)]
    timeout: Option<DurationText>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Seen {
    /// The follow's `stuck-at`. If that has changed, nothing is skipped.
    event: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct FollowId {
    id: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Feeds {
    /// The feeds that this host publishes, as `protocol/feed`.
    feeds: Vec<String>,
    /// The watches that followers hold on this replica.
    watches: usize,
    followed: Vec<FollowedFeed>,
}

/// The follows of one feed, added up.
#[derive(Serialize, ToSchema)]
struct FollowedFeed {
    /// `host/protocol/feed`
    feed: String,
    follows: u64,
    retrying: u64,
    stopped: u64,
    lag: u64,
}

/// The feeds that this host publishes, and those that it follows
#[utoipa::path(get, path = "/v1/feeds", operation_id = "getFeeds", responses((status = OK, body = Feeds)))]
pub(super) async fn overview(State(admin): Shared) -> Reply<Feeds> {
    let (stats, followed) = (
        admin.host.feeds().stats(),
        admin.host.feeds().followed().await?,
    );
    let followed = followed.into_iter().map(|sum| FollowedFeed {
        feed: sum.feed.to_string(),
        follows: sum.follows,
        retrying: sum.retrying,
        stopped: sum.stopped,
        lag: sum.lag,
    });
    Ok(Json(Feeds {
        feeds: stats.feeds,
        watches: stats.watches,
        followed: followed.collect(),
    }))
}

/// The stored follows, a page at a time
#[utoipa::path(get, path = "/v1/follows", operation_id = "listFollows", params(Listed),
    responses((status = OK, body = FollowPage)))]
pub(super) async fn list(State(admin): Shared, Query(listed): Query<Listed>) -> Reply<FollowPage> {
    let limit = listed.limit.unwrap_or(100);
    if !(1..=MOST_PER_PAGE).contains(&limit) {
        return Err(Problem::invalid(format!(
            "`limit` is from 1 to {MOST_PER_PAGE}"
        )));
    }
    let state = listed.state.map(|state| match state {
        Progress::Following => FollowState::Following,
        Progress::Retrying => FollowState::Retrying,
        Progress::Stopped => FollowState::Stopped,
    });
    let follows = admin
        .host
        .feeds()
        .follows(state, listed.after.unwrap_or(0), limit + 1)
        .await?;
    Ok(Json(FollowPage {
        next: (follows.len() > limit).then(|| follows[limit - 1].id),
        follows: follows.into_iter().take(limit).map(Follow::from).collect(),
    }))
}

/// Refuses a change to a follow of the configuration, which the next start would undo.
async fn refuse_if_configured(admin: &Admin, id: u64) -> Result<(), Problem> {
    let found = admin
        .host
        .feeds()
        .follows(None, id.saturating_sub(1), 1)
        .await?;
    let is_configured = |follow: &amorphos::feeds::Follow| {
        follow.id == id && Target::read(&follow.note).configured.is_some()
    };
    match found.iter().any(is_configured) {
        true => Err(Problem::invalid(format!(
            "follow {id} is a [[follow]] of the configuration; change it there, and run `amorphos reload`"
        ))),
        false => Ok(()),
    }
}

/// Store a follow. One that is there already keeps its place, and takes the new address
#[utoipa::path(post, path = "/v1/follows", operation_id = "addFollow",
    request_body = NewFollow, responses((status = OK, body = FollowId)))]
pub(super) async fn add(State(admin): Shared, Body(new): Body<NewFollow>) -> Reply<FollowId> {
    let invalid = |field: &str, problem: String| Problem::invalid(format!("`{field}`: {problem}"));
    let url = program_url(&new.url).map_err(|problem| invalid("url", problem))?;
    let token = new.token.as_deref().map(bearer).transpose();
    token.map_err(|problem| invalid("token", problem))?;
    if new.timeout.is_some_and(|DurationText(time)| time.is_zero()) {
        return Err(invalid("timeout", "it must be more than 0".into()));
    }
    let feed = FeedAddress::new(new.host, &new.protocol, &new.feed)?;
    let following = following(
        &admin.host,
        &feed,
        new.from == Start::Start,
        new.expired == OnExpiry::Skip,
    );
    let following = following.topic(new.topic).name(new.name);
    if let Some(id) = following.stored_id().await? {
        refuse_if_configured(&admin, id).await?;
    }
    let target = Target {
        url: url.into(),
        configured: None,
        token: new.token,
        timeout: new.timeout,
    };
    let id = following.note(target.to_note()).await?;
    Ok(Json(FollowId { id }))
}

type Id = Result<Path<u64>, PathRejection>;

fn read_id(id: Id) -> Result<u64, Problem> {
    Ok(id
        .map_err(|rejection| Problem::invalid(rejection.body_text()))?
        .0)
}

fn done(id: u64, was_found: bool, what: &str) -> Reply<FollowId> {
    if !was_found {
        let reason = format!("no follow has the id {id}; see `amorphos follows list`");
        return Err(Problem::new(StatusCode::NOT_FOUND, "not-found", reason));
    }
    tracing::info!(id, "{what}");
    Ok(Json(FollowId { id }))
}

/// End a follow, and forget its place
#[utoipa::path(delete, path = "/v1/follows/{id}", operation_id = "removeFollow",
    params(("id" = u64, Path)), responses((status = OK, body = FollowId)))]
pub(super) async fn remove(State(admin): Shared, id: Id) -> Reply<FollowId> {
    let id = read_id(id)?;
    refuse_if_configured(&admin, id).await?;
    done(
        id,
        admin.host.feeds().unfollow(id).await?,
        "removed a follow",
    )
}

/// Have a follow try again now
#[utoipa::path(post, path = "/v1/follows/{id}/retry", operation_id = "retryFollow",
    params(("id" = u64, Path)), responses((status = OK, body = FollowId)))]
pub(super) async fn retry(State(admin): Shared, id: Id) -> Reply<FollowId> {
    let id = read_id(id)?;
    done(id, admin.host.feeds().retry(id).await?, "retrying a follow")
}

/// Have a follow go on past the event that fails, or past those that have expired
#[utoipa::path(post, path = "/v1/follows/{id}/skip", operation_id = "skipEvents",
    params(("id" = u64, Path), Seen), responses((status = OK, body = FollowId)))]
pub(super) async fn skip(
    State(admin): Shared,
    id: Id,
    Query(seen): Query<Seen>,
) -> Reply<FollowId> {
    let (id, feeds) = (read_id(id)?, admin.host.feeds());
    let was_found = match seen.event {
        Some(number) => feeds.skip_event(id, number).await?,
        None => feeds.skip(id).await?,
    };
    done(id, was_found, "a follow has skipped ahead")
}
