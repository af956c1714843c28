//! A peer that behaves as the first implementation of Amorphos does.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use amorphos::{ErrorKind, Host, Limits};
use axum::http::Request;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{OnceCell, oneshot};
use tokio::time::sleep;

use super::server::{Connection, info, serve};
use super::{PATIENT, assert_explains};
use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, Seen, now};
use crate::support::wait::until;

const NAME: &str = "first.example";

struct FirstHost {
    /// Only its client side is used.
    client: Mock,
    ours: OnceLock<Host>,
    token: OnceCell<String>,
    /// Who waits for a grant, by its state, or for an answer, by its request's id.
    waiting: Mutex<HashMap<String, oneshot::Sender<Value>>>,
    /// It does not recognise duplicates.
    handled: Mutex<Vec<Value>>,
}

impl FirstHost {
    async fn start(limits: Limits) -> (Federation, Arc<Self>, Host) {
        let hosts = Federation::new(Over::Any);
        let mut client = Mock::start(&hosts, "unused.example").await;
        client.name = NAME.into();
        let (ours, token, waiting, handled) = Default::default();
        let first = Arc::new(Self {
            client,
            ours,
            token,
            waiting,
            handled,
        });
        let server = first.clone();
        serve(&hosts, NAME, move |connection| {
            server.clone().converse(connection)
        })
        .await;
        let config = hosts.config("b.example").limits(limits);
        let ours = hosts.start_with(config, [Lab::new().protocol()]).await;
        first.ours.set(ours.clone()).unwrap();
        (hosts, first, ours)
    }

    async fn converse(self: Arc<Self>, mut connection: Connection) {
        while let Some(request) = connection.request().await {
            let (status, body) = self.respond(&request).await;
            connection.reply(status, "", &body).await;
        }
    }

    async fn respond(&self, request: &Seen) -> (u16, String) {
        match request.path.as_str() {
            "/.well-known/amorphos" if request.headers["accept"] == "application/json" => {
                return (406, String::new());
            }
            "/.well-known/amorphos" => {
                let paths = json!({"request-path": "/request", "grant-path": "/grant", "packet-path": "/packet"});
                return (200, info("https-token", "0.1.0", paths));
            }
            "/request" => {
                let grant = json!({"host": NAME, "token": "t", "expires": now() + 3600, "state": request.json()["state"]});
                self.post("grant-path", None, grant).await;
            }
            "/grant" => self.wake(&request.json()["state"], &request.json()["token"]),
            "/packet" => {
                self.handle(request.json()["packet"]["messages"].as_array().unwrap())
                    .await
            }
            _ => return (404, String::new()),
        }
        (204, String::new())
    }

    /// It handles a whole packet before it replies.
    async fn handle(&self, messages: &[Value]) {
        let mut answers = Vec::new();
        for message in messages {
            if !message["reply-to"].is_null() {
                self.wake(&message["reply-to"], &message["payload"]);
                continue;
            }
            self.handled.lock().push(message["payload"].clone());
            let payload = match message["action"].as_str().unwrap() {
                "ask-back" => self.call("echo", message["payload"].clone()).await,
                "fetch" => json!({"status": "not-found", "body": {}}),
                "create" => {
                    sleep(Duration::from_millis(40)).await;
                    json!({"status": "ok", "body": {}})
                }
                // For longer than the outbox waits for an answer.
                "ponder" => {
                    sleep(Duration::from_secs(14)).await;
                    json!({"status": "ok", "body": {}})
                }
                _ => continue,
            };
            answers.push(self.client.answer(message, payload));
        }
        if !answers.is_empty() {
            self.send(&answers).await;
        }
    }

    fn expect(&self, key: &str) -> oneshot::Receiver<Value> {
        let (sender, receiver) = oneshot::channel();
        self.waiting.lock().insert(key.to_owned(), sender);
        receiver
    }

    fn wake(&self, key: &Value, value: &Value) {
        if let Some(waiter) = self.waiting.lock().remove(key.as_str().unwrap()) {
            _ = waiter.send(value.clone());
        }
    }

    /// Posts to one of the paths in our information, which it can read only if it is complete.
    async fn post(&self, parameter: &str, token: Option<&str>, body: Value) {
        let ours = self.ours.get().unwrap();
        let fetch = Request::get("/.well-known/amorphos");
        let info = self.client.exchange(ours, fetch, ()).await.json();
        let entries = ["connection-protocols", "service-protocols"];
        let mut entries = entries
            .iter()
            .flat_map(|kind| info[kind].as_array().unwrap());
        assert!(entries.clone().all(|entry| entry["parameters"].is_object()));
        let is_its = |entry: &&Value| entry["name"] == "https-token" && entry["version"] == "0.1.0";
        let path = entries.find(is_its).unwrap()["parameters"][parameter].as_str();
        let reply = self.client.post(ours, path.unwrap(), token, body).await;
        assert_eq!(reply.status, 204, "{}", reply.body);
    }

    async fn send(&self, messages: &[Value]) {
        let log_in = async || {
            let granted = self.expect("state");
            self.post(
                "request-path",
                None,
                json!({"host": NAME, "state": "state"}),
            )
            .await;
            granted.await.unwrap().as_str().unwrap().to_owned()
        };
        let token = self.token.get_or_init(log_in).await;
        self.post(
            "packet-path",
            Some(token),
            json!({"packet": {"messages": messages}}),
        )
        .await;
    }

    async fn call(&self, action: &str, payload: Value) -> Value {
        let (id, ours) = (fastrand::u64(..).to_string(), self.ours.get().unwrap());
        let answer = self.expect(&id);
        self.send(&[self.client.request(ours, &id, action, payload)])
            .await;
        let answer = tokio::time::timeout(PATIENT, answer).await;
        answer.unwrap().unwrap()
    }
}

fn action(name: &str) -> String {
    format!("{NAME}/yayaka/repository/{name}")
}

#[tokio::test]
async fn calls_work_both_ways_and_its_failures_are_passed_on_as_they_are() {
    let (_hosts, first, ours) = FirstHost::start(Limits::default()).await;
    let answer: Value = ours.call(action("fetch"), &()).await.unwrap();
    assert_eq!(answer, json!({"status": "not-found", "body": {}}));
    assert_eq!(first.call("who", json!({})).await["host"], NAME);
    let released = "0.0.0".parse().unwrap();
    assert!(ours.info().connection("https-token", &released).is_some());
}

#[tokio::test]
async fn the_advice_for_a_timeout_says_that_an_unknown_action_may_get_no_answer() {
    let (_hosts, _first, ours) = FirstHost::start(Limits::default()).await;
    ours.call::<_, Value>(action("fetch"), &()).await.unwrap();
    let call = ours.call::<_, Value>(action("unheard-of"), &());
    let error = call.timeout(Duration::from_secs(3)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_explains(&error, "", "unknown");
}

#[tokio::test]
async fn our_answers_pass_our_own_open_posts() {
    let (_hosts, first, ours) = FirstHost::start(Limits::default()).await;
    ours.call::<_, Value>(action("fetch"), &()).await.unwrap();
    // They are large, so they fill every post that they may.
    let calls = (0..12).map(async |n| {
        let payload = json!({"n": n, "text": "x".repeat(400_000)});
        let call = ours.call::<_, Value>(action("ask-back"), &payload);
        assert!(call.timeout(PATIENT).await.unwrap() == payload);
    });
    join_all(calls).await;
    assert_eq!(first.handled.lock().len(), 1 + 12);
}

#[tokio::test]
async fn a_send_is_not_repeated_while_its_post_is_open() {
    let (_hosts, first, ours) = FirstHost::start(Limits::default()).await;
    ours.call::<_, Value>(action("fetch"), &()).await.unwrap();
    let receipt = ours.send(action("ponder"), &()).await.unwrap();
    ours.outbox().answer::<Value>(receipt.id()).await.unwrap();
    assert_eq!(first.handled.lock().len(), 2);
}

#[tokio::test]
async fn a_backlog_takes_effect_once_though_it_recognises_no_duplicate() {
    const SENDS: usize = 900;
    let mut limits = Limits::default();
    limits.write_timeout = Duration::from_secs(8);
    let (_hosts, first, ours) = FirstHost::start(limits).await;
    let sends = (0..SENDS).map(|n| ours.send(action("create"), &json!({"n": n})));
    ours.outbox().send_all(sends).await.unwrap();
    until("all are answered", async || {
        assert!(first.handled.lock().len() <= SENDS);
        ours.stats().sends_answered == SENDS as u64
    })
    .await;
    assert_eq!(first.handled.lock().len(), SENDS);
}
