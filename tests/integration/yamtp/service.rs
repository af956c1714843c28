//! What other hosts see, and pages of one's own.

use amorphos::{Failure, HostList};
use amorphos_bridge::Bridge;
use amorphos_yamtp::service::{POST, PUT, Request};
use amorphos_yamtp::{Method, Outcome, Page, PageCall};

use super::*;
use crate::support::bridge::{ANY_PORT, OTHER};
use crate::support::federation::name;
use crate::support::schemas::{assert_fits, fits};

#[tokio::test]
async fn a_page_of_ones_own_sees_its_caller_and_chooses_its_status() {
    let describe = async |call: PageCall| {
        Ok(Outcome::pass(json!([
            call.user(),
            call.mime(),
            call.context().sender().host(),
            call.message()
        ])))
    };
    let refuse = async |call: PageCall| Err(Failure::new(call.parse::<String>()?, "as asked"));
    let page = Page::new()
        .on(Method::Put, describe)
        .on(Method::Get, refuse);
    let rig = rig(
        Setup::Home,
        Settings::default().page("/own/page.yamtp", page),
    )
    .await;
    let c = &mut rig.tls_client().await;
    let described = ask(c, "/own/page.yamtp", as_ada("PUT", json!("x"))).await;
    assert_eq!(described.data(), &json!(["ada", "text/plain", FRONT, "x"]));
    assert_eq!(
        ask(c, "/own/page.yamtp", envelope("PUT", "x"))
            .await
            .status(),
        401
    );
    for (code, status) in [
        ("forbidden", 403),
        ("overloaded", 429),
        ("internal", 500),
        ("sold-out", 400),
    ] {
        let refused = ask(c, "/own/page.yamtp", envelope("GET", code)).await;
        assert_eq!(
            (refused.status(), &refused.content["message"]["reason"]),
            (status, &json!("as asked"))
        );
    }
}

#[tokio::test]
async fn other_hosts_get_failures_with_codes() {
    let rig = Rig::start(Setup::Upstream, Settings::default().allow(HostList::all())).await;
    let (other, at) = (rig.caller(OTHER).await, name(FRONT));
    assert_eq!(
        other
            .call(POST.at(&at), &Request::new(ECHO, "hi"))
            .await
            .unwrap()
            .data,
        "hi"
    );
    let cases = [
        (POST, Request::new("/none.yamtp", "hi"), "not-found"),
        (POST, Request::new(RECORDS, "hi"), "method-not-allowed"),
        (PUT, Request::new(RECORDS, "hi"), "unauthorized"),
        (POST, Request::new(ECHO, ""), "invalid-payload"),
        (
            POST,
            Request::new(ECHO, json!({"n": 1})).mime("text/plain"),
            "invalid-payload",
        ),
        (
            POST,
            Request::new("/echo.yamtp YAMTP/0.0.03\r\nHost: x", "hi"),
            "invalid-payload",
        ),
    ];
    for (action, request, code) in cases {
        let error = other.call(action.at(&at), &request).await.unwrap_err();
        assert_eq!(
            error.failure().map(Failure::code),
            Some(code),
            "{request:?}"
        );
    }
}

#[tokio::test]
async fn passwords_reach_neither_the_outbox_nor_a_stored_answer() {
    let keep = Page::new().on(Method::Put, async |call: PageCall| {
        Ok(Outcome::pass(call.message().clone()))
    });
    let rig = rig(Setup::Engine, Settings::default().page("/keep.yamtp", keep)).await;
    let (front, other) = (rig.host(FRONT), rig.caller(OTHER).await);
    let older = json!({"authentication": {"username": "ada", "password": "correct horse"}, "n": 1});
    for request in [
        Request::new(ECHO, "hi").credentials("ada", "correct horse"),
        Request::new(ECHO, older.clone()),
    ] {
        for host in [front, &other] {
            let refused = host.send(PUT.at(front.name()), &request).await.unwrap_err();
            assert!(refused.to_string().contains("never stored"), "{refused}");
        }
    }
    ask(
        &mut rig.tls_client().await,
        "/keep.yamtp",
        as_ada("PUT", older),
    )
    .await;
    let store = front.store().await.unwrap();
    let stored = store
        .fetch_one(amorphos::store::sql("SELECT payload FROM amorphos_answers"))
        .await;
    assert_eq!(
        stored.unwrap().get::<String>(0).unwrap(),
        r#"{"passes":true,"data":{"n":1}}"#
    );
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_at_launch() {
    let cases = [
        (Settings::default().tls(false), "remove `tls = false`"),
        (
            Settings::default().upstream_tls(false),
            "remove `upstream-tls = false`",
        ),
        (
            Settings::default().page("own", Page::new()),
            "\"own\": a page starts with /",
        ),
        (
            Settings::default()
                .page("/own", Page::new())
                .upstream(name("x.invalid:1")),
            "need the built-in engine",
        ),
        (
            Settings::default().listen(ANY_PORT),
            "the host has no certificate",
        ),
    ];
    for (settings, expected) in cases {
        let (protocol, launcher) = settings.prepare();
        let host = amorphos::testing::Network::new()
            .start(FRONT, [protocol])
            .await
            .unwrap();
        let error = launcher.launch(&host).await.err().unwrap().to_string();
        assert!(
            error.starts_with("[yamtp] ") && error.contains(expected),
            "{error}"
        );
    }
}

#[tokio::test]
async fn traffic_matches_the_schema() {
    let rig = rig(Setup::Engine, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    let record = json!({"key": "k", "value": [1]});
    for (action, page) in [
        ("post", ECHO),
        ("put", RECORDS),
        ("get", RECORDS),
        ("update", RECORDS),
        ("delete", RECORDS),
        ("get", RECORDS),
    ] {
        let request = json!(
            Request::new(page, record.clone())
                .mime("text/json")
                .credentials("ada", "correct horse")
        );
        let answer: Value = rig
            .host(FRONT)
            .call(format!("{FRONT}/yamtp/pages/{action}"), &request)
            .await
            .unwrap();
        assert_fits("yamtp", "request", &request);
        assert_fits("yamtp", "answer", &answer);
        let response = ask(c, page, envelope(&action.to_uppercase(), record.clone())).await;
        assert!(
            fits("yamtp", "native-response", &response.content),
            "{response:?}"
        );
    }
    assert!(fits(
        "yamtp",
        "native-response",
        &exchange(c, "?\r\n\r\n").await.content
    ));
    assert!(!fits("yamtp", "request", &json!(Request::new(ECHO, ""))));
    assert!(!fits(
        "yamtp",
        "answer",
        &json!({"passes": 1, "data": null})
    ));
}

#[tokio::test]
async fn post_is_durable_where_a_page_may_write_and_stores_no_password() {
    let page = Page::new().on(Method::Post, async |_| Ok(Outcome::pass(1)));
    let own = Settings::default().page("/own.yamtp", page);
    for (settings, durable) in [
        (Settings::default(), false),
        (Settings::default().durable_post(true), true),
        (own.clone(), true),
        (own.durable_post(false), false),
    ] {
        let rig = Rig::start(Setup::Engine, settings).await;
        let message = json!({"authentication": {"password": "correct horse"}, "n": 1});
        let echoed = ask(&mut rig.tls_client().await, ECHO, envelope("POST", message)).await;
        assert_eq!(echoed.data(), &json!({"n": 1}));
        let store = rig.host(FRONT).store().await.unwrap();
        let answers = amorphos::store::sql("SELECT payload FROM amorphos_answers");
        assert_eq!(
            store.fetch_all(answers).await.unwrap().len(),
            usize::from(durable)
        );
    }
}

#[tokio::test]
async fn a_write_that_is_refused_before_any_password_is_checked_stores_nothing() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    for method in ["PUT", "UPDATE", "DELETE"] {
        let anonymous = envelope(method, record("k", 1));
        let guess = as_user(anonymous.clone(), "nobody", "guess");
        for (page, request, status) in [
            (RECORDS, &anonymous, 401),
            (ECHO, &anonymous, 405),
            ("/none.yamtp", &anonymous, 404),
            ("/none.yamtp", &guess, 404),
        ] {
            assert_eq!(ask(c, page, request.clone()).await.status(), status);
        }
    }
    assert_eq!(rig.stored_answers(FRONT).await, 0);
}
