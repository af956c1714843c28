//! Durable actions: one run per sending host and id, and the stored answer for every repeat.

use std::sync::Arc;

use amorphos_core::{Failure, Payload};

use super::invocation::{Handler, Invocation};

pub(super) async fn run_once(
    invocation: &Arc<Invocation>,
    handler: &Handler,
) -> Result<Payload, Failure> {
    let turn = invocation
        .host
        .stored_answers()
        .join_line(&invocation.request);
    let _alone = turn.wait().await;
    if let Some(answer) = turn.stored_answer().await? {
        return Ok(answer);
    }
    let outcome = invocation.call_handler(handler).await;
    let answer = match &outcome {
        // As when it passes on the raw answer of another.
        Ok(payload)
            if payload
                .failure()
                .is_some_and(|failure| failure.is_retryable()) =>
        {
            invocation.abandon();
            return outcome;
        }
        Ok(payload) => payload.clone(),
        Err(failure) if failure.is_retryable() => return outcome,
        Err(failure) => {
            invocation.abandon();
            failure.to_payload()
        }
    };
    let mut transaction = invocation.take_transaction().await?;
    if !turn.store_answer(&mut transaction, &answer).await? {
        // Another replica finished first. Its run stands, and ours is undone.
        drop(transaction);
        invocation.abandon();
        return turn.stored_answer().await?.ok_or_else(Failure::internal);
    }
    invocation.commit(transaction).await?;
    outcome
}
