//! `phoenix-channel`, frame by frame.

use std::time::Duration;

use amorphos::connection::PhoenixChannel;
use amorphos::{Host, HostList, Limits};
use axum::http::Request;
use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, mock_and_host};
use crate::support::schemas::assert_fits;
use crate::support::wait::until;

const TOPIC: &str = "remotes:m.example";

pub(super) struct Client(WebSocketStream<TlsStream<TcpStream>>);

impl Client {
    pub(super) async fn open(mock: &Mock, to: &Host) -> Self {
        let url = format!("wss://{}/socket/websocket?vsn=2.0.0", to.name());
        Self(
            tokio_tungstenite::client_async(url, mock.dial(to).await)
                .await
                .unwrap()
                .0,
        )
    }

    pub(super) async fn joined(mock: &Mock, to: &Host) -> Self {
        let mut client = Self::open(mock, to).await;
        assert_eq!(
            client.join(mock, to, "1", TOPIC).await,
            json!(["1", "1", TOPIC, "phx_reply", {"status": "ok", "response": {}}])
        );
        client
    }

    pub(super) async fn join(
        &mut self,
        mock: &Mock,
        to: &Host,
        reference: &str,
        topic: &str,
    ) -> Value {
        self.ask(
            json!([reference, reference, topic, "phx_join", {"assertion": mock.assertion(to)}]),
        )
        .await
    }

    async fn send(&mut self, frame: impl ToString) {
        self.0.send(Message::text(frame.to_string())).await.unwrap();
    }

    async fn message(&mut self) -> Message {
        tokio::time::timeout(Duration::from_secs(120), self.0.next())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
    }

    async fn frame(&mut self) -> Value {
        let frame = serde_json::from_str(self.message().await.to_text().unwrap()).unwrap();
        assert_fits("phoenix-channel", "frame", &frame);
        frame
    }

    async fn ask(&mut self, frame: Value) -> Value {
        self.send(frame).await;
        self.frame().await
    }

    pub(super) async fn assert_closed(mut self, code: u16, words: &str) {
        let message = self.message().await;
        let Message::Close(Some(close)) = &message else {
            panic!("{message:?}")
        };
        assert!(
            u16::from(close.code) == code && close.reason.contains(words),
            "{close:?}"
        );
    }
}

fn packet(join_ref: &str, reference: Option<&str>, message: Value) -> Value {
    json!([join_ref, reference, TOPIC, "packet", {"messages": [message]}])
}

fn reason(reply: &Value) -> &str {
    assert_eq!(
        (&reply[3], &reply[4]["status"]),
        (&json!("phx_reply"), &json!("error")),
        "{reply}"
    );
    reply[4]["response"]["reason"].as_str().unwrap()
}

#[tokio::test]
async fn one_socket_carries_requests_and_answers_both_ways() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let mut client = Client::joined(&mock, &b).await;
    let answer = client
        .ask(packet("1", None, mock.request(&b, "q", "who", json!({}))))
        .await;
    assert_eq!(
        answer.as_array().unwrap()[..4],
        [json!("1"), json!(null), json!(TOPIC), json!("packet")]
    );
    assert_eq!(answer[4]["messages"][0]["payload"]["host"], "m.example");

    let answer = async {
        let request = client.frame().await[4]["messages"][0].clone();
        client
            .ask(packet(
                "1",
                Some("\"odd\" ref"),
                mock.answer(&request, json!({"n": 2})),
            ))
            .await
    };
    let (answered, reply) = tokio::join!(
        b.call::<_, Value>("m.example/lab/bench/echo", &())
            .into_future(),
        answer
    );
    assert_eq!(answered.unwrap(), json!({"n": 2}));
    assert_eq!(
        reply,
        json!(["1", "\"odd\" ref", TOPIC, "phx_reply", {"status": "ok", "response": {}}])
    );
    assert!(mock.requests("/their/login").is_empty());
}

#[tokio::test]
async fn an_answer_goes_back_by_the_link_that_its_request_came_by() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let mut clients = [
        Client::joined(&mock, &b).await,
        Client::joined(&mock, &b).await,
    ];
    for (index, client) in clients.iter_mut().enumerate() {
        let answer = client
            .ask(packet(
                "1",
                None,
                mock.request(&b, &index.to_string(), "echo", json!({})),
            ))
            .await;
        assert_eq!(answer[4]["messages"][0]["reply-to"], index.to_string());
    }
}

#[tokio::test]
async fn another_version_or_a_missing_upgrade_is_refused_with_a_reason() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    for (query, words) in [
        ("", "vsn=2.0.0"),
        ("?vsn=1.0.0", "vsn=2.0.0"),
        ("?a=b&vsn=2.0.0", "proxy must pass"),
    ] {
        mock.exchange(&b, Request::get(format!("/socket/websocket{query}")), ())
            .await
            .assert_refused(400, words);
    }
}

#[tokio::test]
async fn nothing_but_heartbeats_works_before_a_join_for_ones_own_topic() {
    let (_hosts, mock, b, lab) = mock_and_host().await;
    let mut client = Client::open(&mock, &b).await;
    let early = client
        .ask(packet("1", None, mock.request(&b, "q", "note", json!({}))))
        .await;
    assert_eq!(
        early[4],
        json!({"status": "error", "response": {"reason": "unmatched topic"}})
    );
    let beat = client
        .ask(json!([null, "7", "phoenix", "heartbeat", {}]))
        .await;
    assert_eq!(
        beat,
        json!([null, "7", "phoenix", "phx_reply", {"status": "ok", "response": {}}])
    );
    assert!(
        reason(&client.join(&mock, &b, "2", "remotes:c.example").await)
            .contains("whose topic is remotes:m.example")
    );
    assert!(
        reason(&client.ask(json!(["3", "3", TOPIC, "phx_join", {}])).await).contains("assertion")
    );
    assert_eq!(
        client.join(&mock, &b, "4", "remotes:M.Example:443").await[4]["status"],
        "ok"
    );
    assert!(lab.seen().is_empty());
}

#[tokio::test]
async fn a_joined_socket_answers_each_mistake_and_goes_on() {
    let (_hosts, mock, b, lab) = mock_and_host().await;
    let mut client = Client::joined(&mock, &b).await;
    client
        .send(packet(
            "0",
            Some("stale"),
            mock.request(&b, "q", "note", json!({})),
        ))
        .await;
    for (frame, words) in [
        (
            json!(["1", "2", "remotes:c.example", "packet", {"messages": []}]),
            "unmatched topic",
        ),
        (json!(["1", "3", TOPIC, "shout", {}]), "only event"),
        (
            json!(["1", "4", TOPIC, "packet", {"text": 1}]),
            "not a packet",
        ),
        (
            json!(["1", null, TOPIC, "packet", {"messages": vec![0; 1025]}]),
            "packet-messages of 1024",
        ),
        (
            json!(["5", "5", "remotes:c.example", "phx_join", {}]),
            "another topic",
        ),
    ] {
        let reply = client.ask(frame.clone()).await;
        assert!(
            reply[1] == frame[1] && reason(&reply).contains(words),
            "{reply}"
        );
    }
    assert_eq!(
        client
            .ask(packet("1", None, mock.request(&b, "r", "echo", json!({}))))
            .await[4]["messages"][0]["reply-to"],
        "r"
    );
    assert!(lab.seen().is_empty());
}

#[tokio::test]
async fn leaving_gets_ok_then_close_and_the_socket_can_join_again() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let mut client = Client::joined(&mock, &b).await;
    assert_eq!(
        client.ask(json!(["1", "2", TOPIC, "phx_leave", {}])).await,
        json!(["1", "2", TOPIC, "phx_reply", {"status": "ok", "response": {}}])
    );
    assert_eq!(
        client.frame().await,
        json!(["1", "1", TOPIC, "phx_close", {}])
    );
    assert_eq!(
        reason(&client.ask(packet("1", Some("3"), json!({}))).await),
        "unmatched topic"
    );
    assert_eq!(client.join(&mock, &b, "4", TOPIC).await[4]["status"], "ok");
    assert_eq!(
        client.join(&mock, &b, "5", TOPIC).await,
        json!(["4", "4", TOPIC, "phx_close", {}])
    );
    assert_eq!(client.frame().await[4]["status"], "ok");
    assert_eq!(
        client
            .ask(packet("5", None, mock.request(&b, "q", "echo", json!({}))))
            .await[0],
        "5"
    );
}

#[tokio::test]
async fn a_bad_frame_closes_its_socket_with_a_reason_and_no_other() {
    let (hosts, mock, b, _) = mock_and_host().await;
    let a = hosts.start("a.example", []).await;
    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .await
        .unwrap();
    for joined in [false, true] {
        let oversized = if joined {
            "packet-bytes"
        } else {
            "before the join"
        };
        for (message, code, words) in [
            (Message::text("hello"), 1007, "not an array"),
            (
                Message::text(r#"[1, 2, "t", "e", {}]"#),
                1007,
                "a ref is a string",
            ),
            (
                Message::text(r#"["1", "2", "t", "e", {}, 6]"#),
                1007,
                "payload",
            ),
            (Message::binary(vec![1, 2, 3]), 1003, "binary"),
            (
                Message::text(" ".repeat(if joined { 1_060_000 } else { 100_000 })),
                1009,
                oversized,
            ),
        ] {
            let mut client = if joined {
                Client::joined(&mock, &b).await
            } else {
                Client::open(&mock, &b).await
            };
            client.0.send(message).await.unwrap();
            client.assert_closed(code, words).await;
        }
    }
    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .await
        .unwrap();
    assert_eq!(b.peers()[0].links.len(), 1);
}

#[tokio::test]
async fn a_packet_of_the_largest_size_fits_in_a_frame() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let mut client = Client::joined(&mock, &b).await;
    let frame = |size: usize| {
        format!(
            r#"["1","2","{TOPIC}","packet",{{"messages":[{}]}}]"#,
            " ".repeat(size - 15)
        )
    };
    client.send(frame(1 << 20)).await;
    assert_eq!(client.frame().await[4]["status"], "ok");
    client.send(frame((1 << 20) + 1)).await;
    assert!(reason(&client.frame().await).contains("packet-bytes of 1048576"));
}

#[tokio::test]
async fn a_socket_is_closed_after_a_minute_of_silence_and_kept_by_heartbeats() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let (silent, mut beating) = (
        Client::joined(&mock, &b).await,
        Client::joined(&mock, &b).await,
    );
    for beat in 0..4 {
        tokio::time::pause();
        tokio::time::sleep(Duration::from_secs(25)).await;
        tokio::time::resume();
        assert_eq!(
            beating
                .ask(json!([null, beat.to_string(), "phoenix", "heartbeat", {}]))
                .await[4]["status"],
            "ok"
        );
    }
    silent.assert_closed(1008, "silent for 60s").await;
}

#[tokio::test]
async fn a_link_ends_with_its_key_its_welcome_or_the_host() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let old = Client::joined(&mock, &b).await;
    mock.add_key();
    mock.withdraw_oldest_key();
    let new = Client::joined(&mock, &b).await;
    old.assert_closed(1008, "withdrawn").await;

    b.set_lists(HostList::none(), HostList::none());
    new.assert_closed(1008, "no longer allowed").await;
    b.set_lists(HostList::all(), HostList::none());
    let last = Client::joined(&mock, &b).await;
    tokio::join!(b.shutdown(), last.assert_closed(1001, "stopping"));
}

#[tokio::test]
async fn a_peer_that_stops_reading_meets_back_pressure_and_is_then_cut_off() {
    let (hosts, mut limits) = (Federation::new(Over::Any), Limits::default());
    let mock = Mock::start(&hosts, "m.example").await;
    mock.offer(&["phoenix-channel"]);
    (
        limits.queued_bytes_per_peer,
        limits.running_per_peer,
        limits.write_timeout,
    ) = (1 << 20, 16, Duration::from_secs(6));
    let b = hosts
        .start_with(
            hosts.config("b.example").limits(limits),
            [Lab::new().protocol()],
        )
        .await;
    let a = hosts.start("a.example", []).await;
    let mut client = Client::joined(&mock, &b).await;
    let request = mock.request(&b, "q", "inflate", json!({"bytes": 100_000}));
    let frame = json!(["1", null, TOPIC, "packet", {"messages": vec![request; 100]}]).to_string();
    // Far more than the sockets' buffers hold, so this ends only because the host stops reading.
    let mut sent = 0;
    while sent < 5000
        && matches!(
            tokio::time::timeout(Duration::from_secs(2), client.0.send(Message::text(&frame)))
                .await,
            Ok(Ok(()))
        )
    {
        sent += 1;
        assert!(b.stats().queued_bytes <= 1 << 20 && b.stats().running <= 16);
    }
    assert!(sent < 5000);
    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .await
        .unwrap();
    until("the link is closed", async || b.peers()[1].links.is_empty()).await;
}

#[tokio::test]
async fn the_peers_own_path_and_topic_template_are_honoured() {
    let hosts = Federation::new(Over::PhoenixChannel);
    let own = PhoenixChannel::new()
        .websocket_path("/live/ws")
        .topic_template("peer/{{host}}/in");
    hosts
        .builder(hosts.config("b.example"))
        .connection(own)
        .protocol(Lab::new().protocol())
        .start()
        .await
        .unwrap();
    let a = hosts.start("a.example", []).await;
    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .await
        .unwrap();
}

#[tokio::test]
async fn pongs_that_are_never_read_do_not_pile_up() {
    const PINGS: usize = 160_000;
    let (_hosts, mock, b, lab) = mock_and_host().await;
    let mut client = Client::joined(&mock, &b).await;
    let ping = Message::Ping(vec![0; 125].into());
    for _ in 0..PINGS {
        client.0.feed(ping.clone()).await.unwrap();
    }
    client
        .send(packet("1", None, mock.request(&b, "q", "hold", json!({}))))
        .await;
    until("every ping has been read", async || lab.seen().len() == 1).await;
    client.0.close(None).await.unwrap();
    let pongs = client
        .0
        .take_while(|message| std::future::ready(message.is_ok()))
        .count()
        .await;
    assert!(pongs < PINGS, "{pongs}");
}

#[tokio::test]
async fn a_socket_closed_over_a_packet_s_size_is_followed_by_smaller_packets() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.offer(&["phoenix-channel"]);
    let letter = |bytes| b.send("m.example/lab/bench/echo", &json!({"t": "x".repeat(bytes)}));
    let letters = [9000].into_iter().chain([1000; 30]).map(letter);
    let mut client = Client::joined(&mock, &b).await;
    let receipts = b.outbox().send_all(letters).await.unwrap();

    let behind_a_proxy = async {
        for _ in 0..20 {
            while let frame = client.frame().await
                && frame.to_string().len() <= 8000
            {
                for request in frame[4]["messages"].as_array().unwrap() {
                    client
                        .send(packet("1", None, mock.answer(request, json!({}))))
                        .await;
                }
            }
            let close = CloseFrame {
                code: CloseCode::Size,
                reason: "too big".into(),
            };
            client.0.close(Some(close)).await.unwrap();
            while let Some(Ok(_)) = client.0.next().await {}
            client = Client::joined(&mock, &b).await;
        }
    };
    let outbox = b.outbox();
    let answers = join_all(
        receipts[1..]
            .iter()
            .map(|receipt| outbox.answer::<()>(receipt.id())),
    );
    let answers = tokio::select! {
        () = behind_a_proxy => panic!("the packets never got small enough"),
        answers = answers => answers,
    };
    // The limit is only a guess, so what is over it waits.
    let status = outbox.status(receipts[0].id()).await.unwrap();
    assert_eq!(status, amorphos::outbox::Status::Pending);
    assert!(answers.iter().all(Result::is_ok), "{answers:?}");
}

#[tokio::test]
async fn joins_sent_ahead_do_not_outlast_the_time_to_join() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let mut limits = Limits::default();
    limits.handshake_timeout = Duration::from_secs(3);
    let b = hosts
        .start_with(hosts.config("b.example").limits(limits), [])
        .await;
    let mut header = mock.header();
    header["kid"] = "unknown".into();
    // The second look for a key waits its turn of 5 s.
    let unknown = || mock.sign(&header, &mock.claims(&b));
    let mut client = Client::open(&mock, &b).await;
    for assertion in [unknown(), unknown(), mock.assertion(&b)] {
        client
            .send(json!(["1", "1", TOPIC, "phx_join", {"assertion": assertion}]))
            .await;
    }
    let close = loop {
        match client.message().await {
            Message::Close(close) => break close.unwrap(),
            reply => assert!(reply.to_string().contains("no key with the kid"), "{reply}"),
        }
    };
    assert!(close.reason.contains("handshake-timeout of 3s"), "{close}");
}

#[tokio::test]
async fn the_socket_that_an_inspection_opens_is_kept() {
    let (hosts, lab) = (Federation::new(Over::PhoenixChannel), Lab::new());
    let a = hosts.start("a.example", [lab.protocol()]).await;
    let b = hosts.start("b.example", []).await;
    assert!(
        a.inspect("b.example")
            .await
            .iter()
            .all(|check| check.outcome.is_ok())
    );
    b.call::<_, ()>("a.example/lab/bench/note", &())
        .await
        .unwrap();
    let links = &b.peers()[0].links;
    assert!(links.len() == 2 && !links[1].dialled, "{links:?}");
}
