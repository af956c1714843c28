//! A message waits for a host that is down.

use amorphos::Payload;
use amorphos::outbox::Filter;
use amorphos_example::{POST_EXAMPLE, Post};

use super::hosts::{A, C, Hosts, PATIENCE, copies, eventually};
use crate::outcome::Outcome;

pub(super) async fn show(hosts: &mut Hosts) -> Outcome {
    let (a, text) = (hosts.host(A), "while you were out");
    hosts.step("A message waits for a host that is down")?;
    hosts.stop(C).await;
    hosts.tell(format!("{C} stops, and {A} sends it {text:?}"))?;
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
    hosts.check(
        !entry.dead,
        format!("the attempt fails, and the message stays in {A}'s outbox, on disk"),
    )?;

    hosts.start(C).await?;
    hosts.tell(format!("{C} starts again"))?;
    let answer = tokio::time::timeout(PATIENCE, outbox.answer::<Payload>(receipt.id())).await??;
    let once = copies(&hosts.host(C), text).await? == 1;
    hosts.check(
        once,
        format!("the text arrives exactly once, and {A} gets {answer}"),
    )
}
