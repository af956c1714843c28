//! Middleware that asks the database who is calling, and a handler that keeps to its caller's deadline.

use std::time::Duration;

use amorphos::middleware::Next;
use amorphos::store::{Schema, sql};
use amorphos::testing::Network;
use amorphos::{Context, Failure, Payload, Protocol, Service};
use serde_json::{Value, json};

const SHELF_TIME: Duration = Duration::from_millis(100);
const TABLES: Schema = Schema::new(
    "library",
    &["CREATE TABLE members (host TEXT, name TEXT);
       INSERT INTO members VALUES ('a.example', 'Ada')"],
);

#[derive(Clone)]
struct Member(String);

/// Refuses strangers, and tells the handler the member's name.
async fn members_only(cx: Context, next: Next) -> Result<Payload, Failure> {
    let query = sql("SELECT name FROM members WHERE host = $1").bind(cx.sender().host().as_str());
    let Some(row) = cx.store()?.fetch_optional(query).await? else {
        return Err(Failure::forbidden("only members may search"));
    };
    cx.insert(Member(row.get(0)?));
    next.run().await
}

/// Says how long the caller would wait, and how the request ended.
async fn report(cx: Context, next: Next) -> Result<Payload, Failure> {
    let (sender, deadline) = (cx.sender().host(), cx.deadline().unwrap_or_default());
    let outcome = next.run().await;
    let code = outcome.as_ref().map_or_else(Failure::code, |_| "ok");
    println!("b.example: {sender} allowed {deadline:.1?}: {code}");
    outcome
}

/// Searches ten shelves, or as many as there is time for.
async fn search(cx: Context, (): ()) -> Result<Value, Failure> {
    let Member(name) = cx.get().ok_or_else(Failure::internal)?;
    let mut shelves = 0;
    while shelves < 10 && cx.deadline().is_none_or(|left| left > 4 * SHELF_TIME) {
        tokio::select! {
            () = tokio::time::sleep(SHELF_TIME) => shelves += 1,
            () = cx.cancelled() => return Err(Failure::unavailable("the caller has gone")),
        }
    }
    Ok(json!({"for": name, "shelves": shelves}))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let desk = Service::new("desk")
        .middleware(members_only)
        .action("search", search);
    let library = Protocol::new("library", "1.0.0")
        .schema(TABLES)
        .middleware(report)
        .service(desk);
    let network = Network::new();
    network.start("b.example", [library]).await?;
    let member = network.start("a.example", []).await?;
    let stranger = network.start("c.example", []).await?;

    let to = "b.example/library/desk/search";
    let found: Value = member.call(to, &()).await?;
    println!("a.example: with the usual 10 s, {found}");
    let found: Value = member.call(to, &()).timeout(Duration::from_secs(1)).await?;
    println!("a.example: with 1 s, {found}");
    if let Err(error) = stranger.call::<_, Value>(to, &()).await {
        println!("c.example: {error}");
    }
    Ok(())
}
