//! A message waits for a host that is down.

use amorphos::Payload;
use amorphos::outbox::Filter;
use amorphos_example::{POST_EXAMPLE, Post};

use super::stage::{A, C, PATIENCE, Stage, copies, eventually};
use crate::Outcome;

pub(super) async fn play(stage: &mut Stage) -> Outcome {
    let (a, text) = (stage.host(A), "while you were out");
    stage.scene("A message waits for a host that is down")?;
    stage.stop(C).await;
    stage.tell(format!("{C} stops, and {A} sends it {text:?}"))?;
    let receipt = a
        .send(POST_EXAMPLE.at(&C.parse()?), &Post::new(text))
        .await?;
    let (outbox, this) = (a.outbox(), Filter::all().id(receipt.id()));
    let tried = async || {
        outbox
            .list(&this, 1)
            .await
            .ok()?
            .pop()
            .filter(|entry| entry.last_error.is_some())
    };
    let entry = eventually("an attempt has failed", tried).await?;
    stage.check(
        !entry.dead,
        format!("the attempt fails, and the message stays in {A}'s outbox, on disk"),
    )?;

    stage.start(C).await?;
    stage.tell(format!("{C} starts again"))?;
    let answer = tokio::time::timeout(PATIENCE, outbox.answer::<Payload>(receipt.id())).await??;
    let once = copies(&stage.host(C), text).await? == 1;
    stage.check(
        once,
        format!("the text arrives exactly once, and {A} gets {answer}"),
    )
}
