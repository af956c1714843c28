//! An answer with no end arrives item by item, and stops when its reader does.

use amorphos::Payload;
use futures_util::{StreamExt, TryStreamExt};

use super::hosts::{A, B, Hosts, eventually};
use crate::outcome::Outcome;

pub(super) async fn show(hosts: &mut Hosts) -> Outcome {
    let (a, b) = (hosts.host(A), hosts.host(B));
    hosts.step("An answer can be a stream")?;
    hosts.tell(format!("{A} asks {B} to count for ever, and reads three"))?;
    let numbers = a.stream(format!("{B}/demo/counter/count"), &()).await?;
    let first = numbers.take(3).map_ok(|item: Payload| item.to_string());
    let first = first.try_collect::<Vec<_>>().await?.join(" ");
    hosts.check(
        first == r#"{"n":1} {"n":2} {"n":3}"#,
        format!("they come in order: {first}"),
    )?;
    eventually("the stream is closed", async || {
        (b.stream_stats().served == 0).then_some(())
    })
    .await?;
    hosts.tell(format!(
        "{A} has dropped the stream, so {B} has stopped counting"
    ))
}
