//! Federating through an outbound proxy.

use std::net::SocketAddr;
use std::sync::Arc;

use amorphos::net::{AddressPolicy, Proxy};
use amorphos::{ErrorKind, Host, HostList};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::{assert_explains, failed_call, failed_step};
use crate::support::daemon::Port;
use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::wait::until;

/// A proxy that refuses everything, and the heads of the requests that it has had.
async fn refusing_proxy() -> (SocketAddr, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, heads) = (
        listener.local_addr().unwrap(),
        Arc::<Mutex<Vec<_>>>::default(),
    );
    let seen = heads.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (mut socket, mut head) = (BufReader::new(socket), String::new());
            while socket.read_line(&mut head).await.unwrap_or(0) > 2 {}
            seen.lock().push(head);
            _ = socket.write_all(b"HTTP/1.1 403 No\r\nVia: x\r\n\r\n").await;
        }
    });
    (address, heads)
}

async fn behind(hosts: &Federation, proxy: Proxy) -> Host {
    let config = hosts.config("a.example").proxy(proxy);
    hosts.start_with(config, []).await
}

#[tokio::test]
async fn the_proxy_is_asked_for_every_host_but_the_exceptions() {
    let (hosts, (address, heads)) = (Federation::new(Over::Any), refusing_proxy().await);
    hosts.start("b.example", [Lab::new().protocol()]).await;
    let proxy = Proxy::new(&format!("http://me:p%40ss@{address}")).unwrap();
    let a = behind(&hosts, proxy.except(HostList::new(["b.example"]).unwrap())).await;
    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .await
        .unwrap();
    assert!(heads.lock().is_empty());

    let peer = format!("localhost:{}", address.port());
    let (step, error) = failed_step(&a, &peer).await;
    assert_eq!(step, "tcp");
    assert_explains(&error, "status 403", "allow CONNECT");
    let head = heads.lock().remove(0);
    assert!(
        head.starts_with(&format!("CONNECT {peer} HTTP/1.1\r\n")),
        "{head}"
    );
    assert!(
        head.contains("Proxy-Authorization: Basic bWU6cEBzcw==\r\n"),
        "{head}"
    );
}

#[tokio::test]
async fn the_proxy_is_not_asked_for_what_the_policy_rules_out() {
    let (hosts, (address, heads)) = (Federation::new(Over::Any), refusing_proxy().await);
    let config = hosts
        .config("a.example")
        .address_policy(AddressPolicy::default());
    let config = config.proxy(Proxy::new(&format!("http://{address}")).unwrap());
    let a = hosts.start_with(config, []).await;
    for peer in [
        "b.example",
        &address.to_string(),
        &format!("localhost:{}", address.port()),
    ] {
        assert_eq!(failed_call(&a, peer).await.kind(), ErrorKind::NotAllowed);
    }
    assert_eq!(
        failed_call(&a, "nowhere.invalid").await.kind(),
        ErrorKind::NoSuchHost
    );
    assert!(heads.lock().is_empty());
}

#[test]
fn a_bad_url_is_refused_without_showing_its_password() {
    for url in [
        "me:secret@proxy:3128",
        "socks5://me:secret@proxy",
        "http://me:secret/1@proxy",
        "http://proxy/secret",
    ] {
        let error = Proxy::new(url).unwrap_err().to_string();
        assert!(
            error.contains("http://host:port") && !error.contains("secret"),
            "{error}"
        );
    }
    assert!(!format!("{:?}", Proxy::new("http://me:secret@proxy")).contains("secret"));
}

#[tokio::test]
#[ignore = "needs tinyproxy"]
async fn every_protocol_passes_through_tinyproxy() {
    let (port, file) = (Port::reserve(), tempfile::NamedTempFile::new().unwrap());
    let address = port.address();
    let settings = format!(
        "Listen 127.0.0.1\nPort {}\nLogLevel Critical\nBasicAuth me secret\n",
        address.port()
    );
    std::fs::write(&file, settings).unwrap();
    let mut command = tokio::process::Command::new("tinyproxy");
    command
        .args(["-d", "-c"])
        .arg(file.path())
        .kill_on_drop(true);
    let _tinyproxy = command.spawn().expect("tinyproxy is installed");
    until("it listens", async || {
        TcpStream::connect(address).await.is_ok()
    })
    .await;

    let proxy = |password| Proxy::new(&format!("http://me:{password}@{address}")).unwrap();
    for over in [Over::PhoenixChannel, Over::HttpsJwt, Over::HttpsToken] {
        let hosts = Federation::new(over);
        hosts.start("b.example", [Lab::new().protocol()]).await;
        let a = behind(&hosts, proxy("wrong")).await;
        assert_explains(
            &failed_call(&a, "b.example").await,
            "user and password",
            "proxy's URL",
        );
        a.shutdown().await;
        let a = behind(&hosts, proxy("secret")).await;
        a.call::<_, ()>("b.example/lab/bench/echo", &())
            .await
            .unwrap();
    }
}
