//! The same job by other means, each with the best settings that we know of.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amorphos::dev::{Authority, Issued};
use futures_util::{FutureExt, SinkExt, StreamExt};
use jsonrpsee::core::client::ClientT;
use jsonrpsee::core::traits::ToRpcParams;
use jsonrpsee::server::{RpcModule, Server, ServerConfig, stop_channel};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::value::RawValue;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use crate::load::{self, Call, Job, Round};
use crate::process::Killed;

/// The same as ours.
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub(crate) struct Certificates {
    pub(crate) issued: Issued,
    pub(crate) authority: String,
    pub(crate) client: rustls::ClientConfig,
}

impl Certificates {
    pub(crate) fn new() -> Self {
        let (authority, mut roots) = (Authority::new().unwrap(), rustls::RootCertStore::empty());
        roots
            .add(CertificateDer::from_pem_slice(authority.certificate().as_bytes()).unwrap())
            .unwrap();
        let client = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        Self {
            issued: authority.issue(&"127.0.0.1".parse().unwrap()).unwrap(),
            authority: authority.certificate().to_owned(),
            client,
        }
    }

    /// Listens on loopback, and hands each TLS connection to `serve`.
    pub(crate) async fn listen<F: Future<Output: Send> + Send + 'static>(
        &self,
        alpn: &str,
        serve: impl Fn(tokio_rustls::server::TlsStream<TcpStream>) -> F + Send + 'static,
    ) -> SocketAddr {
        let chain =
            vec![CertificateDer::from_pem_slice(self.issued.certificate.as_bytes()).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(self.issued.key.as_bytes()).unwrap();
        let mut config = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .unwrap();
        config.alpn_protocols = vec![alpn.into()];
        let (acceptor, listener) = (
            TlsAcceptor::from(Arc::new(config)),
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
        );
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                if let Ok(stream) = acceptor.accept(socket).await {
                    tokio::spawn(serve(stream));
                }
            }
        });
        address
    }
}

/// Parameters that are encoded once, as ours are.
struct Encoded(Box<RawValue>);

impl ToRpcParams for Encoded {
    fn to_rpc_params(self) -> Result<Option<Box<RawValue>>, serde_json::Error> {
        Ok(Some(self.0))
    }
}

async fn jsonrpsee_server(certificates: &Certificates, alpn: &str) -> SocketAddr {
    let mut module = RpcModule::new(());
    module
        .register_method("echo", |params, _, _| params.parse::<Job>())
        .unwrap();
    let config = ServerConfig::builder()
        .max_connections(10_000)
        .set_message_buffer_capacity(4096)
        .build();
    let (builder, (stop, running)) = (
        Server::builder().set_config(config).to_service_builder(),
        stop_channel(),
    );
    let serve = move |stream| {
        let _keep_running = &running;
        jsonrpsee::server::serve(stream, builder.clone().build(module.clone(), stop.clone()))
    };
    certificates.listen(alpn, serve).await
}

fn jsonrpsee_call(client: impl ClientT + Send + Sync + 'static) -> Call {
    let client = Arc::new(client);
    load::call(move |job| {
        let (client, params) = (
            Arc::clone(&client),
            Encoded(serde_json::value::to_raw_value(job).unwrap()),
        );
        async move { client.request("echo", params).await.unwrap() }
    })
}

pub(crate) async fn jsonrpsee_wss(certificates: &Certificates) -> Call {
    let url = format!("wss://{}", jsonrpsee_server(certificates, "http/1.1").await);
    let builder = jsonrpsee::ws_client::WsClientBuilder::new()
        .with_custom_cert_store(certificates.client.clone());
    jsonrpsee_call(
        builder
            .max_concurrent_requests(4096)
            .set_tcp_no_delay(true)
            .build(url)
            .await
            .unwrap(),
    )
}

pub(crate) async fn jsonrpsee_https(certificates: &Certificates, alpn: &str) -> Call {
    let url = format!("https://{}", jsonrpsee_server(certificates, alpn).await);
    let builder = jsonrpsee::http_client::HttpClientBuilder::new()
        .with_custom_cert_store(certificates.client.clone());
    jsonrpsee_call(builder.set_tcp_no_delay(true).build(url).unwrap())
}

/// Debian puts it outside an ordinary user's `PATH`.
pub(crate) fn nats_server() -> Command {
    let mut command = Command::new("nats-server");
    command.env(
        "PATH",
        std::env::var("PATH").unwrap_or_default() + ":/usr/sbin",
    );
    command
}

/// The caller is on one server and the callee on the other. The route between them has no TLS.
pub(crate) async fn nats(certificates: &Certificates) -> (Call, Vec<Killed>) {
    let folder = crate::hosts::folder();
    std::fs::write(
        folder.path().join("cert.pem"),
        &certificates.issued.certificate,
    )
    .unwrap();
    std::fs::write(folder.path().join("key.pem"), &certificates.issued.key).unwrap();
    let ports = [(); 4]
        .map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|held| held.local_addr().unwrap().port());
    let (mut servers, mut clients) = (Vec::new(), Vec::new());
    for (port, route, other) in [
        (ports[0], ports[2], ports[3]),
        (ports[1], ports[3], ports[2]),
    ] {
        let arguments = format!(
            "-a 127.0.0.1 -p {port} --tls --tlscert cert.pem --tlskey key.pem --cluster_name bench \
             --cluster nats://127.0.0.1:{route} --routes nats://127.0.0.1:{other}"
        );
        let server = nats_server()
            .args(arguments.split(' '))
            .current_dir(&folder)
            .stderr(Stdio::null())
            .spawn();
        servers.push(Killed(server.expect("nats-server is installed")));
        let options =
            async_nats::ConnectOptions::new().tls_client_config(certificates.client.clone());
        let options = options
            .retry_on_initial_connect()
            .ignore_discovered_servers();
        clients.push(
            options
                .connect(format!("tls://127.0.0.1:{port}"))
                .await
                .unwrap(),
        );
    }
    let (caller, callee) = (clients.remove(0), clients.remove(0));
    let mut requests = callee.subscribe("echo").await.unwrap();
    tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            let job: Job = serde_json::from_slice(&request.payload).unwrap();
            callee
                .publish(
                    request.reply.unwrap(),
                    serde_json::to_vec(&job).unwrap().into(),
                )
                .await
                .unwrap();
        }
    });
    let started = Instant::now();
    while caller
        .request("echo", serde_json::to_vec(&Job::new(0)).unwrap().into())
        .await
        .is_err()
    {
        assert!(
            started.elapsed() < Duration::from_secs(30),
            "the NATS servers did not find each other"
        );
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let call = load::call(move |job| {
        let (caller, body) = (caller.clone(), serde_json::to_vec(job).unwrap());
        async move {
            serde_json::from_slice(&caller.request("echo", body.into()).await.unwrap().payload)
                .unwrap()
        }
    });
    (call, servers)
}

/// The most that the transport allows: one task at each end, no parsing, and writes in batches.
pub(crate) async fn ceiling(certificates: &Certificates, in_flight: usize) -> Round {
    let config = Some(WebSocketConfig::default().read_buffer_size(16 << 10));
    let serve = async move |stream| {
        let mut socket = tokio_tungstenite::accept_async_with_config(stream, config)
            .await
            .unwrap();
        while let Some(Ok(first)) = socket.next().await {
            _ = socket.feed(first).await;
            while let Some(Some(Ok(ready))) = socket.next().now_or_never() {
                _ = socket.feed(ready).await;
            }
            _ = socket.flush().await;
        }
    };
    let address = certificates
        .listen("http/1.1", move |stream| async move { serve(stream).await })
        .await;
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let stream = TlsConnector::from(Arc::new(certificates.client.clone()))
        .connect(address.ip().into(), socket)
        .await
        .unwrap();
    let (mut socket, _) =
        tokio_tungstenite::client_async_with_config(format!("wss://{address}"), stream, config)
            .await
            .unwrap();

    let message = Message::text(serde_json::to_string(&Job::new(0)).unwrap());
    let (started, mut sent, mut latencies) = (Instant::now(), VecDeque::new(), Vec::new());
    while started.elapsed() < Duration::from_secs(1) {
        while sent.len() < in_flight {
            sent.push_back(Instant::now());
            socket.feed(message.clone()).await.unwrap();
        }
        socket.flush().await.unwrap();
        let mut echoed = socket.next().await;
        while let Some(echo) = echoed {
            assert_eq!(echo.unwrap(), message);
            latencies.push(sent.pop_front().unwrap().elapsed());
            echoed = socket.next().now_or_never().flatten();
        }
    }
    Round::of(latencies, started.elapsed())
}
