//! A TLS server that leaves every byte of HTTP to the test.

use std::sync::Arc;

use axum::http::HeaderName;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::server::TlsStream;

use crate::support::federation::{Federation, name};
use crate::support::mock::{Seen, acceptor};

pub(super) struct Connection(pub(super) BufReader<TlsStream<TcpStream>>);

impl Connection {
    pub(super) async fn request(&mut self) -> Option<Seen> {
        let mut lines = (&mut self.0).lines();
        let mut seen = Seen {
            path: lines.next_line().await.ok()??.split(' ').nth(1)?.to_owned(),
            ..Seen::default()
        };
        while let Some((name, value)) = lines.next_line().await.ok()??.split_once(": ") {
            seen.headers
                .insert(name.parse::<HeaderName>().ok()?, value.parse().ok()?);
        }
        let length = seen.headers.get("content-length");
        let mut body =
            vec![0; length.map_or(0, |length| length.to_str().unwrap().parse().unwrap())];
        self.0.read_exact(&mut body).await.ok()?;
        seen.body = String::from_utf8(body).ok()?;
        Some(seen)
    }

    pub(super) async fn write(&mut self, text: &str) {
        _ = self.0.write_all(text.as_bytes()).await;
        _ = self.0.flush().await;
    }

    /// Each of `headers` ends with a line break.
    pub(super) async fn reply(&mut self, status: u16, headers: &str, body: &str) {
        let length = body.len();
        let reply =
            format!("HTTP/1.1 {status} X\r\n{headers}content-length: {length}\r\n\r\n{body}");
        self.write(&reply).await;
    }
}

/// Serves at one more address of `host`. Start it before the hosts that are to find it.
pub(super) async fn serve<F: Future<Output = ()> + Send + 'static>(
    hosts: &Federation,
    host: &str,
    converse: impl Fn(Connection) -> F + Send + Sync + 'static,
) {
    let issued = hosts.loopback.authority().issue(&name(host)).unwrap();
    serve_as(hosts, host, (&issued.certificate, &issued.key), converse).await;
}

pub(super) async fn serve_as<F: Future<Output = ()> + Send + 'static>(
    hosts: &Federation,
    host: &str,
    (certificate, key): (&str, &str),
    converse: impl Fn(Connection) -> F + Send + Sync + 'static,
) {
    let (acceptor, converse) = (acceptor(certificate, key), Arc::new(converse));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    hosts.resolve(host, listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            socket.set_nodelay(true).unwrap();
            let (handshake, converse) = (acceptor.accept(socket), converse.clone());
            tokio::spawn(async move {
                if let Ok(stream) = handshake.await {
                    converse(Connection(BufReader::new(stream))).await;
                }
            });
        }
    });
}

/// Host information with one connection protocol.
pub(super) fn info(protocol: &str, version: &str, parameters: Value) -> String {
    let entry = json!({"name": protocol, "version": version, "parameters": parameters});
    json!({"amorphos-version": "0.1.0", "connection-protocols": [entry], "service-protocols": []})
        .to_string()
}

/// What a host that offers `https-jwt` replies with, to all but packets.
pub(super) fn usual_body(request: &Seen) -> Option<String> {
    let paths = json!({"authenticate-path": "/login", "connect-path": "/packets"});
    match request.path.as_str() {
        "/packets" => None,
        "/login" => Some(json!({"token": "granted"}).to_string()),
        _ => Some(info("https-jwt", "1.0.0", paths)),
    }
}
