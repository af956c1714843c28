//! Real traffic, held against the schemas in `spec/schemas`.

use amorphos::Payload;
use axum::http::Request;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};

use crate::support::federation::{Federation, Over};
use crate::support::mock::Mock;
use crate::support::schemas::{assert_fits, fits};

#[tokio::test]
async fn what_a_host_publishes_and_sends_fits_the_schemas() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let b = hosts
        .start(
            "b.example",
            [amorphos_status::protocol(), amorphos_example::protocol()],
        )
        .await;

    let info = mock
        .exchange(&b, Request::get("/.amorphos"), ())
        .await
        .json();
    assert_fits("core", "host-info", &info);
    for entry in info["connection-protocols"].as_array().unwrap() {
        assert_fits(
            entry["name"].as_str().unwrap(),
            "parameters",
            &entry["parameters"],
        );
        entry["parameters"]["keys"]
            .as_array()
            .into_iter()
            .flatten()
            .for_each(|key| assert_fits("identity", "key", key));
    }
    assert_fits(
        "https-jwt",
        "token",
        &mock.authenticate(&b, &mock.assertion(&b)).await.json(),
    );
    assert_fits(
        "https-jwt",
        "refusal",
        &mock.authenticate(&b, "").await.json(),
    );

    b.notify("m.example/status/monitor/ping", &()).unwrap();
    assert_fits("core", "request", &mock.message(0).await);
    let login = mock.requests("/their/login")[0].json();
    assert_fits("https-jwt", "authentication", &login);
    for (part, definition) in login["assertion"]
        .as_str()
        .unwrap()
        .split('.')
        .zip(["header", "claims"])
    {
        assert_fits(
            "identity",
            definition,
            &serde_json::from_slice(&BASE64.decode(part).unwrap()).unwrap(),
        );
    }

    for (protocol, service, action, payload) in [
        ("status", "monitor", "ping", json!({"any": [1]})),
        ("status", "monitor", "health", json!({})),
        (
            "example",
            "repository",
            "post-example",
            json!({"text": "é"}),
        ),
        (
            "example",
            "repository",
            "list-examples",
            json!({"offset": 0, "limit": 5}),
        ),
        (
            "example",
            "form",
            "submit",
            json!({"host": "b.example", "text": "x"}),
        ),
    ] {
        assert_fits(protocol, &format!("{action}-request"), &payload);
        let mut request = mock.request(&b, action, action, payload.clone());
        (request["protocol"], request["service"]) = (protocol.into(), service.into());
        mock.deliver(&b, &[request]).await;
        let mut answer = mock.answer_to(action).await;
        assert_fits("core", "answer", &answer);
        if service == "form" {
            assert_fits("core", "failure", &answer["payload"]);
            answer["payload"] = b
                .call::<_, Value>("b.example/example/form/submit", &payload)
                .await
                .unwrap();
        }
        assert_fits(protocol, &format!("{action}-answer"), &answer["payload"]);
    }
    mock.requests("/their/packets")
        .iter()
        .for_each(|seen| assert_fits("core", "packet", &seen.json()));
}

#[test]
fn the_schemas_refuse_what_the_specification_does() {
    let failure: Payload = amorphos::Failure::internal().to_payload();
    assert!(!fits(
        "example",
        "post-example-answer",
        &failure.parse().unwrap()
    ));
    assert!(!fits("core", "packet", &json!({"messages": [{"id": "1"}]})));
    assert!(!fits(
        "core",
        "host-info",
        &json!({"amorphos-version": "one", "connection-protocols": [], "service-protocols": []})
    ));
    assert!(!fits(
        "identity",
        "header",
        &json!({"alg": "none", "kid": "k"})
    ));
    assert!(!fits(
        "phoenix-channel",
        "frame",
        &json!([1, 1, "t", "packet", {}])
    ));
}
