use amorphos::net::AddressPolicy;
use amorphos::{Host, HostList};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::support::federation::{Federation, Over};
use crate::support::mock::{Mock, Seen, mock_and_host, now};
use crate::support::schemas::assert_fits;
use crate::support::wait::found;

async fn first(mock: &Mock, path: &str) -> Seen {
    let seen = found(&format!("{path} is asked for"), async || {
        mock.requests(path).into_iter().next()
    })
    .await;
    assert_eq!(seen.headers["content-type"], "application/json");
    seen
}

async fn ask_for_token(mock: &Mock, to: &Host, host: &str) {
    let reply = mock
        .post(
            to,
            "/https-token/request",
            None,
            json!({"host": host, "state": "a \"state\""}),
        )
        .await;
    assert_eq!((reply.status, reply.body.as_str()), (204, ""));
}

#[tokio::test]
async fn a_host_without_keys_calls_and_is_answered() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.offer(&["https-token"]);
    ask_for_token(&mock, &b, "m.example").await;
    let grant = first(&mock, "/their/grant").await.json();
    assert_fits("https-token", "grant", &grant);
    assert_eq!(
        (&grant["host"], &grant["state"]),
        (&json!("b.example"), &json!("a \"state\""))
    );
    let packet = json!({"messages": [mock.request(&b, "1", "who", json!({}))]});
    let token = grant["token"].as_str();
    mock.post(&b, "/https-token/packet", token, &packet)
        .await
        .assert_refused(400, "packet");
    assert_eq!(
        mock.post(&b, "/https-token/packet", token, json!({"packet": packet}))
            .await
            .status,
        204
    );

    let request = first(&mock, "/their/request").await.json();
    assert_fits("https-token", "request", &request);
    let grant = async |host: &str, state: &Value| {
        let body =
            json!({"host": host, "token": "granted", "expires": now() + 600, "state": state});
        mock.post(&b, "/https-token/grant", None, body).await.status
    };
    assert_eq!(grant("m.example", &json!("guessed")).await, 403);
    assert_eq!(grant("c.example", &request["state"]).await, 403);
    assert_eq!(grant("m.example", &request["state"]).await, 204);
    assert_eq!(grant("m.example", &request["state"]).await, 403);
    assert_eq!(mock.answer_to("1").await["payload"]["host"], "m.example");
    let posted = first(&mock, "/their/packets").await;
    assert_fits("https-token", "packet-body", &posted.json());
    assert_eq!(posted.headers["authorization"], "Bearer granted");
}

#[tokio::test]
async fn a_request_gets_204_whatever_happens_and_call_backs_obey_the_policy_and_lists() {
    let hosts = Federation::new(Over::Any);
    let (mock, denied) = (
        Mock::start(&hosts, "m.example").await,
        Mock::start(&hosts, "n.example").await,
    );
    mock.offer(&["https-token"]);
    let inside = std::net::TcpListener::bind("127.0.0.2:0").unwrap();
    let config = hosts
        .config("b.example")
        .address_policy(AddressPolicy::new(["127.0.0.1"]).unwrap());
    let b = hosts
        .start_with(config.deny(HostList::new(["n.example"]).unwrap()), [])
        .await;
    for host in [
        "n.example",
        &inside.local_addr().unwrap().to_string(),
        "not a name",
        "nowhere.invalid",
        "m.example",
    ] {
        ask_for_token(&mock, &b, host).await;
    }
    assert_eq!(
        mock.post(&b, "/https-token/request", None, "not JSON")
            .await
            .status,
        204
    );
    first(&mock, "/their/grant").await;
    assert!(denied.requests("/.amorphos").is_empty());
    inside.set_nonblocking(true).unwrap();
    assert_eq!(
        inside.accept().unwrap_err().kind(),
        std::io::ErrorKind::WouldBlock
    );
}

#[tokio::test]
async fn call_backs_to_one_host_are_rationed_without_costing_another() {
    let hosts = Federation::new(Over::Any);
    let (victim, other) = (
        Mock::start(&hosts, "m.example").await,
        Mock::start(&hosts, "n.example").await,
    );
    victim.offer(&["https-token"]);
    other.offer(&["https-token"]);
    let (b, started) = (hosts.start("b.example", []).await, Instant::now());
    join_all((0..100).map(|_| ask_for_token(&other, &b, "m.example"))).await;
    ask_for_token(&other, &b, "n.example").await;
    first(&other, "/their/grant").await;
    found("ten are made", async || {
        victim.requests("/their/grant").get(9).cloned()
    })
    .await;
    assert!(victim.requests("/their/grant").len() as u64 <= 11 + started.elapsed().as_secs());
    assert_eq!(victim.requests("/.amorphos").len(), 1);
}
