//! What a host checks of the messages in a packet.

use amorphos::wire::DropReason;
use axum::http::Request;
use serde_json::{Value, json};

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, mock_and_host};
use crate::support::wait::until;

#[tokio::test]
async fn a_forged_or_misaddressed_message_is_counted_and_neither_answered_nor_relayed() {
    let (hosts, mock, b, lab) = mock_and_host().await;
    let c = hosts.start("c.example", [lab.protocol()]).await;
    let mut messages = ["forged", "local", "relayed", "honest"]
        .map(|id| mock.request(&b, id, "note", json!({"id": id})));
    messages[0]["sender"]["host"] = "c.example".into();
    messages[1]["sender"]["host"] = "b.example".into();
    messages[2]["host"] = "c.example".into();
    mock.deliver(&b, &messages).await;
    mock.answer_to("honest").await;
    b.shutdown().await;

    assert_eq!(lab.seen(), [json!({"id": "honest"})]);
    assert_eq!(
        b.stats().dropped,
        [(DropReason::ForgedSender, 2), (DropReason::WrongHost, 1)].into()
    );
    assert_eq!((mock.messages().len(), c.stats().packets_received), (1, 0));
}

#[tokio::test]
async fn an_answer_is_taken_only_from_the_host_that_was_asked_and_is_never_answered() {
    let hosts = Federation::new(Over::Any);
    let (asked, other) = (
        Mock::start(&hosts, "m.example").await,
        Mock::start(&hosts, "n.example").await,
    );
    let b = hosts.start("b.example", [Lab::new().protocol()]).await;
    let answer = async {
        let request = asked.message(0).await;
        other
            .deliver(&b, &[other.answer(&request, json!({"from": "other"}))])
            .await;
        let mut own = asked.answer(&request, json!({"from": "asked"}));
        own["reply_to"] = own.as_object_mut().unwrap().remove("reply-to").unwrap();
        asked.deliver(&b, &[own.clone(), own]).await;
    };
    let (answered, ()) = tokio::join!(
        b.call::<_, Value>("m.example/lab/bench/echo", &())
            .into_future(),
        answer
    );
    assert_eq!(answered.unwrap(), json!({"from": "asked"}));
    b.shutdown().await;
    assert_eq!(
        b.stats().dropped,
        [(DropReason::UnexpectedAnswer, 2)].into()
    );
    assert_eq!((asked.messages().len(), other.messages().len()), (1, 0));
}

#[tokio::test]
async fn a_bad_message_does_not_affect_its_neighbours() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let cases = [
        ("first", "echo", json!({}), None),
        ("array", "echo", json!([]), Some("invalid-payload")),
        (
            "large",
            "echo",
            json!({"text": "x".repeat(600_000)}),
            Some("too-large"),
        ),
        ("unknown", "nope", json!({}), Some("unknown-action")),
        ("panic", "panic", json!({}), Some("internal")),
        ("last", "echo", json!({}), None),
    ];
    let mut messages: Vec<_> = cases
        .iter()
        .map(|(id, action, payload, _)| mock.request(&b, id, action, payload.clone()))
        .collect();
    messages.insert(1, json!("not a message"));
    mock.deliver(&b, &messages).await;
    for (id, _, _, code) in cases {
        assert_eq!(
            mock.answer_to(id).await["payload"]["error-code"].as_str(),
            code,
            "{id}"
        );
    }
    assert_eq!(b.stats().dropped, [(DropReason::Malformed, 1)].into());
}

#[tokio::test]
async fn the_request_in_the_amorphos_text_gets_status_ok() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "host1.example.com").await;
    let config = hosts
        .config("host2.example.com")
        .listen("127.0.0.1:0".parse().unwrap());
    let host = hosts
        .start_with(config, [amorphos_example::protocol()])
        .await;
    let request = json!({
        "sender": {"host": "host1.example.com", "protocol": "example", "service": "form"},
        "id": "0123456789", "host": "host2.example.com", "protocol": "example", "service": "repository",
        "action": "post example", "payload": {"text": "example text"},
    });
    mock.deliver(&host, &[request]).await;
    let answer = mock.answer_to("0123456789").await;
    assert_eq!(
        (&answer["payload"], &answer["action"]),
        (&json!({"status": "ok"}), &json!("post example"))
    );
}

#[tokio::test]
async fn headers_that_a_proxy_rewrites_have_no_say_in_who_is_who() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let rewritten = |path: &str| {
        Request::post(format!("{path}?via=proxy"))
            .header("host", "127.0.0.1:8080")
            .header("x-forwarded-host", "c.example")
    };
    let login = mock
        .exchange(
            &b,
            rewritten("/authenticate"),
            json!({"assertion": mock.assertion(&b)}).to_string(),
        )
        .await;
    let request = rewritten("/connect").header(
        "authorization",
        format!("bearer {}", login.json()["token"].as_str().unwrap()),
    );
    let packet = json!({"messages": [mock.request(&b, "1", "who", json!({}))]});
    assert_eq!(
        mock.exchange(&b, request, packet.to_string()).await.status,
        204
    );
    let answer = mock.answer_to("1").await;
    assert_eq!(
        (&answer["payload"]["host"], &answer["sender"]["host"]),
        (&json!("m.example"), &json!("b.example"))
    );
}

#[tokio::test]
async fn unicode_and_upper_case_names_federate_and_are_denied_alike() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "Bücher.EXAMPLE").await;
    let b = hosts.start("b.example", [Lab::new().protocol()]).await;
    mock.deliver(&b, &[mock.request(&b, "1", "who", json!({}))])
        .await;
    assert_eq!(
        mock.answer_to("1").await["payload"]["host"],
        "xn--bcher-kva.example"
    );

    b.set_lists(
        amorphos::HostList::all(),
        amorphos::HostList::new(["XN--BCHER-KVA.example."]).unwrap(),
    );
    mock.authenticate(&b, &mock.assertion(&b))
        .await
        .assert_refused(403, "does not federate");
    until("its link is closed", async || b.peers()[0].links.is_empty()).await;
}
