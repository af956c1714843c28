//! The rest of the conformance suite: what a native client gets for bad input.

use amorphos_yamtp::codec::{CONTENT_BYTES, HEAD_BYTES};
use tokio::io::AsyncWriteExt;

use super::*;
use crate::support::bridge::{in_every_setup, skip};

in_every_setup!(
    each_fault_in_the_head_has_its_status,
    each_fault_in_the_envelope_has_its_status,
    sizes_are_taken_up_to_their_limits,
);

async fn each_fault_in_the_head_has_its_status(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let request = envelope("POST", "hi");
    let (good, web) = (native(ECHO, &request), http(ECHO, &request));
    let c = &mut rig.tls_client().await;
    let survivable = [
        (
            good.replacen("POST", "PATCH", 1),
            "YAMTP/0.0.03 405 Method Not Allowed",
        ),
        (
            good.replacen("POST ", "", 1),
            "YAMTP/0.0.03 405 Method Not Allowed",
        ),
        (
            native(ECHO, &envelope("GET", "hi")),
            "YAMTP/0.0.03 405 Method Not Allowed",
        ),
        (
            web.replacen("POST", "GET", 1),
            "HTTP/1.1 405 Method Not Allowed",
        ),
        (
            web.replace("YAMTP-Method", "Other"),
            "HTTP/1.1 405 Method Not Allowed",
        ),
        (
            good.replace(ECHO, "/../Cargo.toml"),
            "YAMTP/0.0.03 404 Not Found",
        ),
        (
            good.replace("0.0.03", "0.0.04"),
            "YAMTP/0.0.03 505 YAMTP Version Not Supported",
        ),
        (
            web.replace("1.1", "1.0"),
            "HTTP/1.1 505 HTTP Version Not Supported",
        ),
        (
            good.replace("YAMTP/", "SMTP/"),
            "YAMTP/0.0.03 400 Bad Request",
        ),
        (
            good.replace(FRONT, "b.example"),
            "YAMTP/0.0.03 400 Bad Request",
        ),
        (
            good.replace("Host", "Other"),
            "YAMTP/0.0.03 400 Bad Request",
        ),
        (
            good.replacen("POST", "GET", 1),
            "YAMTP/0.0.03 400 Bad Request",
        ),
        (
            good.replace("text/json", "application/json"),
            "YAMTP/0.0.03 415 Unsupported Media Type",
        ),
        (
            frame("POST /echo.yamtp YAMTP/0.0.03", "{nonsense}"),
            "YAMTP/0.0.03 400 Bad Request",
        ),
        (
            frame("POST /echo.yamtp YAMTP/0.0.03", "{") + "\r\n\r\n",
            "YAMTP/0.0.03 400 Bad Request",
        ),
        (
            frame("POST /echo.yamtp YAMTP/0.0.03", &"[".repeat(10_000)),
            "YAMTP/0.0.03 400 Bad Request",
        ),
    ];
    for (bad, expected) in survivable {
        let response = exchange(c, &bad).await;
        assert_eq!(
            (&*response.head[0], &response.content["message"]["passes"]),
            (expected, &json!(false)),
            "{bad}"
        );
    }
    assert_eq!(exchange(c, &good).await.data(), "hi");

    let length = format!("Content-Length: {}", request.to_string().len());
    let fatal = [
        ("Other: 1", 411),
        ("Transfer-Encoding: chunked\r\nContent-Length: 5", 411),
        ("Content-Length: -1", 400),
        ("Content-Length: 1\r\nContent-Length: 2", 400),
        ("no colon", 400),
        ("Content-Length: 20", 422),
        ("Content-Length: 2000", 422),
    ];
    for (header, status) in fatal {
        let c = &mut rig.tls_client().await;
        c.write(good.replace(&length, header)).await;
        c.0.shutdown().await.unwrap();
        assert_eq!(Received::from(c).await.status(), status, "{header}");
        assert_eq!(c.line().await, None);
    }
}

async fn each_fault_in_the_envelope_has_its_status(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    let good = envelope("POST", "hi");
    let without = |parent: &str, key: &str| {
        let mut request = good.clone();
        request
            .pointer_mut(parent)
            .unwrap()
            .as_object_mut()
            .unwrap()
            .remove(key);
        request
    };
    let changed = |path, value: Value| with(good.clone(), path, value);
    let bad_request = [
        json!("hi"),
        json!([]),
        without("", "headers"),
        without("/headers", "method"),
        without("/headers", "mime"),
        changed("headers.method", json!("PATCH")),
        changed("headers.mime", json!("plain")),
        changed("headers.mime", json!("application/json")),
        changed("message", json!({"n": 1})),
        changed("message", json!(["a", {"n": 1}])),
    ];
    let unprocessable = [
        without("/headers", "enc"),
        without("/headers", "auth"),
        without("", "message"),
        changed("headers.enc", json!("ROT13")),
        changed("headers.auth", json!("false")),
        changed("headers.auth", json!(true)),
        with(
            changed("headers.auth", json!(true)),
            "credentials.username",
            "ada",
        ),
        changed("message", json!("")),
        changed("message", json!([])),
        changed("message", json!({})),
        changed("message", json!(7)),
        changed("callback", json!("function(){alert(1)}")),
        changed("callback", json!({})),
    ];
    for (status, requests) in [(400, &bad_request[..]), (422, &unprocessable[..])] {
        for request in requests {
            let response = exchange(
                c,
                &frame("POST /echo.yamtp YAMTP/0.0.03", &request.to_string()),
            )
            .await;
            assert_eq!(response.status(), status, "{request}");
            assert!(response.content["message"]["reason"].is_string());
        }
    }
    assert_eq!(ask(c, ECHO, without("", "callback")).await.data(), "hi");
}

async fn sizes_are_taken_up_to_their_limits(setup: Setup) {
    let rig = rig(setup, Settings::default().max_records(2)).await;
    let good = http(ECHO, &envelope("POST", "hi"));
    let with_headers = |lines: String| good.replace("Host:", &format!("{lines}Host:"));
    let head_room = HEAD_BYTES - good.find('{').unwrap() - "X: \r\n".len();
    let content_room = CONTENT_BYTES - envelope("POST", "").to_string().len();
    let put = |key: &str, value: String| native(RECORDS, &as_ada("PUT", record(key, value)));
    for (over, refusals) in [(1, Some([431, 431, 413, 422, 422, 413, 400])), (0, None)] {
        let requests = [
            with_headers(format!("X: {}\r\n", "x".repeat(head_room + over))),
            with_headers("X: x\r\n".repeat(60 + over)),
            native(ECHO, &envelope("POST", "x".repeat(content_room + over))),
            native(
                ECHO,
                &with(envelope("POST", "hi"), "callback", "f".repeat(256 + over)),
            ),
            put(&"k".repeat(512 + over), "v".into()),
            put("large", "v".repeat((64 << 10) - 2 + over)),
            native(&"/".repeat(1024 + over), &envelope("POST", "hi")),
        ];
        for (request, status) in requests
            .iter()
            .zip(refusals.unwrap_or([200, 200, 200, 200, 200, 200, 404]))
        {
            assert_eq!(
                exchange(&mut rig.tls_client().await, request)
                    .await
                    .status(),
                status,
                "{request:.90}"
            );
        }
    }
    let c = &mut rig.tls_client().await;
    assert!(!exchange(c, &put("third", "v".into())).await.passes());
    let gets = batch(
        c,
        "GET /records.yamtp",
        vec![envelope("GET", json!({"key": "large"})); 9],
    )
    .await;
    assert_eq!(statuses(&gets), [&[200; 8][..], &[413]].concat());
}

#[tokio::test]
async fn a_request_that_stalls_is_refused_and_closed() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let good = http(ECHO, &envelope("POST", "hi"));
    for (part, seconds, status) in [(&good[..30], 10, 408), (&good[..good.len() - 1], 4, 422)] {
        let c = &mut rig.tls_client().await;
        // In one write, so that the response shows that the part has arrived too.
        assert!(exchange(c, &format!("{good}{part}")).await.passes());
        skip(std::time::Duration::from_secs(seconds)).await;
        assert_eq!(Received::from(c).await.status(), status);
        assert_eq!(c.line().await, None);
    }
}

#[tokio::test]
async fn a_first_request_once_the_places_are_taken_is_refused_in_its_own_form() {
    let mut limits = amorphos_bridge::Limits::default();
    limits.connections = 1;
    let rig = Rig::start(Setup::Engine, Settings::default().limits(limits)).await;
    let (slow, first) = (&mut rig.tls_client().await, &mut rig.tls_client().await);
    assert!(ask(first, ECHO, envelope("POST", "hi")).await.passes());
    let refusal = ask(slow, ECHO, envelope("POST", "hi")).await;
    assert_eq!(refusal.head[0], "YAMTP/0.0.03 503 Service Unavailable");
    assert_eq!(slow.line().await, None);
}
