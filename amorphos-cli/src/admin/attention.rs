//! `GET /v1/attention`: the one list of what an operator should see to. The console and the command
//! line show it as it is. It is empty only if every check could be made, and found nothing.

use std::cmp::Reverse;
use std::time::{Duration, SystemTime};

use amorphos::Host;
use amorphos::feeds::FollowState;
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::ToSchema;

use super::backlog::COUNT_PATIENCE;
use super::peers::{self, Peer};
use super::state::Shared;
use crate::duration::date;

const CERTIFICATE_NOTICE: Duration = Duration::from_secs(14 * 24 * 3600);
/// How many follows in each state are read, to find a cause for each feed.
const MOST_FOLLOWS: usize = 100;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Attention {
    /// This host's own troubles first, then those of follows, and then those of peers.
    pub(crate) items: Vec<Concern>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Concern {
    /// What the subject is: this `host`, its `certificate`, a followed `feed`, or a `peer`.
    kind: String,
    /// A host's name, or `host/protocol/feed`.
    pub(crate) subject: String,
    pub(crate) problem: String,
    /// The error behind it, which may be another host's text.
    #[schema(required)]
    pub(crate) cause: Option<String>,
    pub(crate) advice: String,
}

fn concern(
    kind: &str,
    subject: impl ToString,
    problem: &str,
    cause: Option<String>,
    advice: &str,
) -> Concern {
    Concern {
        kind: kind.into(),
        subject: subject.to_string(),
        problem: problem.into(),
        cause,
        advice: advice.into(),
    }
}

fn of_certificate(host: &Host) -> Option<Concern> {
    let (expires, failures) = (host.tls().expires(), host.tls().renewal_failures());
    let problem = match expires {
        Some(at) if at <= SystemTime::now() => {
            format!(
                "its certificate expired at {}, so peers refuse it",
                date(at)
            )
        }
        _ if failures > Some(0) => "the last order for a certificate failed".into(),
        // One that is ordered by ACME may rightly have a short life.
        Some(at) if failures.is_none() && at < SystemTime::now() + CERTIFICATE_NOTICE => {
            format!("its certificate expires at {}", date(at))
        }
        _ => return None,
    };
    let advice = match failures {
        Some(_) => format!("`amorphos inspect {}` says why", host.name()),
        None => "renew it".into(),
    };
    Some(concern("certificate", host.name(), &problem, None, &advice))
}

async fn of_follows(host: &Host) -> Result<Vec<Concern>, amorphos::Error> {
    let (feeds, mut concerns) = (host.feeds().followed().await?, Vec::new());
    for state in [FollowState::Stopped, FollowState::Retrying] {
        let follows = host.feeds().follows(Some(state), 0, MOST_FOLLOWS).await?;
        for feed in &feeds {
            let (count, advice) = match state {
                FollowState::Stopped => (
                    feed.stopped,
                    "mend the cause and retry the follow, or skip the event",
                ),
                _ => (feed.retrying, "mend the cause; it then goes on by itself"),
            };
            let first = follows.iter().find(|follow| follow.feed == feed.feed);
            let problem = match first {
                _ if count == 0 => continue,
                Some(only) if count == 1 => format!("follow {} is {}", only.id, state.as_str()),
                _ => format!("{count} of its follows are {}", state.as_str()),
            };
            let cause = first.and_then(|follow| follow.problem.clone());
            concerns.push(concern("feed", &feed.feed, &problem, cause, advice));
        }
    }
    Ok(concerns)
}

fn of_peer(peer: Peer) -> Option<Concern> {
    let (pending, dead) = (peer.pending.unwrap_or(0), peer.dead.unwrap_or(0));
    let of_link = match peer.health.as_str() {
        "blocked" if pending > 0 => Some((
            "it is blocked, and what waits for it will become dead letters after 3 days",
            "unblock it, or drop its pending messages",
        )),
        "down" if peer.is_known || pending > 0 => Some((
            "it cannot be reached",
            peer.advice.as_deref().unwrap_or("inspect it"),
        )),
        "not-answering" => Some((
            "it is not answering, though its link is open",
            "it may be frozen, overloaded or cut off; inspect it, and tell its operator",
        )),
        // Beside dead letters, the error may be theirs.
        _ if pending > 0 && dead == 0 && peer.last_error.is_some() => Some((
            "its messages fail, and are being tried again",
            "if this lasts, tell its operator",
        )),
        _ => None,
    };
    let of_letters = (dead > 0).then_some((
        "it has dead letters",
        "once their cause is mended, retry the dead letters as new, since a plain retry may only bring back a stored failure",
    ));
    let (problems, advice): (Vec<_>, Vec<_>) = of_link.into_iter().chain(of_letters).unzip();
    let mut problem = Some(problems.join("; ")).filter(|text| !text.is_empty())?;
    if pending + dead > 0 {
        problem += &format!(" ({pending} waiting, {dead} dead)");
    }
    Some(concern(
        "peer",
        peer.host,
        &problem,
        peer.last_error,
        &advice.join("; "),
    ))
}

/// What needs attention, with the cause and what to do
#[utoipa::path(get, path = "/v1/attention", operation_id = "listAttention",
    responses((status = OK, body = Attention)))]
pub(super) async fn list(State(admin): Shared) -> Json<Attention> {
    let host = &admin.host;
    let ((mut peers, backlog), follows, readiness) = tokio::join!(
        peers::all_peers(&admin),
        timeout(COUNT_PATIENCE, of_follows(host)),
        timeout(COUNT_PATIENCE, host.check_ready())
    );
    let explained = timeout(COUNT_PATIENCE, peers::explain(host, &mut peers)).await;
    let follows = follows.ok().and_then(Result::ok);
    let is_read = backlog.is_some() && follows.is_some() && explained == Ok(Some(()));
    let problem = match (is_read, &readiness) {
        (true, Ok(Ok(()))) => None,
        (true, Ok(Err(_))) => Some("this host is not ready"),
        _ => Some("the database does not answer, so backlogs and follows are unknown"),
    };
    let cause = readiness
        .ok()
        .and_then(Result::err)
        .map(|error| error.to_string());
    let advice = "check its database and its disk, and NATS if it has replicas";
    let own = problem.map(|problem| concern("host", host.name(), problem, cause, advice));

    peers.sort_by_key(|peer| Reverse(peer.pending.unwrap_or(0) + peer.dead.unwrap_or(0)));
    let items = (own.into_iter().chain(of_certificate(host)))
        .chain(follows.unwrap_or_default())
        .chain(peers.into_iter().filter_map(of_peer));
    Json(Attention {
        items: items.collect(),
    })
}
