//! Requests of one ordered run that share a commit. A batch commits only new requests that succeed.
//! At anything else it is undone, and that request is left to be handled alone.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{Payload, Request};
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::stored_answers::store_answer;
use super::work::Work;
use crate::rpc::{Invocation, Registered, supervise};

/// How long requests or events may go on joining one commit.
pub(crate) const LONGEST_BATCH: Duration = Duration::from_millis(50);

/// Marks an action whose requests may share a commit.
#[derive(Clone)]
pub(super) struct Batched;

/// Middleware may wait for anything, so it must not run with the write lock held.
pub(super) fn may_share_commits(action: &Registered) -> bool {
    let has_only_guards = action.layers.iter().all(|layer| layer.as_guard().is_some());
    has_only_guards && action.details.get::<Batched>().is_some()
}

/// A request to a batched action.
pub(super) struct Member<'a> {
    pub(super) action: &'a Registered,
    pub(super) request: &'a Request,
    pub(super) span: &'a Span,
}

/// Commits some of the first `members` together, or none, and gives their answers.
pub(super) async fn commit_some(run: &Invocation, mut members: &[Member<'_>]) -> Vec<Payload> {
    while members.len() > 1 {
        match commit(run, members).await {
            Ok(answers) => return answers,
            Err(sound) => members = &members[..sound],
        }
    }
    Vec::new()
}

/// If nothing is committed, gives how many members came before the one that was in the way.
async fn commit(run: &Invocation, members: &[Member<'_>]) -> Result<Vec<Payload>, usize> {
    let host = &run.host;
    // The first member begins the transaction, so one that is refused never takes the write lock.
    let (mut transaction, mut shared_since) = (None, None);
    let (mut answers, mut times) = (Vec::new(), Vec::new());
    for (place, member) in members.iter().enumerate() {
        let began = Instant::now();
        let is_late = place > 0 && began - *shared_since.get_or_insert(began) >= LONGEST_BATCH;
        if is_late
            || host
                .quota()
                .reached_by(member.request.sender().host())
                .is_some()
        {
            break;
        }
        let invocation = Invocation::new(
            host.clone(),
            member.request.clone(),
            run.origin.clone(),
            true,
        );
        let stage = async {
            let work = Work::deferred(&invocation).ok()?;
            work.lend(transaction).await;
            invocation.in_transaction.store(true, Relaxed);
            let handler = async {
                member.action.check_guards(member.request)?;
                (member.action.bare)(invocation.clone()).await
            };
            let answer = supervise(&invocation, member.action, began, handler)
                .await
                .ok()?;
            // The store does not yet show the members before it.
            if answer.failure().is_some() || (place > 0 && work.has_read_store()) {
                return None;
            }
            let mut transaction = work.stage(host).await.ok()?;
            let is_new = store_answer(&invocation, &mut transaction, &answer)
                .await
                .ok()?;
            is_new.then_some((transaction, answer))
        };
        let Some((staged, answer)) = stage.instrument(member.span.clone()).await else {
            invocation.abandon();
            return Err(place);
        };
        transaction = Some(staged);
        answers.push(answer);
        times.push(began.elapsed());
    }
    transaction
        .ok_or(0_usize)?
        .commit()
        .await
        .map_err(|_| 0_usize)?;
    for (member, time) in members.iter().zip(times) {
        member.action.record(time, time);
    }
    Ok(answers)
}
