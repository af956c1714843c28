//! Limits, over real sockets. Those of the codec alone are in `codec`.

use std::time::Duration;

use amorphos::store::sql;
use amorphos_bridge::{Bridge, Limits};
use amorphos_sabc::service::{Push, RELAY, Relayed};
use amorphos_sabc::{Message, Settings};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::client::{BOTH, Client, Over};
use super::{Rig, failure, settings};
use crate::support::bridge::{FRONT, OTHER, Setup, skip};
use crate::support::federation::name;

async fn pair(settings: Settings) -> (Rig, Client, Client) {
    let rig = Rig::start(Setup::Engine, settings).await;
    let ada = Client::join(&rig, Over::Tcp, "ada").await;
    let bob = Client::join(&rig, Over::WebSocket, "bob").await;
    (rig, ada, bob)
}

fn limited(change: impl FnOnce(&mut Limits)) -> Settings {
    let mut limits = Limits::default();
    change(&mut limits);
    settings().limits(limits)
}

#[tokio::test]
async fn a_message_has_64_kib_by_default_even_of_nul() {
    let (_rig, mut ada, mut bob) = pair(settings()).await;
    let headers = "msg-id::1\nto::bob";
    let room = (64 << 10)
        - ada
            .spell(&format!("MESSAGE|session-id::$\n{headers}||\0"))
            .len();
    for (length, kept, cut) in [
        (room, room, ""),
        (room + 1, room + 1, "yes"),
        (room + 5, room + 4, "yes"),
    ] {
        ada.say(headers, &format!("x{}", "\0".repeat(length - 1)))
            .await;
        let message = bob.read().await;
        assert_eq!(
            (message.body.len(), message.header("truncated")),
            (kept, cut)
        );
    }
}

#[tokio::test]
async fn a_websocket_message_holds_one_frame_of_256_kib() {
    let (_rig, mut ada, mut bob) = pair(settings()).await;
    bob.say("msg-id::1", "x|\0MESSAGE|session-id::$\nmsg-id::2|y")
        .await;
    bob.expect("1", "400").await;
    let headers = "msg-id::3\nto::ada";
    let room = (256 << 10)
        - bob
            .spell(&format!("MESSAGE|session-id::$\n{headers}||\0"))
            .len();
    bob.say(headers, &"x".repeat(room)).await;
    let cut = ada.read().await;
    assert_eq!(cut.header("truncated"), "yes");
    ada.reply(&cut, "seen").await;
    bob.expect("3", "seen").await;
    bob.say(headers, &"x".repeat(room + 1)).await;
    bob.expect("", "413").await;
    bob.expect_end().await;
}

#[tokio::test]
async fn a_websocket_message_may_have_four_times_a_larger_max_message_size() {
    let (_rig, mut ada, mut bob) = pair(settings().max_message_size(100_000)).await;
    let headers = "msg-id::1\nto::ada\nsend-only::yes";
    let empty = bob.spell(&format!("MESSAGE|session-id::$\n{headers}||\0"));
    let room = 400_000 - empty.len();
    bob.say(headers, &"x".repeat(room)).await;
    assert_eq!(ada.read().await.header("truncated"), "yes");
    bob.say(headers, &"x".repeat(room + 1)).await;
    bob.expect("", "413").await;
    bob.expect_end().await;
}

#[tokio::test]
async fn half_sent_messages_are_bounded_in_number_and_age() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    for over in BOTH {
        let mut client = Client::join(&rig, over, "ada").await;
        for id in 1..=17 {
            client
                .write(&format!(
                    "MESSAGE|session-id::$\nmsg-id::{id}\nmsg-more::yes|x"
                ))
                .await;
        }
        client.expect("17", "429").await;
        client.say("msg-id::16", "y").await;
        client.expect("16", "OK").await;
        skip(Duration::from_secs(30)).await;
        for _ in 1..=15 {
            assert_eq!(client.read().await.gist().1, "408");
        }
        client.say("msg-id::1", "a tail").await;
        client.ping().await;
    }
}

#[tokio::test]
async fn headers_and_client_ids_are_bounded() {
    let (rig, mut ada, _bob) = pair(settings()).await;
    for (size, what) in [(4096, "OK"), (4097, "413")] {
        ada.say(
            &format!("msg-id::1\nk::{}", "v".repeat(size - "k::\n".len())),
            "x",
        )
        .await;
        ada.expect("1", what).await;
    }
    for (size, what) in [(64, "CONNECTED"), (65, "400")] {
        let mut client = Client::open(&rig, Over::Tcp).await;
        client
            .write(&format!("CONNECT|client-id::{}|\0", "a".repeat(size)))
            .await;
        client.expect("", what).await;
    }
}

#[tokio::test]
async fn a_client_is_disconnected_one_byte_past_queued_bytes() {
    let (_rig, mut ada, mut bob) = pair(limited(|limits| limits.queued_bytes = 1000)).await;
    let empty = Message::new("i".repeat(16), "")
        .with_header("from", "ada")
        .with_header("to", "bob");
    let room = 1000 - json!(Push::new("s".repeat(43), empty)).to_string().len();
    ada.say("msg-id::1\nto::bob", &"x".repeat(room)).await;
    let question = bob.read().await;
    bob.reply(&question, "fits").await;
    ada.expect("1", "fits").await;
    ada.say("msg-id::2\nto::bob", &"x".repeat(room + 1)).await;
    ada.expect("2", "404").await;
    assert!(bob.next().await.is_none());
}

/// Has the one asker so far await `total` responses, by copying its row.
async fn await_in_all(rig: &Rig, total: i64) {
    let copy = sql(
        "WITH RECURSIVE n (i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < $1) \
        INSERT INTO sabc_awaited SELECT 'copy-' || i, responder, responder_name, asker, asked_as, due FROM n, sabc_awaited",
    );
    let store = rig.host(FRONT).store().await.unwrap();
    assert_eq!(
        store.execute(copy.bind(total)).await.unwrap() as i64,
        total - 1
    );
}

#[tokio::test]
async fn a_session_may_await_1024_responses() {
    let (rig, mut ada, mut bob) = pair(settings()).await;
    ada.say("msg-id::1\nto::bob", "first").await;
    let first = bob.expect("", "first").await;
    await_in_all(&rig, 1023).await;
    ada.say("msg-id::2\nto::bob", "fits").await;
    ada.say("msg-id::3\nto::bob", "one too many").await;
    ada.expect("3", "429").await;
    bob.expect("", "fits").await;
    bob.reply(&first, "makes room").await;
    ada.expect("1", "makes room").await;
    ada.say("msg-id::4\nto::bob", "fits again").await;
    bob.expect("", "fits again").await;
}

#[tokio::test]
async fn another_host_may_await_16384_responses() {
    let (rig, _ada, _bob) = pair(settings()).await;
    let (other, relayed) = (
        rig.caller(OTHER).await,
        Relayed::new("cy", "bob", Message::new("1", "x")),
    );
    let relay = || other.call(RELAY.at(&name(FRONT)), &relayed);
    relay().await.unwrap();
    await_in_all(&rig, 16_383).await;
    relay().await.unwrap();
    assert_eq!(failure(relay().await), "too-many-awaited");
}

#[tokio::test]
async fn a_response_is_awaited_until_the_response_timeout() {
    let (_rig, mut ada, mut bob) =
        pair(settings().response_timeout(Duration::from_millis(200))).await;
    ada.say("msg-id::1\nto::bob", "hello").await;
    let question = bob.expect("", "hello").await;
    ada.expect("1", "504").await;
    bob.reply(&question, "too late").await;
    bob.expect("", "404").await;
}

#[tokio::test]
async fn disconnect_does_not_wait_for_ever_for_a_response() {
    let brief = settings().disconnect_timeout(Duration::from_millis(100));
    let (_rig, mut ada, _bob) = pair(brief).await;
    ada.say("msg-id::1\nto::bob", "never answered").await;
    ada.write("DISCONNECT|session-id::$|\0").await;
    ada.expect_end().await;
}

#[tokio::test]
async fn disconnect_may_wait_for_longer_than_the_idle_timeout() {
    let hour = Duration::from_secs(3600);
    let patient = limited(|limits| limits.idle_timeout = hour).disconnect_timeout(9 * hour);
    let (_rig, mut ada, mut bob) = pair(patient).await;
    ada.say("msg-id::1\nto::bob", "Lunch?").await;
    ada.write("DISCONNECT|session-id::$|\0").await;
    let question = bob.expect("", "Lunch?").await;
    // Several leaps, since nothing shows when the DISCONNECT has been read.
    for _ in 0..4 {
        bob.ping().await;
        skip(hour).await;
    }
    bob.reply(&question, "Yes").await;
    ada.expect("1", "Yes").await;
    ada.expect_end().await;
}

#[tokio::test]
async fn the_end_of_input_completes_an_unterminated_frame_and_the_session() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let mut client = rig.client().await;
    client
        .write("CONNECT\n¶client-id::ada\n¶\0DISCONNECT\n¶session-id::wrong")
        .await;
    client.0.shutdown().await.unwrap();
    let replies = String::from_utf8(client.rest().await).unwrap();
    let commands: Vec<_> = replies
        .split('\0')
        .filter_map(|frame| frame.lines().next())
        .collect();
    assert_eq!(commands, ["CONNECTED", "ERROR", "DISCONNECTING"]);
}

#[tokio::test]
async fn a_connection_has_the_login_timeout_to_connect() {
    let brief = limited(|limits| limits.login_timeout = Duration::from_millis(300));
    let rig = Rig::start(Setup::Engine, brief).await;
    let mut client = Client::open(&rig, Over::Tcp).await;
    client.write("CONNECT|client-id::ada").await;
    client.expect("", "408").await;
    assert!(client.next().await.is_none());
}

#[tokio::test]
async fn a_client_that_only_listens_stays_until_its_session_expires() {
    let hour = Duration::from_secs(3600);
    let hourly =
        limited(|limits| (limits.idle_timeout, limits.session_lifetime) = (hour, 5 * hour));
    let (_rig, mut ada, mut bob) = pair(hourly).await;
    for _ in 0..2 {
        skip(2 * hour).await;
        ada.say("msg-id::1\nto::bob\nsend-only::yes", "Still there?")
            .await;
        assert_eq!(bob.read().await.body, "Still there?");
    }
    skip(hour).await;
    bob.expect_end().await;
}

#[tokio::test]
async fn a_client_past_the_limit_on_connections_gets_an_error() {
    let (rig, mut ada, _bob) = pair(limited(|limits| limits.connections = 2)).await;
    Client::open(&rig, Over::Tcp).await.expect("", "503").await;
    ada.ping().await;
}

#[tokio::test]
async fn a_client_that_connects_once_the_places_are_taken_gets_an_error_and_no_session() {
    let rig = Rig::start(Setup::Engine, limited(|limits| limits.connections = 1)).await;
    let mut slow = Client::open(&rig, Over::WebSocket).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    slow.write("CONNECT|client-id::bob|\0").await;
    slow.expect("", "503").await;
    assert!(slow.next().await.is_none());
    let store = rig.host(FRONT).store().await.unwrap();
    let sessions = store.fetch_all(sql("SELECT id FROM bridge_sessions")).await;
    assert_eq!(sessions.unwrap().len(), 1);
    ada.ping().await;
}

#[tokio::test]
async fn settings_are_checked() {
    let read = |table| serde_json::from_value::<Settings>(table).map_err(|error| error.to_string());
    _ = read(json!({
        "websocket-listen": "127.0.0.1:0", "anonymous": true, "delimiter": "##",
        "upstream-delimiter": [10, 182], "max-message-size": 300, "response-timeout": "1m",
    }))
    .unwrap();
    assert!(
        read(json!({"delimiter": "\n"}))
            .unwrap_err()
            .contains("line ending")
    );
    assert!(
        read(json!({"max-size": 1}))
            .unwrap_err()
            .contains("max-message-size")
    );

    let rig = Rig::start(Setup::Engine, settings()).await;
    let launch = async |settings: Settings| {
        let launched = settings.prepare().1.launch(rig.host(FRONT)).await;
        launched.err().map(|error| error.to_string())
    };
    let day = Duration::from_secs(24 * 3600);
    let most = settings().max_message_size(512 << 10).response_timeout(day);
    assert_eq!(launch(most.disconnect_timeout(day)).await, None);
    for (settings, culprit) in [
        (settings().delimiter("::"), "delimiter"),
        (settings().max_message_size(0), "max-message-size"),
        (
            settings().max_message_size((512 << 10) + 1),
            "max-message-size",
        ),
        (
            settings().response_timeout(day + Duration::from_secs(1)),
            "response-timeout",
        ),
        (
            settings().disconnect_timeout(day + Duration::from_secs(1)),
            "disconnect-timeout",
        ),
    ] {
        assert!(launch(settings).await.unwrap().contains(culprit));
    }
}
