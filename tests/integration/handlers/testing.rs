//! A handler's test, and state for the handlers of events.

use std::sync::Arc;

use amorphos::{Context, ErrorKind, Event, Failure, Feed, Protocol, Service, guard, testing};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{code, shop};
use crate::support::wait::until;

async fn who(cx: Context, (): ()) -> Result<Value, Failure> {
    Ok(json!({"host": cx.sender().host(), "local": cx.is_local()}))
}

#[tokio::test]
async fn one_line_calls_a_handler_as_a_named_sender() {
    let private = Service::new("office")
        .guard(guard::local_only())
        .action("who", who);
    let protocol = shop(Service::new("desk").durable_action("who", who)).service(private);
    let host = testing::host([protocol]).await.unwrap();
    let as_ada = |to| host.call_as::<_, Value>("ada.example", to, &());

    let answer = as_ada("test.example/shop/desk/who").await.unwrap();
    assert_eq!(answer, json!({"host": "ada.example", "local": false}));
    assert_eq!(
        code(as_ada("test.example/shop/office/who").await),
        "forbidden"
    );
    let elsewhere = as_ada("b.example/shop/desk/who").await.unwrap_err();
    assert_eq!(elsewhere.kind(), ErrorKind::Invalid);
    assert!(host.peers().is_empty());
}

#[tokio::test]
async fn a_handler_of_events_has_state() {
    type Seen = Arc<Mutex<Vec<Value>>>;
    async fn note(cx: Context<Seen>, event: Event<Value>) -> Result<(), Failure> {
        cx.state().lock().extend(event.payload);
        Ok(())
    }
    let seen = Seen::default();
    let blog = Protocol::new("blog", "1.0.0")
        .feed(Feed::new("posts"))
        .on_event_with_state("posts", seen.clone(), note);
    let host = testing::host([blog]).await.unwrap();
    host.publish("posts", "", &json!({"n": 1})).await.unwrap();
    host.follow("test.example/blog/posts")
        .from_start()
        .await
        .unwrap();
    until("it is handled", async || !seen.lock().is_empty()).await;
    assert_eq!(*seen.lock(), [json!({"n": 1})]);
}
