//! Large messages over a link that takes longer over a packet than `write-timeout`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use amorphos::connection::PhoenixChannel;
use amorphos::{Config, Limits};
use axum::body::Body;
use axum::http::Request;
use futures_util::future::join_all;
use futures_util::stream;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::PATIENT;
use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::Mock;

const BYTES_PER_SECOND: f64 = 200_000.0;

/// Passes connections on to `back`. What they send shares one slow line.
async fn throttle(front: TcpListener, back: SocketAddr) {
    let line = Arc::new(Mutex::new(()));
    while let Ok((near, _)) = front.accept().await {
        let (mut from_near, mut to_near) = near.into_split();
        let (mut from_far, mut to_far) = TcpStream::connect(back).await.unwrap().into_split();
        tokio::spawn(async move { tokio::io::copy(&mut from_far, &mut to_near).await });
        let line = line.clone();
        tokio::spawn(async move {
            let mut piece = vec![0; 8 << 10];
            while let Ok(count @ 1..) = from_near.read(&mut piece).await {
                let _turn = line.lock().await;
                sleep(Duration::from_secs_f64(count as f64 / BYTES_PER_SECOND)).await;
                _ = to_far.write_all(&piece[..count]).await;
            }
        });
    }
}

fn impatient(config: Config) -> Config {
    let mut limits = Limits::default();
    limits.write_timeout = Duration::from_secs(4);
    config.limits(limits)
}

async fn large_messages_arrive_once(over: Over) {
    let (hosts, lab) = (Federation::new(over), Lab::new());
    let front = TcpSocket::new_v4().unwrap();
    front.set_recv_buffer_size(16 << 10).unwrap();
    front.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    hosts.resolve("p.example", front.local_addr().unwrap());
    let config = hosts.config("p.example");
    let config = impatient(config.listen("127.0.0.1:0".parse().unwrap()));
    let far = hosts.start_with(config, [lab.protocol()]).await;
    tokio::spawn(throttle(
        front.listen(64).unwrap(),
        far.local_addr().unwrap(),
    ));
    let near = hosts.builder(impatient(hosts.config("a.example")));
    let eager = PhoenixChannel::new().heartbeat(Duration::from_secs(3));
    let near = near.connection(eager).start().await.unwrap();

    let large = json!({"text": "x".repeat(500_000)});
    let calls = (0..6).map(|_| {
        let call = near.call::<_, ()>("p.example/lab/bench/note", &large);
        call.timeout(PATIENT).into_future()
    });
    for outcome in join_all(calls).await {
        outcome.unwrap();
    }
    assert_eq!(lab.seen().len(), 6);
}

#[tokio::test]
async fn a_post_is_timed_by_its_progress() {
    large_messages_arrive_once(Over::HttpsJwt).await;
}

#[tokio::test]
async fn a_socket_lives_while_its_heartbeat_waits_behind_data() {
    large_messages_arrive_once(Over::PhoenixChannel).await;
}

#[tokio::test]
async fn a_body_that_only_trickles_is_cut_off() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let b = hosts
        .start_with(impatient(hosts.config("b.example")), [])
        .await;
    let trickle = stream::unfold(0, async |sent| {
        sleep(Duration::from_millis(100)).await;
        (sent < 600).then_some((Ok::<_, std::io::Error>(" "), sent + 1))
    });
    let token = format!("Bearer {}", mock.log_in(&b).await);
    let request = Request::post("/connect").header("authorization", token);
    mock.exchange(&b, request, Body::from_stream(trickle))
        .await
        .assert_refused(400, "write-timeout of 4s");
}
