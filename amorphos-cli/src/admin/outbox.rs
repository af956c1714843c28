//! The outbox's routes. A change that names no message or state touches dead letters only.

use amorphos::outbox::{Entry, Filter, Status};
use amorphos::{ErrorKind, Host, HostName, Payload};
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Query};
use super::problem::Problem;
use super::schema;
use super::state::{Reply, Shared};
use super::tokens::known::{Limited, sees};
use crate::duration::{DurationText, date};

pub(crate) const MOST_PER_PAGE: usize = 1000;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Which {
    Pending,
    Dead,
    Any,
}

/// Each property narrows it. Without `id` or `state`, only dead letters are meant.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Selection {
    pub(crate) id: Option<String>,
    /// In place of `id`: the messages that the operator saw, so that no later one is touched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ids: Option<Vec<String>>,
    #[schema(value_type = Option<schema::HostName>)]
    pub(crate) host: Option<HostName>,
    pub(crate) state: Option<Which>,
    /// Refuse the change, as `changed`, unless just this many messages are meant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) count: Option<usize>,
    /// For a retry of dead letters: send them under new ids, which no receiver has seen. Unless it is
    /// named by `id`, one that expired keeps its id, since it may have taken effect.
    #[serde(default, rename = "as-new", skip_serializing_if = "std::ops::Not::not")]
    pub(crate) as_new: bool,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct Paging {
    #[param(value_type = Option<schema::HostName>)]
    pub(crate) host: Option<HostName>,
    pub(crate) state: Option<Which>,
    #[param(minimum = 0)]
    pub(crate) after: Option<i64>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub(crate) limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Page {
    pub(crate) messages: Vec<Message>,
    /// The `after` of the next page, if there is one.
    #[schema(required, minimum = 0)]
    pub(crate) next: Option<i64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Message {
    pub(crate) id: String,
    #[schema(value_type = schema::HostName)]
    pub(crate) host: HostName,
    pub(crate) protocol: String,
    pub(crate) service: String,
    pub(crate) action: String,
    #[schema(value_type = schema::OutboxState)]
    pub(crate) state: String,
    pub(crate) attempts: u64,
    #[schema(required)]
    pub(crate) last_error: Option<String>,
    #[schema(required)]
    pub(crate) order_key: Option<String>,
    #[schema(format = DateTime)]
    pub(crate) stored: String,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Changed {
    pub(crate) count: u64,
    /// The new id, after a retry of one `id` with `as-new`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub(crate) id: Option<String>,
    /// The ids that the messages now have, after a retry with `as-new`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) ids: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Details {
    pub(crate) message: Message,
    /// The sender's protocol and service, with a slash between.
    pub(crate) from: String,
    #[schema(required, format = DateTime)]
    pub(crate) delayed_until: Option<String>,
    /// What went wrong lately, oldest first.
    pub(crate) history: Vec<Setback>,
    // Last, since the console takes it from the end of the text, unparsed.
    #[schema(value_type = schema::Payload)]
    pub(crate) payload: Payload,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Setback {
    #[schema(format = DateTime)]
    pub(crate) at: String,
    pub(crate) attempt: u64,
    pub(crate) error: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct StatusQuery {
    #[param(value_type = Option<schema::Duration>)]
    wait: Option<DurationText>,
}

/// Where one message stands.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[schema(as = Standing)]
pub(crate) struct MessageStatus {
    id: String,
    #[schema(value_type = schema::MessageState)]
    pub(crate) state: String,
    /// The answer's payload.
    #[schema(required, value_type = Option<Object>)]
    pub(crate) payload: Option<Payload>,
    #[schema(required)]
    pub(crate) last_error: Option<String>,
}

impl From<Entry> for Message {
    fn from(entry: Entry) -> Self {
        Self {
            id: entry.id,
            host: entry.to.host().clone(),
            protocol: entry.to.protocol().into(),
            service: entry.to.service().into(),
            action: entry.to.action().into(),
            state: if entry.dead { "dead" } else { "pending" }.into(),
            attempts: entry.attempts,
            last_error: entry.last_error,
            order_key: entry.order_key,
            stored: date(entry.stored),
        }
    }
}

fn filter(host: Option<HostName>, state: Which) -> Filter {
    let filter = host.map_or_else(Filter::all, |host| Filter::all().host(host));
    match state {
        Which::Any => filter,
        state => filter.dead(state == Which::Dead),
    }
}

impl Selection {
    fn is_empty(&self) -> bool {
        self.id.is_none() && self.ids.is_none() && self.host.is_none() && self.state.is_none()
    }

    fn filter(&self) -> Result<Filter, Problem> {
        let filter = |state| filter(self.host.clone(), self.state.unwrap_or(state));
        match (&self.id, &self.ids) {
            (Some(_), Some(_)) => Err(Problem::invalid("give `id` or `ids`, not both")),
            (Some(id), None) => Ok(filter(Which::Any).id(id)),
            (None, Some(ids)) => Ok(filter(Which::Dead).ids(ids)),
            (None, None) => Ok(filter(Which::Dead)),
        }
    }

    /// The messages that are meant at this moment, if there are as many as `count` says.
    async fn entries(&self, host: &Host) -> Result<Vec<Entry>, Problem> {
        let entries = host.outbox().list(&self.filter()?, usize::MAX).await?;
        match self.count {
            Some(count) if count != entries.len() => Err(Problem::changed(format!(
                "the count of those messages is now {}, not {count}, so nothing was done",
                entries.len()
            ))),
            _ => Ok(entries),
        }
    }

    /// Filters for what is meant. With `count`, they pick none but the messages that were counted.
    async fn filters(&self, host: &Host) -> Result<Vec<Filter>, Problem> {
        let filter = self.filter()?;
        if self.count.is_none() {
            return Ok(vec![filter]);
        }
        let only = |page: &[Entry]| filter.clone().ids(page.iter().map(|entry| &entry.id));
        let entries = self.entries(host).await?;
        Ok(entries.chunks(MOST_PER_PAGE).map(only).collect())
    }
}

/// A page of unanswered messages and dead letters, oldest first
#[utoipa::path(get, path = "/v1/outbox", operation_id = "listOutbox",
    params(Paging), responses((status = OK, body = Page)))]
pub(super) async fn list(
    State(admin): Shared,
    token: Limited,
    Query(paging): Query<Paging>,
) -> Reply<Page> {
    let limit = paging.limit.unwrap_or(100).clamp(1, MOST_PER_PAGE);
    let filter = filter(paging.host, paging.state.unwrap_or(Which::Any));
    let (mut entries, mut after, mut most) = (Vec::new(), paging.after.or(Some(0)), limit + 1);
    // For a token that sees only some protocols, it may take several reads to fill the page.
    while let Some(position) = after.filter(|_| entries.len() <= limit) {
        let read = admin
            .host
            .outbox()
            .list(&filter.clone().after(position), most)
            .await?;
        after = read.get(most - 1).map(|last| last.position);
        entries.extend(
            read.into_iter()
                .filter(|entry| sees(&token, entry.to.protocol())),
        );
        most = MOST_PER_PAGE;
    }
    let next = (entries.len() > limit).then(|| entries[limit - 1].position);
    entries.truncate(limit);
    let messages = entries.into_iter().map(Message::from).collect();
    Ok(Json(Page { messages, next }))
}

/// Send messages again now
#[utoipa::path(post, path = "/v1/outbox/retry", operation_id = "retryMessages",
    request_body = Selection, responses((status = OK, body = Changed)))]
pub(super) async fn retry(
    State(admin): Shared,
    Body(selection): Body<Selection>,
) -> Reply<Changed> {
    let mut changed = Changed::default();
    if selection.as_new {
        changed = retry_as_new(&admin.host, &selection).await?;
    } else {
        for filter in selection.filters(&admin.host).await? {
            changed.count += admin.host.outbox().retry(&filter).await?;
        }
    }
    tracing::info!(
        count = changed.count,
        as_new = selection.as_new,
        "retrying messages"
    );
    Ok(Json(changed))
}

async fn retry_as_new(host: &Host, selection: &Selection) -> Result<Changed, Problem> {
    if selection.is_empty() || selection.state.is_some_and(|state| state != Which::Dead) {
        return Err(Problem::invalid(
            "`as-new` takes dead letters only; name them with `id`, `ids`, `host` or `state`",
        ));
    }
    let (outbox, entries) = (host.outbox(), selection.entries(host).await?);
    let mut ids = Vec::new();
    if let Some(old) = &selection.id {
        if entries.is_empty() {
            return Err(Problem::invalid(format!(
                "no dead letter has the id {old:?}"
            )));
        }
        ids.push(outbox.retry_as_new(old).await?.to_string());
    }
    for entry in entries.into_iter().filter(|_| selection.id.is_none()) {
        if entry.expired {
            let count = outbox.retry(&Filter::all().id(&entry.id)).await?;
            ids.extend((count > 0).then_some(entry.id));
            continue;
        }
        match outbox.retry_as_new(&entry.id).await {
            // Somebody else has retried or dropped it meanwhile.
            Err(error) if error.kind() == ErrorKind::Invalid => {}
            outcome => ids.push(outcome?.to_string()),
        }
    }
    Ok(Changed {
        count: ids.len() as u64,
        id: selection.id.as_ref().and(ids.first().cloned()),
        ids,
    })
}

/// Delete messages for good; an empty selection is refused
#[utoipa::path(post, path = "/v1/outbox/drop", operation_id = "dropMessages",
    request_body = Selection, responses((status = OK, body = Changed)))]
pub(super) async fn discard(
    State(admin): Shared,
    Body(selection): Body<Selection>,
) -> Reply<Changed> {
    if selection.as_new {
        return Err(Problem::invalid("`as-new` goes with a retry, not a drop"));
    }
    if selection.is_empty() {
        return Err(Problem::invalid(
            "say what to drop, with `id`, `ids`, `host` or `state`",
        ));
    }
    let mut changed = Changed::default();
    for filter in selection.filters(&admin.host).await? {
        changed.count += admin.host.outbox().discard(&filter).await?;
    }
    tracing::info!(count = changed.count, "dropped messages");
    Ok(Json(changed))
}

/// Where a sent message stands, after waiting up to `wait` for it to end
#[utoipa::path(get, path = "/v1/messages/{id}", operation_id = "getMessage",
    params(("id" = String, Path), StatusQuery), responses((status = OK, body = MessageStatus)))]
pub(super) async fn status(
    State(admin): Shared,
    id: Result<Path<String>, PathRejection>,
    Query(query): Query<StatusQuery>,
) -> Reply<MessageStatus> {
    let Path(id) = id.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
    let outbox = admin.host.outbox();
    if let Some(DurationText(wait)) = query.wait {
        // However the wait ends, the status below tells it.
        let answered = tokio::time::timeout(wait, outbox.answer::<Payload>(&id));
        admin.draining.run_until_cancelled(answered).await;
    }
    let (state, payload, last_error) = match outbox.status(&id).await? {
        Status::Answered(payload) => ("answered", Some(payload), None),
        Status::Dead { reason, .. } => ("dead", None, Some(reason)),
        Status::Pending => {
            let entry = outbox.list(&Filter::all().id(&id), 1).await?.pop();
            ("pending", None, entry.and_then(|entry| entry.last_error))
        }
        _ => return Err(unknown(&admin.host, &id).await),
    };
    Ok(Json(MessageStatus {
        id,
        state: state.into(),
        payload,
        last_error,
    }))
}

/// An unanswered message or dead letter, with its payload and history
#[utoipa::path(get, path = "/v1/outbox/{id}", operation_id = "showMessage",
    params(("id" = String, Path)), responses((status = OK, body = Details)))]
pub(super) async fn show(
    State(admin): Shared,
    id: Result<Path<String>, PathRejection>,
) -> Reply<Details> {
    let Path(id) = id.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
    let outbox = admin.host.outbox();
    let Some(details) = outbox.show(&id).await? else {
        let reason = format!(
            "{id:?} has been answered, so only its answer is kept; see `amorphos outbox answer`"
        );
        return Err(match outbox.status(&id).await? {
            Status::Answered(_) => Problem::new(StatusCode::NOT_FOUND, "not-found", reason),
            _ => unknown(&admin.host, &id).await,
        });
    };
    let history = details.history.into_iter().map(|setback| Setback {
        at: date(setback.at),
        attempt: setback.attempt,
        error: setback.error,
    });
    Ok(Json(Details {
        message: details.entry.into(),
        from: format!("{}/{}", details.sender.protocol(), details.sender.service()),
        delayed_until: details.delayed_until.map(date),
        history: history.collect(),
        payload: details.payload,
    }))
}

async fn unknown(host: &Host, id: &str) -> Problem {
    let mut traces = host.trace(id).await.unwrap_or_default().into_iter();
    let why = match traces.find(|trace| trace.replaces.as_deref() == Some(id)) {
        Some(new) => format!("it was retried as new, and is now {}", new.id),
        None => "it may have been dropped, or answered more than 7 days ago".into(),
    };
    let reason = format!("no message has the id {id:?}; {why}");
    Problem::new(StatusCode::NOT_FOUND, "not-found", reason)
}
