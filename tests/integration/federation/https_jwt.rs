use std::collections::BTreeSet;

use amorphos::outbox::Filter;
use amorphos::{ErrorKind, Limits};
use axum::Json;
use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, mock_and_host};
use crate::support::wait::until;

#[tokio::test]
async fn each_refusal_has_its_status_and_a_reason() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let (token, empty) = (mock.log_in(&b).await, r#"{"messages":[]}"#);
    let post = async |token: Option<&str>, body: &str| mock.post(&b, "/connect", token, body).await;
    post(None, empty).await.assert_refused(401, "Authorization");
    post(Some("nonsense"), &" ".repeat(900_000))
        .await
        .assert_refused(401, "token");
    post(Some(&mock.assertion(&b)), empty)
        .await
        .assert_refused(401, "token");
    post(Some(&token), "[1, 2]")
        .await
        .assert_refused(400, "not a packet");
    post(
        Some(&token),
        &json!({"messages": vec![0; 1025]}).to_string(),
    )
    .await
    .assert_refused(413, "packet-messages of 1024");
    let padded = |size: usize| empty.to_owned() + &" ".repeat(size - empty.len());
    assert_eq!(post(Some(&token), &padded(1 << 20)).await.status, 204);
    post(Some(&token), &padded((1 << 20) + 1))
        .await
        .assert_refused(413, "packet-bytes of 1048576");
    mock.post(&b, "/authenticate", None, "{}")
        .await
        .assert_refused(400, "assertion");
    mock.post(&b, "/authenticate", None, " ".repeat(9000))
        .await
        .assert_refused(413, "8192");
    mock.post(
        &b,
        "/https-token/packet",
        Some(&token),
        json!({"packet": {"messages": []}}),
    )
    .await
    .assert_refused(401, "another connection protocol");
}

#[tokio::test]
async fn a_401_makes_the_sender_log_in_again_once() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let mut refusals = 1..2;
    mock.script(move |seen| {
        (seen.path == "/their/packets" && refusals.next().is_some())
            .then_some(StatusCode::UNAUTHORIZED)
    });
    b.notify("m.example/lab/bench/echo", &()).unwrap();
    mock.message(0).await;
    assert_eq!(mock.requests("/their/login").len(), 2);
    assert_eq!(
        mock.requests("/their/packets")[1].headers["authorization"],
        "Bearer their-token"
    );

    let refusal = json!({"error-code": "unauthorized", "error-reason": "never\ngood"});
    mock.script(move |seen| {
        (seen.path == "/their/packets").then(|| (StatusCode::UNAUTHORIZED, Json(refusal.clone())))
    });
    let error = b
        .call::<_, ()>("m.example/lab/bench/echo", &())
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::Refused, false)
    );
    assert_eq!(error.to_string(), r"m.example refused: never\ngood");
    assert_eq!(mock.requests("/their/packets").len(), 2 + 2);
    assert_eq!(mock.requests("/their/login").len(), 2 + 1);
}

#[tokio::test]
async fn a_403_ends_the_request_at_once() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let refusal = json!({"error-code": "forbidden", "error-reason": "not you"});
    mock.script(move |seen| {
        (seen.path == "/their/packets").then(|| (StatusCode::FORBIDDEN, Json(refusal.clone())))
    });
    let error = b
        .call::<_, ()>("m.example/lab/bench/echo", &())
        .await
        .unwrap_err();
    assert_eq!(error.code(), Some("forbidden"));
    assert_eq!(mock.requests("/their/packets").len(), 1);
}

#[tokio::test]
async fn a_packet_too_big_for_a_proxy_is_split_and_only_a_message_too_big_alone_fails() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|seen| {
        (seen.body.len() > 8000).then_some((StatusCode::PAYLOAD_TOO_LARGE, "<html>413</html>"))
    });
    let huge = json!({"text": "x".repeat(9000)});
    for n in 0..100 {
        b.notify(
            "m.example/lab/bench/echo",
            &json!({"n": n, "text": "x".repeat(500)}),
        )
        .unwrap();
    }
    let error = b
        .call::<_, ()>("m.example/lab/bench/echo", &huge)
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::TooLarge, false)
    );
    mock.message(99).await;
    let mut arrived: Vec<_> = mock
        .messages()
        .iter()
        .map(|message| message["payload"]["n"].as_u64().unwrap())
        .collect();
    arrived.sort_unstable();
    assert_eq!(arrived, (0..100).collect::<Vec<_>>());

    b.send("m.example/lab/bench/echo", &huge).await.unwrap();
    until("it is a dead letter", async || {
        b.outbox()
            .list(&Filter::all().dead(true), 9)
            .await
            .unwrap()
            .len()
            == 1
    })
    .await;

    mock.deliver(
        &b,
        &[mock.request(&b, "big", "inflate", json!({"bytes": 9000}))],
    )
    .await;
    assert_eq!(
        mock.answer_to("big").await["payload"]["error-code"],
        "too-large"
    );
}

#[tokio::test]
async fn a_busy_host_gets_the_packet_again_after_retry_after() {
    for status in [
        StatusCode::TOO_MANY_REQUESTS,
        StatusCode::SERVICE_UNAVAILABLE,
    ] {
        let (_hosts, mock, b, _) = mock_and_host().await;
        let mut refusals = 0..2;
        mock.script(move |seen| {
            (seen.path == "/their/packets" && refusals.next().is_some())
                .then_some((status, [("retry-after", "0")]))
        });
        b.notify("m.example/lab/bench/echo", &()).unwrap();
        mock.message(0).await;
        assert_eq!(
            (
                mock.requests("/their/packets").len(),
                mock.requests("/their/login").len()
            ),
            (3, 1)
        );
    }
}

#[tokio::test]
async fn a_call_that_a_proxy_may_have_passed_on_is_not_sent_again() {
    for status in [
        StatusCode::BAD_GATEWAY,
        StatusCode::SERVICE_UNAVAILABLE,
        StatusCode::GATEWAY_TIMEOUT,
    ] {
        let (_hosts, mock, b, _) = mock_and_host().await;
        mock.script(move |seen| (seen.path == "/their/packets").then_some(status));
        let error = b
            .call::<_, Value>("m.example/lab/bench/echo", &())
            .await
            .unwrap_err();
        assert_eq!(
            (error.kind(), error.may_have_been_delivered()),
            (ErrorKind::Unreachable, true)
        );
        b.shutdown().await;
        assert_eq!(mock.requests("/their/packets").len(), 1);
    }
}

#[tokio::test]
async fn a_peer_that_takes_no_answers_gets_429_with_retry_after() {
    let (hosts, mut limits) = (Federation::new(Over::Any), Limits::default());
    let mock = Mock::start(&hosts, "m.example").await;
    mock.script(|seen| (seen.path == "/their/packets").then_some(StatusCode::TOO_MANY_REQUESTS));
    (limits.queued_bytes_per_peer, limits.running_per_peer) = (32 << 10, 8);
    let b = hosts
        .start_with(
            hosts.config("b.example").limits(limits),
            [Lab::new().protocol()],
        )
        .await;
    let token = mock.log_in(&b).await;
    let packet = json!({"messages": vec![mock.request(&b, "1", "echo", json!({})); 50]});
    for _ in 0..20 {
        let reply = mock.post(&b, "/connect", Some(&token), &packet).await;
        assert!(b.stats().queued_bytes <= 32 << 10);
        if reply.status != 204 {
            reply.assert_refused(429, "queued-bytes-per-peer of 32768");
            return assert_eq!(reply.headers["retry-after"], "1");
        }
    }
    panic!("never refused");
}

#[tokio::test]
async fn an_answer_that_is_ready_rides_in_the_reply_only_for_a_sender_that_asks() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    // A refusal is always ready at once.
    let unwelcome = |id: &str| mock.request(&b, id, "echo", json!("no object"));
    mock.deliver(&b, &[unwelcome("posted")]).await;
    mock.answer_to("posted").await;

    let request = axum::http::Request::post("/connect")
        .header("host", b.name().as_str())
        .header("prefer", "return=representation")
        .header("authorization", format!("Bearer {}", mock.log_in(&b).await));
    let messages: Vec<_> = (0..200).map(|n| unwelcome(&n.to_string())).collect();
    let reply = mock
        .exchange(&b, request, json!({"messages": messages}).to_string())
        .await;
    let mut answers = reply.json()["messages"].as_array().unwrap().clone();
    assert!(reply.status == 200 && (15 << 10..=16 << 10).contains(&reply.body.len()));
    until("the rest are posted", async || {
        mock.messages().len() + answers.len() == 201
    })
    .await;
    answers.extend(mock.messages());
    let ids: BTreeSet<_> = answers
        .iter()
        .map(|answer| answer["reply-to"].as_str())
        .collect();
    assert_eq!(ids.len(), 201);
}

#[tokio::test]
async fn a_caller_takes_its_answer_from_the_reply_but_no_forged_one() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|seen| {
        let id =
            (seen.path == "/their/packets").then(|| seen.json()["messages"][0]["id"].take())?;
        assert_eq!(seen.headers["prefer"], "return=representation");
        let from = |host: &str| {
            json!({
                "sender": {"host": host, "protocol": "lab", "service": "bench"},
                "id": host, "reply-to": id, "host": "b.example", "payload": {"from": host},
            })
        };
        Some(Json(
            json!({"messages": [from("c.example"), from("m.example")]}),
        ))
    });
    let answer: Value = b.call("m.example/lab/bench/echo", &()).await.unwrap();
    assert_eq!(answer, json!({"from": "m.example"}));
}
