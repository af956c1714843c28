//! What one host may not do to another's users, groups and sessions.

use amorphos::{Host, HostList};
use amorphos_mira::Settings;
use amorphos_mira::service::LoggedIn;
use serde_json::{Value, json};

use super::chat::Chat;
use super::{A, B, C, call, flushed, hosts, refusal, session, settings};
use crate::support::bridge::{Rig, Setup};

/// ada of `A` and bob of `B` in `team@a.example`, and `C`, which both allow.
async fn scene() -> (Rig<Settings>, Chat, Chat, Host) {
    let rig = hosts(Setup::Engine, &[A, B], settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, B, "bob").await;
    ada.say("NG team").await;
    bob.join("team@a.example").await;
    ada.hears(&["NM bob@b.example team"]).await;
    flushed(rig.host(A)).await;
    let stranger = rig.caller(C).await;
    (rig, ada, bob, stranger)
}

/// A payload that every action for a user takes.
fn acting_as(user: &str) -> Value {
    json!({"user": user, "group": "team@a.example", "ticket": 99, "text": "hi", "utility": "Files", "arguments": ["LIST"]})
}

fn event(kind: &str, from: &str, to: &str) -> Value {
    let fields =
        json!({"from": from, "to": to, "text": "hi", "time": 1, "user": from, "group": to});
    json!({"event": {kind: fields}, "ticket": 1})
}

#[tokio::test]
async fn a_host_speaks_only_for_its_own_users() {
    let (rig, mut ada, mut bob, c) = scene().await;
    for user in ["bob@b.example", "ada@a.example", "ada"] {
        for action in "join part post list-members list-utilities run-utility".split(' ') {
            let action = format!("federation/{action}");
            assert_eq!(refusal(&c, A, &action, acting_as(user)).await, "forbidden");
        }
        let private = event("private-message", user, "ada@a.example");
        assert_eq!(
            refusal(&c, A, "federation/deliver", private).await,
            "forbidden"
        );
    }
    // Not even a group's host can put words in the mouth of the receiver's user.
    for (from, code) in [("bob@b.example", "forbidden"), ("bob", "invalid-payload")] {
        let forged = event("message", from, "team@a.example");
        assert_eq!(
            refusal(rig.host(A), B, "federation/deliver", forged).await,
            code
        );
    }
    ada.hears_nothing().await;
    bob.hears_nothing().await;
}

#[tokio::test]
async fn a_host_cannot_push_into_a_group_that_is_not_its_own() {
    let (_rig, mut ada, mut bob, c) = scene().await;
    for kind in ["message", "joined", "parted"] {
        for (to, group) in [(A, "team@a.example"), (A, "team"), (B, "team@a.example")] {
            let pushed = event(kind, "cy@c.example", group);
            assert_eq!(
                refusal(&c, to, "federation/deliver", pushed).await,
                "forbidden"
            );
        }
    }
    let notice = json!({"event": {"notice": "hi"}});
    assert_eq!(
        refusal(&c, B, "federation/deliver", notice).await,
        "invalid-payload"
    );
    // Nor can it enrol a user in its own, even with the ticket of another membership.
    for (kind, user) in [
        ("joined", "bob@b.example"),
        ("message", "cy@c.example"),
        ("parted", "bob@b.example"),
    ] {
        let pushed = event(kind, user, "team@c.example");
        call(&c, B, "federation/deliver", pushed).await.unwrap();
    }
    ada.hears_nothing().await;
    bob.check("LW", &["WL 1:team@a.example"]).await;
}

#[tokio::test]
async fn a_host_cannot_read_a_group_that_none_of_its_users_is_in() {
    let (_rig, _ada, _bob, c) = scene().await;
    let reads = ["post", "list-members", "list-utilities", "run-utility"];
    let cy = acting_as("cy@c.example");
    for is_member in [false, true, false] {
        let change = ["federation/part", "federation/join"][usize::from(is_member)];
        call(&c, A, change, cy.clone()).await.unwrap();
        for action in reads {
            let answer = call(&c, A, &format!("federation/{action}"), cy.clone()).await;
            let code = answer.as_ref().err().map(|failure| failure.code());
            assert_eq!(code, (!is_member).then_some("not-a-member"), "{action}");
        }
    }
    assert_eq!(refusal(&c, B, "federation/presence", cy).await, "forbidden");
    let ada = call(
        &c,
        A,
        "federation/describe-user",
        json!({"username": "ada@a.example"}),
    );
    let public = json!({"username": "ada@a.example", "groups": [], "first-name": "First", "last-name": "Last"});
    assert_eq!(ada.await.unwrap(), public);
}

#[tokio::test]
async fn a_session_is_only_for_the_host_that_opened_it() {
    let (rig, _ada, _bob, c) = scene().await;
    let (b, token) = (rig.host(B), session(rig.host(B), A, "ada").await);
    let request = json!({"session": token, "after": 0, "group": "team", "text": "hi"});
    let login: LoggedIn = serde_json::from_value(request.clone()).unwrap();
    assert!(!format!("{login:?}").contains(&login.session));
    for action in [
        "events/fetch",
        "events/acknowledge",
        "messages/post",
        "users/log-out",
    ] {
        assert_eq!(refusal(&c, A, action, request.clone()).await, "no-session");
        call(b, A, action, request.clone()).await.unwrap();
    }
    assert_eq!(refusal(b, A, "events/fetch", request).await, "no-session");
    let wake = json!({"sessions": ["any"]});
    assert_eq!(refusal(&c, A, "clients/wake", wake).await, "forbidden");
    assert_eq!(refusal(&c, A, "upkeep/sweep", json!({})).await, "forbidden");
}

#[tokio::test]
async fn only_the_owner_configures_and_invites() {
    let (rig, _ada, _bob, _c) = scene().await;
    Chat::new_user(&rig, A, "eve").await.join("team").await;
    for (host, user) in [(A, "eve"), (B, "bob")] {
        let session = session(rig.host(host), host, user).await;
        let request = json!({"session": session, "group": "team@a.example", "user": user});
        for action in ["groups/configure", "groups/invite"] {
            assert_eq!(
                refusal(rig.host(host), host, action, request.clone()).await,
                "forbidden"
            );
        }
    }
}

#[tokio::test]
async fn a_host_that_allows_nobody_says_so_both_ways() {
    let mut rig = hosts(Setup::Engine, &[A], settings().allow(HostList::none())).await;
    rig.add(B, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, B, "bob").await;
    ada.say("NG team").await;
    bob.say("NG team").await;
    ada.refused("JG team@b.example", "`allow`").await;
    bob.refused("JG team@a.example", "does not let").await;
    bob.refused("PM ada@a.example hi", "does not let").await;
    assert_eq!(
        refusal(rig.host(B), A, "users/log-in", json!({})).await,
        "forbidden"
    );
}
