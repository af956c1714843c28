//! What other hosts see.

use amorphos::{Error, HostList};
use amorphos_bridge::Bridge;
use amorphos_exon::service::{
    ADD_ITEM, AUTHENTICATE, DELETE_ITEM, GET_ITEM, ItemId, Login, NewItem,
};

use super::*;
use crate::support::bridge::{FRONT, HOME, OTHER, in_every_setup};
use crate::support::schemas::{assert_fits, fits};

in_every_setup!(a_session_works_only_for_the_host_that_opened_it);

fn open() -> Settings {
    Settings::default().allow(HostList::all())
}

fn code(error: Error) -> String {
    error
        .failure()
        .unwrap_or_else(|| panic!("{error}"))
        .code()
        .into()
}

async fn a_session_works_only_for_the_host_that_opened_it(setup: Setup) {
    let rig = rig(setup, open()).await;
    let (own, other, at) = (
        rig.host(FRONT),
        rig.caller(OTHER).await,
        rig.host(rig.service()).name(),
    );
    let login = own
        .call(AUTHENTICATE.at(at), &Login::new("ada", "correct horse"))
        .await;
    let token = login.unwrap().session.unwrap();
    let (new, first) = (
        NewItem::new("Engine", "").session(&token),
        ItemId::new(1).session(&token),
    );

    assert_eq!(
        code(other.call(ADD_ITEM.at(at), &new).await.unwrap_err()),
        "invalid-session"
    );
    assert_eq!(own.call(ADD_ITEM.at(at), &new).await.unwrap().id(), Some(1));
    assert_eq!(
        json!(other.call(DELETE_ITEM.at(at), &first).await.unwrap()),
        not_logged_in("1")
    );
    assert_eq!(
        own.call(DELETE_ITEM.at(at), &first).await.unwrap().id(),
        Some(1)
    );
}

#[tokio::test]
async fn a_host_that_is_not_allowed_is_refused() {
    let mut rig = Rig::start(Setup::Home, Settings::default()).await;
    let home = rig.host(HOME).name().clone();
    let other = rig.add(OTHER, Settings::default().home(home.clone())).await;
    assert_eq!(
        code(
            other
                .host
                .call(GET_ITEM.at(&home), &ItemId::new(1))
                .await
                .unwrap_err()
        ),
        "forbidden"
    );
    let c = &mut LineClient::connect(other.listeners.addresses()[0]).await;
    assert_eq!(ask(c, "id 1").await, unavailable());
}

#[tokio::test]
async fn text_that_exon_cannot_carry_is_refused() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let host = rig.host(FRONT);
    for text in [
        "a\ndel 1",
        "a\rb",
        "a\0b",
        r#"a"::comments="b"#,
        r#"a"::x="#,
        &"x".repeat(64 << 10),
    ] {
        let refused = host
            .call(ADD_ITEM.at(host.name()), &NewItem::new("Engine", text))
            .await;
        assert_eq!(code(refused.unwrap_err()), "invalid-payload");
    }
    assert_eq!(ask(&mut rig.client().await, "id 1").await, not_found());
}

#[tokio::test]
async fn items_can_be_sent_durably_but_passwords_cannot() {
    let rig = Rig::start(Setup::Engine, open()).await;
    let (front, other) = (rig.host(FRONT), rig.caller(OTHER).await);
    for host in [front, &other] {
        let refused = host
            .send(AUTHENTICATE.at(front.name()), &Login::new("ada", "hunter2"))
            .await;
        let reason = refused.unwrap_err().to_string();
        assert!(
            reason.contains("never stored") && !reason.contains("hunter2"),
            "{reason}"
        );
    }
    let receipt = other
        .send(ADD_ITEM.at(front.name()), &NewItem::new("Engine", ""))
        .await
        .unwrap();
    assert_eq!(
        other.outbox().answer::<Value>(receipt.id()).await.unwrap(),
        registered(1)
    );
}

#[tokio::test]
async fn a_login_outlasts_its_session_but_not_its_account() {
    let mut limits = amorphos_bridge::Limits::default();
    limits.sessions_per_user = 1;
    let rig = rig(Setup::Engine, Settings::default().limits(limits)).await;
    let (first, second) = (&mut rig.client().await, &mut rig.client().await);
    ask(first, LOGIN).await;
    ask(second, LOGIN).await;
    assert_eq!(ask(first, &add("Engine", "")).await, registered(1));
    assert_eq!(ask(first, "id 1").await["data"]["author"], "ada");

    let store = rig.host(FRONT).store().await.unwrap();
    assert!(
        Settings::default()
            .accounts()
            .remove(&store, "ada")
            .await
            .unwrap()
    );
    assert_eq!(ask(first, "del 1").await, not_logged_in("1"));
    assert_eq!(ask(second, &add("Lamp", "")).await, not_logged_in(()));
    assert_eq!(ask(second, "id 2").await, not_found());
}

#[tokio::test]
async fn traffic_matches_the_schema() {
    let rig = rig(Setup::Engine, Settings::default()).await;
    let call = async |action: &str, request: Value| {
        assert_fits("exon", action, &request);
        let answer = rig
            .host(FRONT)
            .call(format!("{FRONT}/exon/items/{action}"), &request);
        let answer: Value = answer.await.unwrap();
        assert_fits("exon", "document", &answer);
        answer
    };
    let login = call("authenticate", json!(Login::new("ada", "correct horse"))).await;
    let token = login["session"].as_str().unwrap();
    for _ in 0..2 {
        call("add-item", json!(NewItem::new("Engine", "").session(token))).await;
    }
    for _ in 0..2 {
        call(
            "add-comment",
            json!(amorphos_exon::service::NewComment::new(1, "Loud.")),
        )
        .await;
        call("get-item", json!({"id": "1"})).await;
        call("delete-item", json!(ItemId::new(1).session(token))).await;
    }
    assert!(!fits("exon", "add-item", &json!(NewItem::new("a\nb", ""))));
    assert!(!fits(
        "exon",
        "document",
        &json!({"status": "success", "message": "", "info": "1"})
    ));
}

#[tokio::test]
async fn a_login_that_is_printed_shows_no_token() {
    let rig = rig(Setup::Engine, open()).await;
    let (host, login) = (rig.host(FRONT), Login::new("ada", "correct horse"));
    let document = host
        .call(AUTHENTICATE.at(host.name()), &login)
        .await
        .unwrap();
    let shown = format!("{document:?}");
    assert!(
        shown.contains("ada") && !shown.contains(&document.session.unwrap()),
        "{shown}"
    );
}

#[tokio::test]
async fn a_deletion_without_a_login_stores_nothing() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    assert_eq!(
        ask(&mut rig.client().await, "del 1").await,
        not_logged_in("1")
    );
    assert_eq!(rig.stored_answers(FRONT).await, 0);
}
