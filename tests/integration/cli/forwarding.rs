//! `[[service]]`, and what needs a handler that the test controls.

use std::net::SocketAddr;
use std::sync::Arc;

use amorphos::dev::Authority;
use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::{pair, until_delivered};
use crate::support::daemon::{Daemon, Output, Port, Site};
use crate::support::wait;

/// Replies with the `status` and `body` that the payload asks for, while its gate is open.
pub(super) struct Program {
    pub(super) url: String,
    pub(super) seen: Arc<Mutex<Vec<(HeaderMap, String)>>>,
    pub(super) gate: watch::Sender<bool>,
}

impl Program {
    pub(super) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/amorphos", listener.local_addr().unwrap());
        let (seen, (gate, open)) = (Arc::<Mutex<Vec<_>>>::default(), watch::channel(true));
        let noted = Arc::clone(&seen);
        let handler = async move |headers: HeaderMap, body: String| {
            let asked = serde_json::from_str::<Value>(&body).unwrap()["payload"].take();
            noted.lock().push((headers, body));
            _ = open.clone().wait_for(|open| *open).await;
            let status =
                StatusCode::from_u16(asked["status"].as_u64().unwrap_or(200) as u16).unwrap();
            (
                status,
                asked["body"]
                    .as_str()
                    .unwrap_or("{}")
                    .repeat(asked["times"].as_u64().unwrap_or(1) as usize),
            )
        };
        let routes = axum::Router::new().route("/amorphos", axum::routing::post(handler));
        tokio::spawn(axum::serve(listener, routes).into_future());
        Self { url, seen, gate }
    }

    /// Another URL of the program, with a certificate for `name`.
    async fn behind_tls(&self, authority: &Authority, name: &str) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://{}/amorphos", listener.local_addr().unwrap());
        end_tls(
            listener,
            authority,
            name,
            self.url.split('/').nth(2).unwrap().parse().unwrap(),
        );
        url
    }

    pub(super) async fn until_asked(&self) {
        wait::until("the program is asked", async || {
            !self.seen.lock().is_empty()
        })
        .await;
    }
}

/// Passes connections on to `plain`, with a certificate for `name` in front.
pub(super) fn end_tls(listener: TcpListener, authority: &Authority, name: &str, plain: SocketAddr) {
    let issued = authority.issue(&name.parse().unwrap()).unwrap();
    let chain = CertificateDer::pem_slice_iter(issued.certificate.as_bytes()).flatten();
    let key = PrivateKeyDer::from_pem_slice(issued.key.as_bytes()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain.collect(), key);
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            if let Ok(mut front) = acceptor.accept(socket).await {
                let mut back = TcpStream::connect(plain).await.unwrap();
                tokio::spawn(async move { copy_bidirectional(&mut front, &mut back).await });
            }
        }
    });
}

pub(super) fn entry(service: &str, url: &str, more: &str) -> String {
    format!(
        "[[service]]\nprotocol = 'orders'\nversion = '1.0.0'\nservice = '{service}'\nactions = ['place']\nurl = '{url}'\n{more}\n"
    )
}

const OPEN: &str = "allow = ['*']";

pub(super) async fn place(from: &Daemon, verb: &str, service: &str, payload: &Value) -> Output {
    from.run(&[
        verb,
        "b.example",
        "orders",
        service,
        "place",
        &payload.to_string(),
    ])
    .await
}

#[tokio::test]
async fn a_service_gets_the_verified_message_and_its_object_is_the_answer() {
    let program = Program::start().await;
    let (a, b) = pair(
        &(entry("desk", &program.url, "allow = ['a.example']\ntoken = 's3'")
            + &entry("till", &program.url, "")),
    )
    .await;
    let payload =
        r#"{"n": 123456789012345678901234567890, "body": "{\"m\": 1.00000000000000000001}"}"#;
    let answer = a
        .run(&["call", "b.example", "Orders", "desk", "PLACE", payload])
        .await;
    assert_eq!(answer.ok(), r#"{"m": 1.00000000000000000001}"#);
    let (headers, body) = program.seen.lock().pop().unwrap();
    let message: Value = serde_json::from_str(&body).unwrap();
    assert!(body.contains(payload));
    assert_eq!(headers["authorization"], "Bearer s3");
    assert_eq!(
        (&message["sender"]["host"], &message["action"]),
        (&json!("a.example"), &json!("place"))
    );
    place(&a, "call", "till", &json!({}))
        .await
        .fails(&["forbidden"]);
    assert_eq!(
        place(&b, "call", "till", &json!({"status": 204}))
            .await
            .ok(),
        "{}"
    );
}

#[tokio::test]
async fn a_service_behind_https_must_have_a_certificate_that_is_trusted() {
    let (program, site) = (Program::start().await, Site::new(["b.example"]));
    let (system, unknown) = (Authority::new().unwrap(), Authority::new().unwrap());
    let mut extra = String::new();
    for (service, authority, name) in [
        ("listed", site.authority(), "127.0.0.1"),
        ("system", &system, "127.0.0.1"),
        ("unknown", &unknown, "127.0.0.1"),
        ("misnamed", site.authority(), "other.example"),
    ] {
        extra += &entry(service, &program.behind_tls(authority, name).await, "");
    }
    let (mut b, proxy) = (site.daemon("b.example", &extra), Port::reserve());
    b.write("system.pem", system.certificate());
    b.set("SSL_CERT_FILE", "system.pem");
    b.set("ALL_PROXY", format!("http://{}", proxy.address()));
    b.start().await;
    for service in ["listed", "system"] {
        assert_eq!(place(&b, "call", service, &json!({})).await.ok(), "{}");
    }
    for service in ["unknown", "misnamed"] {
        let output = place(&b, "call", service, &json!({})).await;
        output.fails(&["error: unavailable"]);
    }
    assert_eq!(program.seen.lock().len(), 2);
    b.stop().await;
    assert!(b.log().contains("invalid peer certificate"));
}

#[tokio::test]
async fn a_services_trouble_becomes_the_right_failure() {
    let (program, closed) = (Program::start().await, Port::reserve());
    let gone = entry("gone", &format!("http://{}", closed.address()), OPEN);
    let slow = entry("slow", &program.url, "allow = '*'\ntimeout = '50ms'");
    let (a, _b) = pair(&(entry("desk", &program.url, OPEN) + &gone + &slow)).await;
    for (asked, code) in [
        (
            json!({"status": 409, "body": r#"{"error-code": "sold-out", "error-reason": "no tea"}"#}),
            "sold-out: no tea",
        ),
        (json!({"status": 400}), "invalid-payload"),
        (json!({"status": 403}), "forbidden"),
        (json!({"status": 404}), "internal"),
        (json!({"status": 429}), "overloaded"),
        (json!({"status": 500, "body": "a stack trace"}), "internal"),
        (json!({"status": 503}), "unavailable"),
        (
            json!({"status": 503, "body": " ", "times": 600_000}),
            "unavailable",
        ),
        (json!({"body": " ", "times": 600_000}), "too-large"),
    ] {
        let output = place(&a, "call", "desk", &asked).await;
        output.fails(&[&format!("error: {code}")]);
        assert!(!output.stderr.contains("stack trace"));
    }
    let done = place(&a, "call", "desk", &json!({"body": "[1]"})).await;
    assert_eq!(done.ok(), "{}");
    program.gate.send_replace(false);
    for service in ["gone", "slow"] {
        let output = place(&a, "call", service, &json!({})).await;
        output.fails(&["error: unavailable"]);
        assert!(!output.stderr.contains("127.0.0.1"));
    }
}

#[tokio::test]
async fn a_peers_text_cannot_drive_the_terminal_and_a_durable_service_is_asked_once() {
    let program = Program::start().await;
    let (a, _b) = pair(&entry("desk", &program.url, "allow = '*'\ndurable = true")).await;
    let failure =
        json!({"error-code": "no\u{9b}", "error-reason": "\u{1b}[2J\nforged row\u{202e}"});
    let asked = json!({"body": failure.to_string()});
    let sent = place(&a, "send", "desk", &asked).await;
    let answer = ["outbox", "answer", sent.ok(), "--timeout", "90s"];
    a.run(&answer).await.fails(&["dead"]);
    assert_eq!(
        a.run(&["outbox", "retry"]).await.ok(),
        "retrying 1 dead letter"
    );
    let dead = a.run(&answer).await;
    assert_eq!(program.seen.lock().len(), 1);

    let (table, called) = (
        a.run(&["outbox", "list"]).await,
        place(&a, "call", "desk", &asked).await,
    );
    assert_eq!(table.ok().lines().count(), 2);
    for text in [dead.stderr, table.stdout, called.stderr] {
        assert!(
            text.contains("forged row") && !text.contains("\nforged"),
            "{text}"
        );
        assert!(!text.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{text}");
    }
}

#[tokio::test]
async fn sigterm_at_either_end_lets_a_call_finish() {
    for stop_caller in [true, false] {
        let (program, site) = (
            Program::start().await,
            Site::new(["a.example", "b.example"]),
        );
        let extra = entry(
            "desk",
            &program.url,
            "allow = '*'\ntimeout = '90s'\n[limits]\nshutdown-timeout = '90s'",
        );
        let (a, b) = tokio::join!(
            site.start("a.example", &extra),
            site.start("b.example", &extra)
        );
        program.gate.send_replace(false);
        let call = a.command(&[
            "call",
            "b.example",
            "orders",
            "desk",
            "place",
            "--timeout",
            "90s",
        ]);
        let call = tokio::spawn(Output::of(call, b""));
        program.until_asked().await;
        let (mut stopping, _other) = if stop_caller { (a, b) } else { (b, a) };
        stopping.signal("TERM");
        wait::until("it is not ready", async || {
            stopping.http("GET", "/readyz", "").await.0 == 503
        })
        .await;
        assert_eq!(stopping.http("GET", "/healthz", "").await.0, 200);
        program.gate.send_replace(true);
        assert_eq!(call.await.unwrap().ok(), "{}");
        assert_eq!(stopping.exited().await.code(), Some(0));
    }
}

#[tokio::test]
async fn sigterm_gives_up_on_a_call_that_does_not_end() {
    let program = Program::start().await;
    let (_a, mut b) = pair(&entry(
        "desk",
        &program.url,
        "timeout = '1h'\n[limits]\nshutdown-timeout = '100ms'",
    ))
    .await;
    program.gate.send_replace(false);
    let call = b.command(&[
        "call",
        "b.example",
        "orders",
        "desk",
        "place",
        "--timeout",
        "1h",
    ]);
    let call = tokio::spawn(Output::of(call, b""));
    program.until_asked().await;
    b.stop().await;
    call.await
        .unwrap()
        .fails(&["unavailable", "may have been delivered"]);
}

#[tokio::test]
async fn json_logs_carry_the_peer_and_id_but_no_payload_or_token() {
    for level in ["warn", "trace"] {
        let program = Program::start().await;
        let more =
            format!("{OPEN}\ntoken = 'service-token'\n[log]\nformat = 'json'\nlevel = '{level}'");
        let (a, mut b) = pair(&entry("desk", &program.url, &more)).await;
        place(
            &a,
            "call",
            "desk",
            &json!({"status": 500, "body": "confidential"}),
        )
        .await
        .fails(&["internal"]);
        place(&b, "send", "desk", &json!({"note": "confidential"}))
            .await
            .ok();
        until_delivered(&b).await;
        b.stop().await;
        let (log, message) = (b.log(), program.seen.lock()[0].1.clone());
        let mut events = log
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap());
        let failed = events.find(|event| event["level"] == "ERROR").unwrap();
        assert_eq!(failed["span"]["peer"], "a.example");
        assert!(message.contains(failed["span"]["id"].as_str().unwrap()));
        assert_eq!(log.contains("serving"), level == "trace");
        for secret in ["confidential", "service-token", &b.token(), "eyJ"] {
            assert!(!log.contains(secret), "{secret}");
        }
    }
}
