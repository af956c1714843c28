//! The host's own limits, and crowds at its listener.

use std::time::Duration;

use amorphos::connection::{Directory, async_trait};
use amorphos::testing::Network;
use amorphos::{Config, Error, ErrorKind, Host, HostInfo, HostName, Limits};
use axum::body::Body;
use axum::http::Request;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::phoenix::Client;
use crate::support::federation::{Federation, Over, name};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, mock_and_host};
use crate::support::wait::until;

fn limits(change: impl FnOnce(&mut Limits)) -> Limits {
    let mut limits = Limits::default();
    change(&mut limits);
    limits
}

async fn simulated(network: &Network, host: &str, limits: Limits, lab: &Lab) -> Host {
    network
        .builder(Config::new(name(host)).limits(limits))
        .protocol(lab.protocol())
        .start()
        .await
        .unwrap()
}

async fn assert_closed(mut stream: impl AsyncRead + Unpin) {
    _ = tokio::time::timeout(Duration::from_secs(25), stream.read_to_end(&mut Vec::new()))
        .await
        .expect("it stays open");
}

async fn reason(from: &Host, payload: &Value) -> Option<String> {
    from.call::<_, ()>("b.example/lab/bench/echo", payload)
        .await
        .err()
        .map(|error| error.to_string())
}

#[tokio::test(start_paused = true)]
async fn the_1025th_running_request_of_one_peer_is_refused() {
    let (network, lab) = (Network::new(), Lab::new());
    network.start("b.example", [lab.protocol()]).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    (0..1023).for_each(|_| a.notify("b.example/lab/bench/hold", &()).unwrap());
    assert_eq!(reason(&a, &json!({})).await, None);
    a.notify("b.example/lab/bench/hold", &()).unwrap();
    assert_eq!(
        reason(&a, &json!({})).await.unwrap(),
        "overloaded: the limit running-per-peer of 1024 is reached"
    );
}

#[tokio::test(start_paused = true)]
async fn a_greedy_peer_leaves_a_quarter_of_the_total_for_the_others() {
    let (network, lab) = (Network::new(), Lab::new());
    simulated(
        &network,
        "b.example",
        limits(|limits| limits.running_total = 100),
        &lab,
    )
    .await;
    let (greedy, modest) = (
        network.start("a.example", []).await.unwrap(),
        network.start("c.example", []).await.unwrap(),
    );
    (0..100).for_each(|_| greedy.notify("b.example/lab/bench/hold", &()).unwrap());
    assert_eq!(
        reason(&greedy, &json!({})).await.unwrap(),
        "overloaded: the limit running-total of 100 is reached"
    );
    assert_eq!(
        (lab.seen().len(), reason(&modest, &json!({})).await),
        (75, None)
    );
}

#[tokio::test(start_paused = true)]
async fn running_payloads_are_bounded_and_a_stuck_handler_gives_its_room_back() {
    let (network, lab) = (Network::new(), Lab::new());
    simulated(
        &network,
        "b.example",
        limits(|limits| limits.running_bytes_per_peer = 1000),
        &lab,
    )
    .await;
    let a = network.start("a.example", []).await.unwrap();
    let of = |bytes: usize| json!({"t": "x".repeat(bytes - 8)});
    let stuck = a
        .call::<_, ()>("b.example/lab/bench/hold", &of(600))
        .timeout(Duration::from_secs(999))
        .into_future();
    let meanwhile = async { (reason(&a, &of(400)).await, reason(&a, &of(401)).await) };
    let (stuck, (under, over)) = tokio::join!(stuck, meanwhile);
    assert_eq!(
        (under, over.unwrap().as_str()),
        (
            None,
            "overloaded: the limit running-bytes-per-peer of 1000 is reached"
        )
    );
    assert_eq!(
        stuck.unwrap_err().to_string(),
        "unavailable: the handler ran past the limit handler-timeout of 300s"
    );
    assert_eq!(reason(&a, &of(1000)).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_at_once_and_empties_again() {
    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    network
        .start("b.example", [Lab::new().protocol()])
        .await
        .unwrap();
    let ballast: amorphos::Payload = json!({"t": "x".repeat(500_000)})
        .to_string()
        .parse()
        .unwrap();
    let error = (0..40)
        .find_map(|_| a.notify("b.example/lab/bench/echo", &ballast).err())
        .unwrap();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::Overloaded, false)
    );
    assert!(
        error
            .to_string()
            .contains("queued-bytes-per-peer of 16777216"),
        "{error}"
    );
    // A sixteenth is kept for refusals.
    assert!((15 << 20) - a.stats().queued_bytes < 500_000);
    until("the queue is empty", async || a.stats().queued_bytes == 0).await;
}

#[tokio::test(start_paused = true)]
async fn the_queues_take_their_last_byte_and_no_more() {
    // Of 16,000 for a peer, a sixteenth is kept for refusals; of the total, a quarter as well.
    for (total, room, limit) in [
        (1 << 20, 15_000, "queued-bytes-per-peer of 16000"),
        (16_000, 11_000, "queued-bytes-total of 16000"),
    ] {
        let small = limits(|limits| {
            (limits.queued_bytes_per_peer, limits.queued_bytes_total) = (16_000, total)
        });
        let a = simulated(&Network::new(), "a.example", small, &Lab::new()).await;
        let queue = |bytes| a.notify("b.example/lab/bench/echo", &json!({"t": "x".repeat(bytes)}));
        queue(1000).unwrap();
        let used = a.stats().queued_bytes;
        let fitting = room - used - (used - 1000);
        let error = queue(fitting + 1).unwrap_err().to_string();
        assert!(error.contains(limit), "{error}");
        queue(fitting).unwrap();
        assert_eq!(a.stats().queued_bytes, room);
    }
}

#[tokio::test(start_paused = true)]
async fn modest_peers_fill_the_running_total_and_no_more() {
    let (network, lab) = (Network::new(), Lab::new());
    simulated(
        &network,
        "b.example",
        limits(|limits| limits.running_total = 20),
        &lab,
    )
    .await;
    let a = network.start("a.example", []).await.unwrap();
    let c = network.start("c.example", []).await.unwrap();
    (0..10).for_each(|_| c.notify("b.example/lab/bench/hold", &()).unwrap());
    (0..9).for_each(|_| a.notify("b.example/lab/bench/hold", &()).unwrap());
    until("19 are running", async || lab.seen().len() == 19).await;
    assert_eq!(reason(&a, &json!({})).await, None);
    a.notify("b.example/lab/bench/hold", &()).unwrap();
    assert_eq!(
        reason(&a, &json!({})).await.unwrap(),
        "overloaded: the limit running-total of 20 is reached"
    );
}

#[tokio::test(start_paused = true)]
async fn host_information_may_take_ten_seconds_and_no_more() {
    struct Slow(Duration);
    #[async_trait]
    impl Directory for Slow {
        async fn fetch(&self, host: &HostName) -> Result<HostInfo, Error> {
            tokio::time::sleep(self.0).await;
            Ok(HostInfo::new(host.clone(), Vec::new(), Vec::new()))
        }
    }
    for (millis, outcome) in [(9_990, Ok(())), (10_010, Err(true))] {
        let a = amorphos::builder(Config::new(name("a.example")));
        let a = a
            .directory(Slow(Duration::from_millis(millis)))
            .start()
            .await
            .unwrap();
        let found = a.discover(&name("b.example")).await.map(drop);
        assert_eq!(
            found.map_err(|error| error.to_string().contains("host-info-timeout of 10s")),
            outcome
        );
    }
}

#[tokio::test]
async fn a_slow_handshake_head_or_join_is_served_within_its_time() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    assert_eq!(b.limits().handshake_timeout, Duration::from_secs(10));
    let dawdle = || tokio::time::sleep(Duration::from_secs(6));
    let handshake = async {
        let socket = TcpStream::connect(b.local_addr().unwrap()).await.unwrap();
        dawdle().await;
        b.tls().connect(b.name(), socket).await.unwrap();
    };
    let head = async {
        let mut stream = mock.dial(&b).await;
        stream
            .write_all(b"GET /.amorphos HTTP/1.1\r\nHost: b")
            .await
            .unwrap();
        dawdle().await;
        stream.write_all(b".example\r\n\r\n").await.unwrap();
        let mut status = [0; 12];
        stream.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
    };
    let join = async {
        let mut client = Client::open(&mock, &b).await;
        dawdle().await;
        let reply = client.join(&mock, &b, "1", "remotes:m.example").await;
        assert_eq!(reply[4]["status"], "ok");
    };
    tokio::join!(handshake, head, join);
}

#[tokio::test(start_paused = true)]
async fn the_table_of_peers_is_bounded_and_makes_room_from_the_unused() {
    let (network, lab) = (Network::new(), Lab::new());
    let b = simulated(
        &network,
        "b.example",
        limits(|limits| limits.peers = 2),
        &lab,
    )
    .await;
    for n in 0..10 {
        let error = b
            .call::<_, ()>(format!("gone{n}.example/lab/bench/echo"), &())
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NoSuchHost);
    }
    for host in ["a.example", "c.example"] {
        assert_eq!(
            reason(&network.start(host, []).await.unwrap(), &json!({})).await,
            None
        );
    }
    let error = b
        .call::<_, ()>("d.example/lab/bench/echo", &())
        .await
        .unwrap_err();
    assert_eq!(error.to_string(), "the limit peers of 2 is reached");
    tokio::time::sleep(Duration::from_secs(3600)).await;
    assert!(b.peers().is_empty());
}

#[tokio::test]
async fn a_peer_with_lower_packet_limits_is_sent_smaller_packets() {
    let hosts = Federation::new(Over::PhoenixChannel);
    let small =
        limits(|limits| (limits.packet.packet_bytes, limits.packet.packet_messages) = (10_000, 7));
    hosts
        .start_with(
            hosts.config("b.example").limits(small),
            [Lab::new().protocol()],
        )
        .await;
    let a = hosts.start("a.example", []).await;
    let payloads: Vec<_> = (0..60).map(|n| json!({"t": "x".repeat(n * 50)})).collect();
    assert_eq!(
        join_all(payloads.iter().map(|payload| reason(&a, payload))).await,
        vec![None; 60]
    );
    assert!(
        reason(&a, &json!({"t": "x".repeat(10_000)}))
            .await
            .unwrap()
            .contains("packet-bytes of 10000")
    );
}

#[tokio::test]
async fn a_handshake_head_body_or_join_that_stalls_is_cut_off() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let b = hosts
        .start_with(
            hosts.config("b.example").limits(limits(|limits| {
                limits.handshake_timeout = Duration::from_secs(2)
            })),
            [],
        )
        .await;
    let handshake =
        async { assert_closed(TcpStream::connect(b.local_addr().unwrap()).await.unwrap()).await };
    let head = async {
        let mut stream = mock.dial(&b).await;
        stream
            .write_all(b"GET /.amorphos HTTP/1.1\r\nHost: b")
            .await
            .unwrap();
        assert_closed(stream).await;
    };
    let body = async {
        let stalled = Body::from_stream(
            stream::iter([Ok::<_, std::io::Error>("{")]).chain(stream::pending()),
        );
        mock.exchange(&b, Request::post("/authenticate"), stalled)
            .await
            .assert_refused(400, "handshake-timeout of 2s");
    };
    let join = async {
        Client::open(&mock, &b)
            .await
            .assert_closed(1008, "handshake-timeout of 2s")
            .await
    };
    tokio::join!(handshake, head, body, join);
}

#[tokio::test]
async fn a_crowd_of_silent_connections_does_not_lock_a_peer_out() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let few = limits(|limits| {
        (limits.connections, limits.handshake_timeout) = (64, Duration::from_secs(600))
    });
    let b = hosts
        .start_with(
            hosts.config("b.example").limits(few),
            [Lab::new().protocol()],
        )
        .await;
    let (mut silent, mut unjoined) = (Vec::new(), Vec::new());
    for _ in 0..100 {
        silent.push(TcpStream::connect(b.local_addr().unwrap()).await.unwrap());
        unjoined.push(Client::open(&mock, &b).await);
    }
    let a = hosts.start("a.example", []).await;
    assert_eq!(reason(&a, &json!({})).await, None);
    assert_eq!(a.peers()[0].links[0].protocol, "phoenix-channel");
    assert_closed(silent.remove(0)).await;
}

#[tokio::test]
async fn one_host_may_hold_64_links_and_no_more() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let mut clients = Vec::new();
    for _ in 0..64 {
        clients.push(Client::joined(&mock, &b).await);
    }
    let refused = Client::open(&mock, &b)
        .await
        .join(&mock, &b, "1", "remotes:m.example")
        .await;
    assert_eq!(
        refused[4]["response"],
        json!({"error-code": "overloaded", "reason": "a host may have 64 links at most"})
    );
}

#[tokio::test]
async fn a_flood_of_made_up_issuers_is_refused_while_a_known_peer_is_served() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let mute = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    (0..257)
        .for_each(|n| hosts.resolve(&format!("made-up{n}.example"), mute.local_addr().unwrap()));
    let patient = limits(|limits| {
        (limits.host_info_timeout, limits.handshake_timeout) =
            (Duration::from_secs(600), Duration::from_secs(600))
    });
    let b = hosts
        .start_with(hosts.config("b.example").limits(patient), [])
        .await;
    mock.log_in(&b).await;
    let claim = async |n: usize| {
        let mut claims = mock.claims(&b);
        claims["iss"] = format!("made-up{n}.example").into();
        mock.authenticate(&b, &mock.sign(&mock.header(), &claims))
            .await
    };
    let meanwhile = async {
        let mut dialled = Vec::new();
        while dialled.len() < 256 {
            dialled.push(mute.accept().await.unwrap());
        }
        claim(256).await.assert_refused(429, "256 unknown hosts");
        mock.log_in(&b).await;
    };
    tokio::select! {
        _ = join_all((0..256).map(claim)) => panic!("the made-up issuers cannot have answered"),
        () = meanwhile => {}
    }
}
