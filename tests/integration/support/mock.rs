//! Another implementation, as far as tests need one: it shares no code with ours, does what its
//! script says, and remembers what it was sent.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use amorphos::Host;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use axum::Json;
use axum::body::{Body, to_bytes};
use axum::http::{HeaderMap, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::federation::{Federation, name};
use super::wait::found;

/// One HTTP request or response.
#[derive(Clone, Debug, Default)]
pub(crate) struct Seen {
    pub(crate) path: String,
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: String,
}

impl Seen {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub(crate) fn assert_refused(&self, status: u16, words: &str) {
        assert_eq!(self.status, status, "{}", self.body);
        assert!(
            self.json()["error-reason"]
                .as_str()
                .unwrap()
                .contains(words),
            "{words:?} is not in {}",
            self.body
        );
    }
}

type Script = Box<dyn FnMut(&Seen) -> Option<Response> + Send>;

#[derive(Clone)]
pub(crate) struct Mock {
    pub(crate) name: String,
    pub(crate) address: SocketAddr,
    connector: TlsConnector,
    state: Arc<Mutex<State>>,
}

struct State {
    /// The last one signs.
    keys: Vec<(String, Ed25519KeyPair)>,
    offers: Vec<&'static str>,
    requests: Vec<Seen>,
    script: Script,
}

pub(crate) fn now() -> i64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs() as i64
}

pub(crate) fn encode(part: &Value) -> String {
    BASE64.encode(part.to_string())
}

/// A TLS server with this certificate and key, both PEM.
pub(crate) fn acceptor(certificate: &str, key: &str) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let server = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key);
    Arc::new(server.unwrap()).into()
}

impl Mock {
    /// Start it before the hosts that are to find it. It offers `https-jwt`.
    pub(crate) async fn start(hosts: &Federation, host: &str) -> Self {
        let authority = hosts.loopback.authority();
        let issued = authority.issue(&name(host)).unwrap();
        let acceptor = acceptor(&issued.certificate, &issued.key);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_slice(authority.certificate().as_bytes()).unwrap())
            .unwrap();
        let client = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions();
        let connector = Arc::new(
            client
                .unwrap()
                .with_root_certificates(roots)
                .with_no_client_auth(),
        )
        .into();

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let state = State {
            keys: Vec::new(),
            offers: vec!["https-jwt"],
            requests: Vec::new(),
            script: Box::new(|_| None),
        };
        let mock = Self {
            name: host.to_owned(),
            address: listener.local_addr().unwrap(),
            connector,
            state: Arc::new(Mutex::new(state)),
        };
        mock.add_key();
        hosts.resolve(host, mock.address);
        let server = mock.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (acceptor, server) = (acceptor.clone(), server.clone());
                tokio::spawn(async move {
                    let Ok(stream) = acceptor.accept(socket).await else {
                        return;
                    };
                    let service =
                        hyper::service::service_fn(|request| server.clone().serve(request));
                    _ = hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service)
                        .await;
                });
            }
        });
        mock
    }

    async fn serve(self, request: Request<Incoming>) -> Result<Response, axum::Error> {
        let (head, body) = request.into_parts();
        let body = String::from_utf8(to_bytes(Body::new(body), 8 << 20).await?.into()).unwrap();
        let mut seen = Seen {
            path: head.uri.to_string(),
            status: 0,
            headers: head.headers,
            body,
        };
        let scripted = (self.state.lock().script)(&seen);
        let response = scripted.unwrap_or_else(|| match seen.path.as_str() {
            "/.amorphos" => Json(self.info()).into_response(),
            "/their/login" => {
                Json(json!({"token": "their-token", "expires": now() + 3600})).into_response()
            }
            "/their/packets" | "/their/request" | "/their/grant" => {
                StatusCode::NO_CONTENT.into_response()
            }
            _ => StatusCode::NOT_FOUND.into_response(),
        });
        seen.status = response.status().as_u16();
        self.state.lock().requests.push(seen);
        Ok(response)
    }

    /// Answers the requests for which `script` gives a response.
    pub(crate) fn script<R: IntoResponse>(
        &self,
        mut script: impl FnMut(&Seen) -> Option<R> + Send + 'static,
    ) {
        self.state.lock().script =
            Box::new(move |seen| script(seen).map(IntoResponse::into_response));
    }

    pub(crate) fn offer(&self, protocols: &[&'static str]) {
        self.state.lock().offers = protocols.to_vec();
    }

    pub(crate) fn info(&self) -> Value {
        let state = self.state.lock();
        let jwk = |(kid, pair): &(String, Ed25519KeyPair)| json!({"kty": "OKP", "crv": "Ed25519", "kid": kid, "x": BASE64.encode(pair.public_key())});
        let keys: Vec<_> = state.keys.iter().map(jwk).collect();
        let entry = |protocol: &&str| {
            let (version, parameters) = match *protocol {
                "https-token" => (
                    "0.0.0",
                    json!({"request-path": "/their/request", "grant-path": "/their/grant", "packet-path": "/their/packets"}),
                ),
                "https-jwt" => (
                    "1.0.0",
                    json!({"authenticate-path": "/their/login", "connect-path": "/their/packets", "keys": keys}),
                ),
                _ => (
                    "1.0.0",
                    json!({"websocket-path": "/their/socket", "topic-template": "them:{{host}}", "keys": keys}),
                ),
            };
            json!({"name": protocol, "version": version, "parameters": parameters})
        };
        json!({"amorphos-version": "0.1.0", "connection-protocols": state.offers.iter().map(entry).collect::<Vec<_>>(), "service-protocols": []})
    }

    pub(crate) fn add_key(&self) {
        self.state.lock().keys.push((
            format!("key-{}", fastrand::u64(..)),
            Ed25519KeyPair::generate().unwrap(),
        ));
    }

    /// Adds a key under the `kid` of the one that signed until now.
    pub(crate) fn add_key_with_the_same_kid(&self) {
        let keys = &mut self.state.lock().keys;
        let kid = keys.last().unwrap().0.clone();
        keys.push((kid, Ed25519KeyPair::generate().unwrap()));
    }

    pub(crate) fn withdraw_oldest_key(&self) {
        self.state.lock().keys.remove(0);
    }

    pub(crate) fn header(&self) -> Value {
        json!({"alg": "EdDSA", "kid": self.state.lock().keys.last().unwrap().0})
    }

    pub(crate) fn claims(&self, to: &Host) -> Value {
        json!({"iss": self.name, "aud": to.name(), "iat": now(), "exp": now() + 60, "jti": fastrand::u128(..).to_string()})
    }

    pub(crate) fn sign(&self, header: &Value, claims: &Value) -> String {
        let signed = format!("{}.{}", encode(header), encode(claims));
        let signature = self
            .state
            .lock()
            .keys
            .last()
            .unwrap()
            .1
            .sign(signed.as_bytes());
        format!("{signed}.{}", BASE64.encode(signature))
    }

    pub(crate) fn assertion(&self, to: &Host) -> String {
        self.sign(&self.header(), &self.claims(to))
    }

    pub(crate) fn requests(&self, path: &str) -> Vec<Seen> {
        self.state
            .lock()
            .requests
            .iter()
            .filter(|seen| seen.path == path)
            .cloned()
            .collect()
    }

    /// The messages in the packets that it has accepted.
    pub(crate) fn messages(&self) -> Vec<Value> {
        let accepted = self
            .requests("/their/packets")
            .into_iter()
            .filter(|seen| seen.status == 204);
        let messages = |body: Value| {
            body.get("packet").unwrap_or(&body)["messages"]
                .as_array()
                .unwrap()
                .clone()
        };
        accepted.flat_map(|seen| messages(seen.json())).collect()
    }

    pub(crate) async fn answer_to(&self, id: &str) -> Value {
        let find = async || {
            self.messages()
                .into_iter()
                .find(|message| message["reply-to"] == id)
        };
        found(&format!("{id} is answered"), find).await
    }

    /// A request to an action of `lab/bench`.
    pub(crate) fn request(&self, to: &Host, id: &str, action: &str, payload: Value) -> Value {
        json!({
            "sender": {"host": self.name, "protocol": "lab", "service": "visitor"},
            "id": id, "host": to.name(), "protocol": "lab", "service": "bench", "action": action, "payload": payload,
        })
    }

    pub(crate) async fn dial(&self, to: &Host) -> TlsStream<TcpStream> {
        let socket = TcpStream::connect(to.local_addr().unwrap()).await.unwrap();
        socket.set_nodelay(true).unwrap();
        self.connector
            .connect(to.name().host().to_owned().try_into().unwrap(), socket)
            .await
            .unwrap()
    }

    pub(crate) async fn exchange(
        &self,
        to: &Host,
        request: axum::http::request::Builder,
        body: impl Into<Body>,
    ) -> Seen {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(self.dial(to).await))
                .await
                .unwrap();
        tokio::spawn(connection);
        let (head, body) = sender
            .send_request(request.body(body.into()).unwrap())
            .await
            .unwrap()
            .into_parts();
        let body =
            String::from_utf8(to_bytes(Body::new(body), 1 << 20).await.unwrap().into()).unwrap();
        Seen {
            path: String::new(),
            status: head.status.as_u16(),
            headers: head.headers,
            body,
        }
    }

    pub(crate) async fn post(
        &self,
        to: &Host,
        path: &str,
        token: Option<&str>,
        body: impl ToString,
    ) -> Seen {
        let mut request = Request::post(path)
            .header("host", to.name().as_str())
            .header("content-type", "application/json");
        if let Some(token) = token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        self.exchange(to, request, body.to_string()).await
    }

    pub(crate) async fn authenticate(&self, to: &Host, assertion: &str) -> Seen {
        self.post(to, "/authenticate", None, json!({"assertion": assertion}))
            .await
    }

    pub(crate) async fn log_in(&self, to: &Host) -> String {
        let reply = self.authenticate(to, &self.assertion(to)).await;
        assert_eq!(reply.status, 200, "{}", reply.body);
        reply.json()["token"].as_str().unwrap().to_owned()
    }

    /// Logs in, and posts a packet that must be admitted.
    pub(crate) async fn deliver(&self, to: &Host, messages: &[Value]) {
        let reply = self
            .post(
                to,
                "/connect",
                Some(&self.log_in(to).await),
                json!({"messages": messages}),
            )
            .await;
        assert_eq!(reply.status, 204, "{}", reply.body);
    }

    /// The answer to `request`, without `action`, as the Amorphos text shows it.
    pub(crate) fn answer(&self, request: &Value, payload: Value) -> Value {
        let back = &request["sender"];
        json!({
            "sender": {"host": self.name, "protocol": request["protocol"], "service": request["service"]},
            "id": fastrand::u64(..).to_string(), "reply-to": request["id"],
            "host": back["host"], "protocol": back["protocol"], "service": back["service"], "payload": payload,
        })
    }

    pub(crate) async fn message(&self, index: usize) -> Value {
        found("a message arrives", async || {
            self.messages().get(index).cloned()
        })
        .await
    }
}

/// The mock `m.example`, and the host `b.example` that serves `lab` over all three protocols.
pub(crate) async fn mock_and_host() -> (Federation, Mock, Host, super::lab::Lab) {
    let (hosts, lab) = (
        Federation::new(super::federation::Over::Any),
        super::lab::Lab::new(),
    );
    let mock = Mock::start(&hosts, "m.example").await;
    let host = hosts.start("b.example", [lab.protocol()]).await;
    (hosts, mock, host, lab)
}
