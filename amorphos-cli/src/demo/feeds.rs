//! One event reaches every host that follows, even one that comes late.

use amorphos::Payload;
use amorphos::feeds::Reader;
use serde_json::json;

use super::hosts::{A, B, C, Hosts, PATIENCE};
use crate::outcome::Outcome;

/// The next events, each as its number and its payload.
async fn next(reader: &mut Reader, count: usize) -> Outcome<String> {
    let mut events = Vec::new();
    for _ in 0..count {
        let event = tokio::time::timeout(PATIENCE, reader.next::<Payload>()).await??;
        let payload = event.payload.as_ref().map_or("erased", Payload::as_str);
        events.push(format!("{} {payload}", event.number));
    }
    Ok(events.join(", "))
}

pub(super) async fn show(hosts: &mut Hosts) -> Outcome {
    let (b, feed) = (hosts.host(B), format!("{B}/blog/posts"));
    hosts.step("A feed is published once, for whoever follows it")?;
    let mut early = hosts.host(A).follow(&feed).reader().await?;
    for text in ["hello", "oops"] {
        b.publish("blog/posts", "", &json!({"text": text})).await?;
    }
    hosts.tell(format!("{A} follows {feed}, and {B} publishes twice"))?;
    let events = next(&mut early, 2).await?;
    hosts.check(
        events == r#"1 {"text":"hello"}, 2 {"text":"oops"}"#,
        format!("{A} gets both, in order: {events}"),
    )?;

    b.feeds().erase("blog/posts", "", 2).await?;
    hosts.tell(format!(
        "{B} erases the second, and only then does {C} follow"
    ))?;
    let mut late = hosts.host(C).follow(&feed).from_start().reader().await?;
    let events = next(&mut late, 2).await?;
    hosts.check(
        events == r#"1 {"text":"hello"}, 2 erased"#,
        format!("{C} gets the history, with no silent gap: {events}"),
    )
}
