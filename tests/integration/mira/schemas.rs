//! Real traffic against `spec/schemas/mira.json`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::chat::Chat;
use super::tap::Tapped;
use super::{A, B, PASSWORD, call, flushed, hosts, session, settings};
use crate::support::bridge::Setup;
use crate::support::schemas;

fn schema() -> Value {
    serde_json::from_str(include_str!("../../../spec/schemas/mira.json")).unwrap()
}

fn fits(action: &str, side: &str, payload: &Value) -> bool {
    let definition = format!("{}.{side}", action.replace('/', "."));
    schemas::fits("mira", &definition, payload)
}

#[tokio::test]
async fn every_action_s_request_and_answer_fit() {
    let rig = hosts(Setup::Engine, &[A, B], Tapped::new(settings())).await;
    let (a, b) = (rig.host(A), rig.host(B));
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, B, "bob").await;
    ada.say("NG g").await;
    let g = "g@a.example";
    bob.say(&format!(
        "JG {g}\nM {g} hi\nLM {g}\nLU {g}\nUT Files {g} LIST\nPM ada@{A} hi\nPG {g}"
    ))
    .await;
    flushed(b).await;
    ada.say("Q U * N=ada\nQ G * N=g").await;

    // One payload has the fields of every action, so that each can be asked for its answer.
    let mut request = json!({
        "session": session(a, A, "ada").await, "username": "eve", "email": "e@mail.example",
        "password": PASSWORD, "first-name": "Eve", "group": "h@a.example", "user": "bob@b.example",
        "to": "ada", "text": "hi", "utility": "Files", "arguments": ["LIST"], "after": 0,
        "ticket": 7, "sessions": [],
        "event": {"private-message": {"from": "bob@b.example", "to": "ada@a.example", "text": "hi", "time": 1}},
    });
    // Otherwise B hears of a join that its engine never asked for, and undoes it.
    flushed(a).await;
    let lost = &rig.node(B).settings.lost;
    *lost.lock() = "federation/deliver";
    let mut answered = BTreeSet::new();
    for action in "users/register users/log-in groups/create groups/configure groups/invite \
        groups/join federation/join groups/list groups/list-members groups/find messages/post \
        messages/tell utilities/list utilities/run federation/post federation/list-members \
        federation/list-utilities federation/run-utility federation/deliver federation/part \
        groups/part events/fetch events/acknowledge clients/wake federation/describe-user \
        federation/presence users/find users/log-out"
        .split(' ')
    {
        match action {
            "federation/deliver" => *lost.lock() = "",
            "federation/describe-user" => request["username"] = json!("ada@a.example"),
            "federation/presence" => request["group"] = json!("g@b.example"),
            "users/find" => request = json!({"session": request["session"]}),
            _ => {}
        }
        let from = if action.starts_with("federation") {
            b
        } else {
            a
        };
        let answer = call(from, A, action, request.clone()).await.unwrap();
        assert!(fits(action, "answer", &answer), "{action}: {answer}");
        answered.insert(format!("{}.answer", action.replace('/', ".")));
    }
    let schema = schema();
    let defined = schema["$defs"].as_object().unwrap().keys().cloned();
    assert_eq!(
        answered,
        defined.filter(|name| name.ends_with(".answer")).collect()
    );
    let seen = rig.node(A).settings.seen.lock().clone();
    for (action, request) in seen.iter().filter(|(action, _)| action != "upkeep/sweep") {
        assert!(fits(action, "request", request), "{action}: {request}");
    }
}

#[test]
fn what_the_service_refuses_does_not_fit() {
    let post = |group, text| json!({"user": "ada@a.example", "group": group, "text": text});
    assert!(fits(
        "federation/post",
        "request",
        &post("g@b.example", "hi")
    ));
    for wrong in [
        post("g", "hi"),
        post("a,b@b.example", "hi"),
        post("g@b.example", "a\nb"),
    ] {
        assert!(!fits("federation/post", "request", &wrong), "{wrong}");
    }
}
