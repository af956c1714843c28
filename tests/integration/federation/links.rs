//! Choosing, losing and regaining links.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use amorphos::connection::PhoenixChannel;
use amorphos::{Host, Limits};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::response::IntoResponse;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::Mock;
use crate::support::relay::Relay;
use crate::support::wait::until;

fn links(host: &Host) -> Vec<String> {
    host.peers()
        .into_iter()
        .flat_map(|peer| peer.links)
        .map(|link| link.protocol)
        .collect()
}

async fn echo(from: &Host, to: &Host) {
    from.call::<_, ()>(format!("{}/lab/bench/echo", to.name()), &())
        .await
        .unwrap();
}

#[tokio::test]
async fn the_callers_order_of_preference_decides_among_common_protocols() {
    for (ours, theirs, chosen) in [
        (
            vec!["phoenix-channel", "https-jwt"],
            vec!["https-jwt", "phoenix-channel"],
            "phoenix-channel",
        ),
        (
            vec!["https-token", "https-jwt"],
            vec!["https-jwt", "https-token"],
            "https-token",
        ),
        (
            vec!["phoenix-channel", "https-jwt"],
            vec!["https-token", "https-jwt"],
            "https-jwt",
        ),
    ] {
        let hosts = Federation::new(Over::Any);
        let a = hosts
            .start_with(hosts.config("a.example").connections(ours), [])
            .await;
        let b = hosts
            .start_with(
                hosts.config("b.example").connections(theirs),
                [Lab::new().protocol()],
            )
            .await;
        echo(&a, &b).await;
        assert_eq!(links(&a)[0], chosen);
    }
}

#[tokio::test]
async fn a_peer_that_returns_with_other_protocols_is_found_at_once() {
    let hosts = Federation::new(Over::Any);
    let a = hosts.start("a.example", []).await;
    for only in [
        "phoenix-channel",
        "https-jwt",
        "https-token",
        "phoenix-channel",
    ] {
        let b = hosts
            .start_with(
                hosts.config("b.example").connections([only]),
                [Lab::new().protocol()],
            )
            .await;
        echo(&a, &b).await;
        assert!(links(&a).contains(&only.to_owned()));
        b.shutdown().await;
    }
}

/// `p.example` lives inside an axum application, whose middleware turns upgrades away.
#[tokio::test]
async fn a_host_falls_back_while_upgrades_are_blocked_and_returns_later() {
    let (hosts, mut limits) = (Federation::new(Over::Any), Limits::default());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    hosts.resolve("p.example", listener.local_addr().unwrap());
    let p = hosts
        .start_with(
            hosts
                .config("p.example")
                .connections(["https-jwt", "phoenix-channel"]),
            [Lab::new().protocol()],
        )
        .await;
    limits.fallback_retry = Duration::from_millis(50);
    let a = hosts
        .start_with(hosts.config("a.example").limits(limits), [])
        .await;

    let blocked = Arc::new(AtomicBool::new(true));
    let gate = Arc::clone(&blocked);
    let app = p
        .router()
        .layer(from_fn(move |request: Request, next: Next| {
            let refuse = gate.load(Ordering::Relaxed) && request.headers().contains_key("upgrade");
            async move {
                if refuse {
                    StatusCode::FORBIDDEN.into_response()
                } else {
                    next.run(request).await
                }
            }
        }));
    let tls = p.tls().clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let Ok(stream) = tls.accept(socket).await else {
                continue;
            };
            let service = hyper_util::service::TowerToHyperService::new(app.clone());
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(hyper_util::rt::TokioIo::new(stream), service)
                    .with_upgrades(),
            );
        }
    });

    let dialled = || {
        a.peers()[0]
            .links
            .iter()
            .filter(|link| link.dialled)
            .map(|link| link.protocol.clone())
            .collect::<Vec<_>>()
    };
    echo(&a, &p).await;
    assert_eq!(dialled(), ["https-jwt"]);
    blocked.store(false, Ordering::Relaxed);
    until("the socket has replaced the fallback", async || {
        links(&a) == ["phoenix-channel"]
    })
    .await;
    echo(&a, &p).await;
}

#[tokio::test]
async fn hosts_that_dial_each_other_at_once_lose_nothing_and_each_uses_its_own_link() {
    let hosts = Federation::new(Over::PhoenixChannel);
    let (a, b) = (
        hosts.start("a.example", [Lab::new().protocol()]).await,
        hosts.start("b.example", [Lab::new().protocol()]).await,
    );
    tokio::join!(echo(&a, &b), echo(&b, &a));
    for host in [&a, &b] {
        let dialled: Vec<_> = host.peers()[0]
            .links
            .iter()
            .map(|link| link.dialled)
            .collect();
        assert_eq!(dialled, [true, false]);
    }
}

#[tokio::test]
async fn an_idle_link_is_closed_stays_closed_and_reopens_on_demand() {
    let (hosts, mut limits) = (Federation::new(Over::PhoenixChannel), Limits::default());
    limits.link_idle = Duration::from_millis(200);
    let a = hosts
        .start_with(hosts.config("a.example").limits(limits), [])
        .await;
    let b = hosts.start("b.example", [Lab::new().protocol()]).await;
    for _ in 0..2 {
        echo(&a, &b).await;
        until("both ends have closed it", async || {
            links(&a).is_empty() && links(&b).is_empty()
        })
        .await;
        assert!(a.peers()[0].last_error.is_none() && b.peers()[0].last_error.is_none());
    }
}

#[tokio::test]
async fn a_link_comes_back_unasked_after_the_peer_restarts() {
    let hosts = Federation::new(Over::PhoenixChannel);
    let (a, b) = (
        hosts.start("a.example", []).await,
        hosts.start("b.example", [Lab::new().protocol()]).await,
    );
    echo(&a, &b).await;
    b.abort().await;
    until("the loss is noticed", async || {
        a.peers()[0].last_error.is_some()
    })
    .await;
    let b = hosts.start("b.example", []).await;
    until("the link is back", async || {
        links(&b).len() == 1 && a.peers()[0].last_error.is_none()
    })
    .await;
}

#[tokio::test]
async fn a_socket_that_has_silently_died_is_found_by_heartbeat_and_redialled() {
    let hosts = Federation::new(Over::PhoenixChannel);
    let relay = Relay::start(&hosts, "p.example").await;
    let p = relay
        .host(hosts.config("p.example"), |builder| {
            builder.protocol(Lab::new().protocol())
        })
        .await;
    let quick = PhoenixChannel::new().heartbeat(Duration::from_millis(700));
    let a = hosts
        .builder(hosts.config("a.example"))
        .connection(quick)
        .start()
        .await
        .unwrap();
    echo(&a, &p).await;
    let before = relay.connections();
    relay.freeze();
    until("it has dialled again", async || {
        relay.connections() > before && links(&a).len() == 1
    })
    .await;
    echo(&a, &p).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn cutting_the_link_under_load_hangs_no_call_and_runs_no_handler_twice() {
    const DEADLINE: Duration = Duration::from_millis(700);
    for over in [Over::PhoenixChannel, Over::HttpsJwt, Over::HttpsToken] {
        let (hosts, lab) = (Federation::new(over), Lab::new());
        let relay = Relay::start(&hosts, "p.example").await;
        let way_back = Relay::start(&hosts, "q.example").await;
        let p = relay
            .host(hosts.config("p.example"), |builder| {
                builder.protocol(lab.protocol())
            })
            .await;
        let a = way_back
            .host(hosts.config("q.example"), |builder| builder)
            .await;
        let done = AtomicBool::new(false);
        let caller = async |worker: usize| {
            let mut outcomes = Vec::new();
            while !done.load(Ordering::Relaxed) && outcomes.len() < 100_000 {
                let mark = json!({"worker": worker, "n": outcomes.len()});
                let call = a
                    .call::<_, Value>("p.example/lab/bench/note", &mark)
                    .timeout(DEADLINE);
                // Timers fire in order, so however slow the machine, the call's own comes first.
                let outcome = tokio::select! {
                    biased;
                    outcome = call.into_future() => outcome,
                    () = async { tokio::time::sleep(DEADLINE + Duration::from_millis(50)).await } => panic!("a call outlived its deadline"),
                };
                outcomes.push((mark.to_string(), outcome));
            }
            outcomes
        };
        let cutter = async {
            for _ in 0..8 {
                let before = lab.seen().len();
                until("calls are flowing", async || lab.seen().len() > before + 50).await;
                relay.cut();
                way_back.cut();
            }
            done.store(true, Ordering::Relaxed);
        };
        let (outcomes, ()) = tokio::join!(join_all((0..32).map(caller)), cutter);
        p.shutdown().await;

        let ran: HashSet<_> = lab.seen().iter().map(Value::to_string).collect();
        assert_eq!(
            ran.len(),
            lab.seen().len(),
            "a handler ran twice over {over:?}"
        );
        for (mark, outcome) in outcomes.into_iter().flatten() {
            match outcome {
                Ok(_) => assert!(ran.contains(&mark)),
                Err(error) => assert!(
                    error.may_have_been_delivered() || !ran.contains(&mark),
                    "{error}"
                ),
            }
        }
        assert!(relay.connections() + way_back.connections() > 8);
    }
}

#[tokio::test]
async fn a_hundred_peers_that_accept_and_never_answer_do_not_hold_up_a_healthy_one() {
    let hosts = Federation::new(Over::Any);
    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let silent: Vec<_> = (0..100).map(|n| format!("silent{n}.example")).collect();
    silent
        .iter()
        .for_each(|name| hosts.resolve(name, mute.local_addr().unwrap()));
    let mut limits = Limits::default();
    (limits.handshake_timeout, limits.host_info_timeout) =
        (Duration::from_secs(600), Duration::from_secs(600));
    limits.queued_bytes_total = 8 << 20;
    let a = hosts
        .start_with(hosts.config("a.example").limits(limits), [])
        .await;
    let b = hosts.start("b.example", [Lab::new().protocol()]).await;
    let ballast = json!({"text": "x".repeat(300_000)});
    for name in &silent {
        a.send(format!("{name}/lab/bench/echo"), &()).await.unwrap();
    }
    // A few of them take all of the total that they can.
    for name in &silent[..5] {
        while a.notify(format!("{name}/lab/bench/echo"), &ballast).is_ok() {}
    }
    join_all((0..200).map(|_| echo(&a, &b))).await;
    let receipt = a.send("b.example/lab/bench/echo", &()).await.unwrap();
    a.outbox().answer::<()>(receipt.id()).await.unwrap();
    // Peers that are not known to be up take turns at the database, behind the healthy one.
    until("all of them are still being waited for", async || {
        let peers = a.peers().into_iter();
        peers
            .filter(|peer| peer.queued_bytes > 0 && peer.last_error.is_none())
            .count()
            == 100
    })
    .await;
}

#[tokio::test]
async fn a_protocol_that_connects_but_carries_nothing_gives_way_to_the_next() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    mock.offer(&["https-jwt", "https-token"]);
    mock.script(|seen| (seen.path == "/their/packets").then_some(StatusCode::NOT_FOUND));
    let a = hosts.start("a.example", []).await;
    let call = a
        .call::<_, ()>("m.example/lab/bench/echo", &())
        .timeout(Duration::from_secs(60))
        .into_future();
    tokio::select! {
        outcome = call => panic!("{outcome:?}"),
        () = until("https-token is tried", async || !mock.requests("/their/request").is_empty()) => {}
    }
}
