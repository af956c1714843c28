//! The upstream client, against a server that the test plays.

use std::time::Duration;

use amorphos::Host;
use amorphos_yamtp::codec::RESPONSE_BYTES;
use tokio::io::AsyncWriteExt;

use super::*;
use crate::support::bridge::{OTHER, Scripted, UPSTREAM, skip};

const PASSES: &str = r#"{"headers":{"enc":null},"message":{"passes":1,"data":"é","rows":2}}"#;

struct Stage {
    _rig: Rig<Settings>,
    client: LineClient,
    server: Scripted,
    /// Lends the server its certificate.
    certified: Host,
}

impl Stage {
    async fn new(settings: Settings, certificate_of: &str) -> Self {
        let (mut rig, server) = (Rig::empty(Setup::Engine), Scripted::new().await);
        rig.add(FRONT, settings.upstream(server.name())).await;
        Self {
            client: rig.tls_client().await,
            certified: rig.caller(certificate_of).await,
            server,
            _rig: rig,
        }
    }

    /// Has the client make a request, and gives the new connection on which it arrives.
    async fn arrives(&mut self, request: Value) -> (LineClient, Received) {
        self.client.write(native(ECHO, &request)).await;
        let mut connection = LineClient::over(
            self.certified
                .tls()
                .accept(self.server.socket().await)
                .await
                .unwrap(),
        );
        let received = Received::from(&mut connection).await;
        (connection, received)
    }

    /// What the client gets when the server writes `response` and closes.
    async fn relayed(&mut self, response: &str) -> Received {
        let (mut connection, _) = self.arrives(as_ada("POST", json!("hi"))).await;
        _ = connection.0.write_all(response.as_bytes()).await;
        _ = connection.0.shutdown().await;
        Received::from(&mut self.client).await
    }
}

fn response(status: u16, content: &str) -> String {
    format!(
        "YAMTP/0.0.03 {status} Whatever\r\nContent-Length: {}\r\n\r\n{content}",
        content.len()
    )
}

#[tokio::test]
async fn requests_go_out_in_either_form_and_slow_split_responses_come_back() {
    for (web, start) in [
        (false, &["PUT /echo.yamtp YAMTP/0.0.03"][..]),
        (true, &["POST /echo.yamtp HTTP/1.1", "YAMTP-Method: PUT"]),
    ] {
        let mut stage = Stage::new(Settings::default().upstream_http(web), UPSTREAM).await;
        let request = as_ada("PUT", json!({"n": "é"}));
        let (mut connection, received) = stage.arrives(request.clone()).await;
        assert_eq!(&received.head[..start.len()], start);
        assert!(
            received
                .head
                .contains(&format!("Host: {}", stage.server.name()))
        );
        assert_eq!(received.content, request);

        tokio::time::sleep(Duration::from_millis(50)).await;
        connection.trickle(response(200, PASSES)).await;
        let relayed = Received::from(&mut stage.client).await;
        assert_eq!(
            relayed.content["message"],
            json!({"passes": true, "data": "é", "rows": 2})
        );
        let after = if web { "" } else { "\r\n\r\n" };
        assert_eq!(
            connection.rest().await,
            after.as_bytes(),
            "a connection that carried a login is closed"
        );
    }
}

#[tokio::test]
async fn a_web_server_may_end_and_encode_its_response_as_it_likes() {
    let mut stage = Stage::new(Settings::default().upstream_http(true), UPSTREAM).await;
    let (start, end) = PASSES.split_at(10);
    let responses = [
        format!(
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\na\r\n{start}\r\n{:x};x=y\r\n{end}\r\n0\r\nX: y\r\n\r\n",
            end.len()
        ),
        format!("HTTP/1.0 200 OK\r\n\r\n{PASSES}"),
        response(200, r#"{"passes":true,"data":"é","error-code":"x"}"#),
        response(
            200,
            r#"{"headers":{"enc":"URL"},"message":"%7B%22passes%22:true,%22data%22:%22%C3%A9%22%7D"}"#,
        ),
        response(
            200,
            &(PASSES.to_owned() + &" ".repeat(RESPONSE_BYTES - PASSES.len())),
        ),
    ];
    for response in responses {
        assert_eq!(
            stage.relayed(&response).await.data(),
            "é",
            "{response:.200}"
        );
    }
    assert_eq!(stage.relayed(&response(404, "<html>")).await.status(), 404);
}

#[tokio::test]
async fn a_broken_or_missing_response_is_503_and_the_next_request_works() {
    let mut stage = Stage::new(Settings::default(), UPSTREAM).await;
    let good = response(200, PASSES);
    let too_long = response(
        200,
        &(PASSES.to_owned() + &" ".repeat(RESPONSE_BYTES + 1 - PASSES.len())),
    );
    for broken in [
        "",
        &good[..20],
        &good[..good.len() - 1],
        "hello\n\n",
        &response(200, "{}"),
        &response(502, PASSES),
        &too_long,
    ] {
        assert_eq!(stage.relayed(broken).await.status(), 503, "{broken:.200}");
    }
    let _silent = stage.arrives(envelope("POST", "hi")).await;
    skip(Duration::from_secs(8)).await;
    assert_eq!(Received::from(&mut stage.client).await.status(), 503);
    assert!(stage.relayed(&good).await.passes());
}

#[tokio::test]
async fn a_server_with_another_names_certificate_is_told_nothing() {
    let mut stage = Stage::new(Settings::default(), OTHER).await;
    stage
        .client
        .write(native(ECHO, &as_ada("POST", json!("hi"))))
        .await;
    assert!(
        stage
            .certified
            .tls()
            .accept(stage.server.socket().await)
            .await
            .is_err()
    );
    assert_eq!(Received::from(&mut stage.client).await.status(), 503);
}
