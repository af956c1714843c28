//! Requests of one ordered run that share a commit. A batch commits only new requests that succeed.
//! At anything else it is undone, and that request is left to be handled alone.

use std::time::Duration;

use amorphos_core::{Payload, Request};
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::{Invocation, Registered};
use crate::handle::Host;

/// How long requests or events may go on joining one commit.
pub(super) const LONGEST_BATCH: Duration = Duration::from_millis(50);

/// A request to a batched action.
pub(crate) struct Member<'a> {
    pub(crate) action: &'a Registered,
    pub(crate) request: &'a Request,
    pub(crate) span: &'a Span,
}

/// Commits some of the first `members` together, or none, and gives their answers.
pub(crate) async fn commit_some(host: &Host, mut members: &[Member<'_>]) -> Vec<Payload> {
    while members.len() > 1 {
        match commit(host, members).await {
            Ok(answers) => return answers,
            Err(sound) => members = &members[..sound],
        }
    }
    Vec::new()
}

/// If nothing is committed, gives how many members came before the one that was in the way.
async fn commit(host: &Host, members: &[Member<'_>]) -> Result<Vec<Payload>, usize> {
    let store = host.opened_store().ok_or(0_usize)?;
    let mut transaction = store.begin().await.map_err(|_| 0_usize)?;
    let (started, mut answers, mut times) = (Instant::now(), Vec::new(), Vec::new());
    for (place, member) in members.iter().enumerate() {
        let began = Instant::now();
        if place > 0 && began - started >= LONGEST_BATCH {
            break;
        }
        let invocation = Invocation::new(host.clone(), member.request.clone());
        invocation.lend_in_use(transaction).await;
        let stage = async {
            let answer = member.action.try_handler(&invocation).await?;
            // The store does not yet show the members before it.
            if answer.failure().is_some() || (place > 0 && invocation.has_read_store()) {
                return None;
            }
            let mut transaction = invocation.stage().await.ok()?;
            let turn = host.stored_answers().join_line(member.request);
            let is_new = turn.store_answer(&mut transaction, &answer).await.ok()?;
            is_new.then_some((transaction, answer))
        };
        let Some((staged, answer)) = stage.instrument(member.span.clone()).await else {
            invocation.abandon();
            return Err(place);
        };
        transaction = staged;
        answers.push(answer);
        times.push(began.elapsed());
    }
    transaction.commit().await.map_err(|_| 0_usize)?;
    for (member, time) in members.iter().zip(times) {
        member.action.record(time);
    }
    Ok(answers)
}
