//! Input that has no end, or no bottom.

use axum::body::Body;
use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream;
use tokio::io::AsyncWriteExt;

use super::target::{CAP_KIB, Door, NAME, Target, UPGRADE, read_until};

const CHUNK: [u8; 16 << 10] = [b'a'; 16 << 10];
/// Twice what the daemon could hold.
const ENDLESS: usize = 2 * 1024 * CAP_KIB as usize;

/// Sends `start`, and then more and more until `refusal` comes.
async fn pour(target: &Target, door: Door, start: Vec<u8>, refusal: &str) {
    let mut client = target.open(door).await;
    if door == Door::WebSocket {
        client.write(UPGRADE).await;
        read_until(&mut client.0, "\r\n\r\n").await;
    }
    client.write(start).await;
    let (mut reader, mut writer) = tokio::io::split(client.0);
    let pouring = async {
        for _ in 0..ENDLESS / CHUNK.len() {
            if writer.write_all(&CHUNK).await.is_err() {
                return std::future::pending().await;
            }
        }
    };
    tokio::select! {
        _ = read_until(&mut reader, refusal) => {}
        () = pouring => panic!("{door:?} took it all"),
    }
}

pub(super) async fn endless(target: &Target) {
    let (peer, admin) = (target.mock_token().await, target.daemon.token());
    let head = |path, token: &str| target.head(path, token, ENDLESS).into_bytes();
    let frame = [&[0x81, 0xff][..], &(ENDLESS as u64).to_be_bytes(), &[0; 4]].concat();
    let cases = [
        (Door::Federation, b"GET / HTTP/1.1\r\nx: ".to_vec(), " 431 "),
        (Door::Federation, head("/authenticate", "none"), " 413 "),
        (Door::Federation, head("/connect", "none"), " 401 "),
        (Door::Federation, head("/connect", &peer), " 413 "),
        (Door::Admin, head("/v1/call", "none"), " 401 "),
        (Door::Admin, head("/v1/call", &admin), " 413 "),
        (Door::Exon, b"add name=\"".to_vec(), r#""status":"error""#),
        (Door::Yamtp, b"GET / YAMTP/0.0.03\r\nx: ".to_vec(), " 431 "),
        (Door::Yamtp, head("/echo.yamtp", "none"), " 413 "),
        (Door::Mira, b"L ada ".to_vec(), "E * "),
        (Door::Sabc, "CONNECT\n¶client-id::".into(), "ERROR"),
        (Door::WebSocket, frame, "413"),
    ];
    let thrice = cases.iter().cycle().take(3 * cases.len());
    let pours = thrice.map(|(door, start, refusal)| pour(target, *door, start.clone(), refusal));
    tokio::join!(join_all(pours), target.serves_the_well_behaved());
}

pub(super) async fn deeply_nested(target: &Target) {
    let nested = |depth| format!(r#"{{"a": {}{}}}"#, "[".repeat(depth), "]".repeat(depth));
    let deep = nested(100_000);
    let ping = format!(
        r#""host": "{NAME}", "protocol": "status", "service": "monitor", "action": "ping", "payload": {deep}"#
    );

    let login = target.post("/authenticate", "none", &nested(4000));
    target.expect(Door::Federation, &login, " 400 ").await;
    let sender = r#"{"host": "m.example", "protocol": "status", "service": "monitor"}"#;
    let packet = format!(r#"{{"messages": [{{"sender": {sender}, "id": "deep", {ping}}}]}}"#);
    let post = target.post("/connect", &target.mock_token().await, &packet);
    target.expect(Door::Federation, &post, " 204 ").await;
    let answer = target.mock.answer_to("deep").await;
    assert!(answer.to_string().contains("payload-depth"), "{answer}");

    let call = target.post("/v1/call", &target.daemon.token(), &format!("{{{ping}}}"));
    target.expect(Door::Admin, &call, "payload-depth").await;
    let echo = target.echo(false, &format!(r#""message": {deep}"#));
    target.expect(Door::Yamtp, &echo, "HTTP/1.1 4").await;
    target.serves_the_well_behaved().await;
}

pub(super) async fn endless_discovery_reply(target: &Target) {
    target.stranger.script(|_| {
        let chunk = Ok::<_, std::convert::Infallible>(Bytes::from_static(&CHUNK));
        Some(Body::from_stream(stream::iter(std::iter::repeat_n(
            chunk,
            ENDLESS / CHUNK.len(),
        ))))
    });
    let (response, ()) = tokio::join!(
        target.claim("stranger.example"),
        target.serves_the_well_behaved()
    );
    assert!(response.contains("error-code"), "{response}");
    let call = ["call", "stranger.example", "status", "monitor", "ping"];
    target.daemon.run(&call).await.fails(&["host-info-bytes"]);
}
