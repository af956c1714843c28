//! The keys and commands for a host behind an outbound proxy, at another name, or with no port.

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

use super::forwarding::end_tls;
use super::{EXAMPLE, EXON, PING};
use crate::support::daemon::{Daemon, Site};
use crate::support::wait;

/// Serves what `amorphos info` prints as the one file of the web site `b.example`.
async fn publish(site: &Site, host: &Daemon) -> Value {
    let info = host.run(&["info"]).await.ok().to_owned();
    let routes =
        axum::Router::new().route("/.well-known/amorphos", axum::routing::get(info.clone()));
    let plain = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let front = TcpListener::bind(site.address("b.example")).await.unwrap();
    end_tls(
        front,
        site.authority(),
        "b.example",
        plain.local_addr().unwrap(),
    );
    tokio::spawn(axum::serve(plain, routes).into_future());
    serde_json::from_str(&info).unwrap()
}

#[tokio::test]
async fn a_host_is_reached_at_its_endpoint_by_information_published_before_its_first_start() {
    let site = Site::new(["a.example", "b.example", "runs.example"]);
    let mut b = site.daemon("runs.example", &format!("{EXON}{EXAMPLE}"));
    b.set("AMORPHOS_NAME", "b.example");
    b.set("AMORPHOS_ENDPOINT", "runs.example");
    let published = publish(&site, &b).await;
    b.start().await;
    assert_eq!(b.run(&["info"]).await.lines(), [published]);
    site.start("a.example", "").await.run(&PING).await.ok();
}

#[tokio::test]
async fn a_host_with_no_open_port_is_called_over_the_link_that_it_keeps() {
    let site = Site::new(["a.example", "b.example"]);
    let mut b = site.daemon("b.example", "keep-linked = ['a.example']");
    b.set("AMORPHOS_LISTEN", "127.0.0.1:0");
    publish(&site, &b).await;
    let a = site.start("a.example", "").await;
    b.start().await;
    wait::until("it has linked", async || {
        a.get("/v1/peers").await["peers"][0]["health"] == "up"
    })
    .await;
    a.run(&PING).await.ok();

    let step = async || {
        let steps = b.run(&["inspect", "b.example", "--json"]).await.lines();
        steps.into_iter().find(|step| step["step"] == "published")
    };
    assert_eq!(step().await, None);
    b.run(&["keys", "rotate"]).await.ok();
    let outdated = step().await.expect("the copy is found to be outdated");
    assert_eq!(outdated["ok"], false);
    assert!(outdated["advice"].to_string().contains("amorphos info"));
}

#[tokio::test]
async fn other_hosts_are_dialled_through_the_proxy_but_for_its_exceptions() {
    let site = Site::new(["a.example", "b.example", "c.example"]);
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let settings = format!(
        "proxy = 'http://ada:hunter2@{}'\nproxy-except = ['c.example']",
        proxy.local_addr().unwrap()
    );
    let ((seen, mut heads), target) = (mpsc::unbounded_channel(), site.address("b.example"));
    tokio::spawn(async move {
        while let Ok((socket, _)) = proxy.accept().await {
            let (mut front, mut head) = (BufReader::new(socket), String::new());
            while front.read_line(&mut head).await.unwrap() > 2 {}
            _ = seen.send(head);
            front.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            let mut back = TcpStream::connect(target).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut front, &mut back).await });
        }
    });
    let (mut a, _b, _c) = tokio::join!(
        site.start("a.example", &settings),
        site.start("b.example", ""),
        site.start("c.example", "")
    );
    a.run(&["call", "c.example", "status", "monitor", "ping"])
        .await
        .ok();
    assert!(heads.is_empty());
    a.run(&PING).await.ok();
    let head = heads.try_recv().unwrap();
    assert!(
        head.starts_with("CONNECT ") && head.contains("Basic YWRhOmh1bnRlcjI="),
        "{head}"
    );

    a.set(
        "AMORPHOS_FEDERATION_PROXY",
        "socks5://ada:hunter2@127.0.0.1:1",
    );
    let refused = a.run(&["peers"]).await;
    refused.fails(&["AMORPHOS_FEDERATION_PROXY"]);
    assert!(!(refused.stderr + &a.log()).contains("hunter2"));
}

#[tokio::test]
async fn an_expired_certificate_shows_in_the_log_the_metrics_and_the_admin_api() {
    let mut a = Site::new(["a.example"]).daemon("a.example", "");
    let key = rcgen::KeyPair::generate().unwrap();
    let mut leaf = rcgen::CertificateParams::new(["a.example".to_owned()]).unwrap();
    leaf.not_after = rcgen::date_time_ymd(2001, 1, 1);
    a.write("cert.pem", leaf.self_signed(&key).unwrap().pem());
    a.write("key.pem", key.serialize_pem());
    a.start().await;
    assert_eq!(
        a.get("/v1/host").await["certificate-expires"],
        "2001-01-01T00:00:00Z"
    );
    let metrics = a.http("GET", "/metrics", "").await.1;
    assert!(metrics.contains("\namorphos_certificate_expiry_timestamp_seconds 978307200\n"));
    wait::until("it warns", async || a.log().contains("expired")).await;
}
