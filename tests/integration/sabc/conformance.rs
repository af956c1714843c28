//! Every command, header and rule, over TCP and WebSocket, in every set-up.

use std::time::{Duration, SystemTime};

use amorphos::Failure;
use amorphos_bridge::Limits;
use amorphos_sabc::{Exchange, Handler, Message, async_trait};
use tokio::net::{TcpSocket, TcpStream};

use super::client::{BOTH, Client, Over, converse};
use super::{Rig, settings};
use crate::support::bridge::{FRONT, OTHER, Setup, in_every_setup};

in_every_setup!(
    logins_are_checked_against_accounts,
    messages_get_responses_and_bad_frames_get_errors,
    messages_are_relayed_and_answered,
    either_side_can_end_a_session,
    the_texts_three_frames_arrive_whole,
    the_texts_three_frames_are_cut_at_300_bytes,
    a_configured_delimiter_and_tls_work,
    a_session_ends_at_its_expiry,
    a_client_that_stops_reading_is_disconnected,
);

async fn logins_are_checked_against_accounts(setup: Setup) {
    let rig = Rig::start(setup, settings().anonymous(false)).await;
    rig.add_user("23450-678-aedc", "Password@123").await;
    let mut sessions = Vec::new();
    for (over, wrong) in BOTH.into_iter().zip([
        ["23450-678-aedc\nclient-passcode::password@123", "nobody"],
        ["23450-678-aedc", "nobody\nclient-passcode::Password@123"],
    ]) {
        for login in wrong {
            let mut client = Client::open(&rig, over).await;
            client
                .write(&format!("CONNECT|client-id::{login}|\0"))
                .await;
            client.expect("", "401").await;
        }
        let mut client = Client::open(&rig, over).await;
        for (frame, about, code) in [
            ("CONNECT|client-passcode::Password@123|\0", "", "400"),
            ("CONNECT|client-id::a\nsession-id::s|\0", "", "400"),
            ("CONNECT|client-id::a@b.example|\0", "", "400"),
            ("MESSAGE|session-id::s\nmsg-id::1|early|\0", "1", "403"),
            ("DISCONNECT|session-id::s|\0", "", "403"),
        ] {
            assert_eq!(client.ask(frame).await.gist(), (about, code), "{frame:?}");
        }
        client
            .connect("client-id::23450-678-aedc\nclient-passcode::Password@123")
            .await;
        client.ping().await;
        sessions.push(client.session);
    }
    assert_ne!(sessions[0], sessions[1]);
}

async fn messages_get_responses_and_bad_frames_get_errors(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let other = Client::join(&rig, Over::Tcp, "other").await;
    let foreign = format!("MESSAGE|session-id::{}\nmsg-id::1|x|\0", other.session);
    for (over, delimiter) in BOTH
        .into_iter()
        .flat_map(|over| [(over, &b"\n\xC2\xB6"[..]), (over, b"\n\xB6")])
    {
        let mut client = Client::open(&rig, over).await;
        client.delimiter = delimiter.into();
        client.connect("client-id::ada").await;
        client.say("msg-id::1\nsend-only::yes", "no response").await;
        client
            .write("ERROR|error-code::403|Access Forbidden|\0")
            .await;
        for (frame, about, what) in [
            (
                "MESSAGE|session-id::$\nmsg-id::000001|Hola|\0",
                "000001",
                "OK",
            ),
            ("MESSAGE|session-id::$\nmsg-id::2|\0", "2", "OK"),
            ("MESSAGE|session-id::$\r\nmsg-id::2\r|CRLF|\0", "2", "OK"),
            (
                "MESSAGE|session-id::$\nmsg-id::3\nsend-only::YES|x|\0",
                "3",
                "OK",
            ),
            (
                "MESSAGE|session-id::$\nmsg-id::4\nmsg-more::yes|x|\0",
                "4",
                "OK",
            ),
            ("MESSAGE|session-id::wrong\nmsg-id::1|x|\0", "1", "403"),
            (&foreign, "1", "403"),
            ("DISCONNECT|session-id::wrong|\0", "", "403"),
            ("DISCONNECTING|session-id::wrong|\0", "", "403"),
            ("MESSAGE|msg-id::1|x|\0", "1", "400"),
            ("MESSAGE|session-id::$|x|\0", "", "400"),
            ("MESSAGE|bodybody|\0", "", "400"),
            ("MESSAGE|\0", "", "400"),
            (
                "MESSAGE|session-id::$\nmsg-id::1\nkey::a::b|x|\0",
                "1",
                "400",
            ),
            (
                "MESSAGE|session-id::$\nmsg-id::1\nmsg-id::2|x|\0",
                "1",
                "400",
            ),
            (
                "MESSAGE|session-id::$\nmsg-id::1\nerror-code::1|x|\0",
                "1",
                "400",
            ),
            (
                "MESSAGE|session-id::$\nmsg-id::1\nclient-id::bob|x|\0",
                "1",
                "400",
            ),
            (
                "MESSAGE|session-id::$\nref-msg-id::1\nsend-only::yes|x|\0",
                "",
                "400",
            ),
            ("MESSAGE|session-id::$\nref-msg-id::unasked|x|\0", "", "404"),
            ("message|session-id::$\nmsg-id::1|x|\0", "", "400"),
            ("RECONNECT|client-id::bob|\0", "", "400"),
            ("CONNECTED|session-id::$", "", "405"),
            ("CONNECT|client-id::bob|\0", "", "409"),
        ] {
            assert_eq!(
                client.ask(frame).await.gist(),
                (about, what),
                "{over:?} {frame:?}"
            );
        }
        client
            .write("MESSAGE|session-id::$\nmsg-id::5|no terminator")
            .await;
        client.say("msg-id::6", "next").await;
        client.expect("5", "400").await;
        client.expect("6", "OK").await;
    }
}

async fn messages_are_relayed_and_answered(setup: Setup) {
    let mut rig = Rig::start(setup, settings()).await;
    let far = rig.add(OTHER, settings()).await.listeners.clone();
    for (over, other) in [(Over::Tcp, Over::WebSocket), (Over::WebSocket, Over::Tcp)] {
        let mut ada = Client::join(&rig, over, "ada").await;
        let mut bob = Client::join(&rig, other, "bob").await;
        let mut cy = Client::join_at(&far, over, "cy").await;
        let ada_afar = format!("ada@{}", rig.engine());
        converse(&mut ada, &mut bob, ["ada", "bob"], 10).await;
        converse(&mut ada, &mut cy, [&ada_afar, "cy@c.example"], 10).await;
        converse(&mut cy, &mut ada, ["cy@c.example", &ada_afar], 3).await;

        // Two senders with one id, answered in the other order: in two frames, and with an ERROR.
        bob.say("msg-id::7\nto::ada\nfrom::forged\ncolour::blå", "日本語")
            .await;
        let first = ada.expect("", "日本語").await;
        assert_eq!(
            (first.header("from"), first.header("colour")),
            ("bob", "blå")
        );
        cy.say(&format!("msg-id::7\nto::{ada_afar}"), "second")
            .await;
        let second = ada.expect("", "second").await;
        let id = second.header("msg-id");
        bob.reply(&second, "not asked").await;
        bob.expect("", "404").await;
        ada.write(&format!(
            "ERROR|session-id::$\nerror-code::418\nmsg-id::{id}|teapot|\0"
        ))
        .await;
        assert_eq!(cy.expect("7", "418").await.body, "teapot");
        let id = first.header("msg-id");
        ada.write(&format!(
            "MESSAGE|session-id::$\nref-msg-id::{id}\nmsg-more::yes|Mun"
        ))
        .await;
        ada.reply(&first, "do").await;
        bob.expect("7", "Mundo").await;
        ada.reply(&first, "again").await;
        ada.expect("", "404").await;

        // Interleaved, with `send-only` and `to` on the first frame alone.
        ada.write("MESSAGE|session-id::$\nmsg-id::a\nto::bob\nsend-only::yes\nmsg-more::yes|a1 ")
            .await;
        ada.write("MESSAGE|session-id::$\nmsg-id::b\nto::bob\nmsg-more::yes|b1 ")
            .await;
        ada.say("msg-id::b", "b2").await;
        ada.say("msg-id::a", "a2").await;
        let b = bob.expect("", "b1 b2").await;
        let a = bob.expect("", "a1 a2").await;
        assert_eq!((a.header("send-only"), b.header("send-only")), ("yes", ""));
        bob.reply(&b, "done").await;
        ada.expect("b", "done").await;

        for (to, code) in [
            ("nobody", "404"),
            ("nobody@c.example", "404"),
            ("bob@", "400"),
            ("", "400"),
        ] {
            ada.say(&format!("msg-id::8\nto::{to}"), "x").await;
            ada.expect("8", code).await;
        }
        // Two frames that would join into a terminator and a frame of their own.
        ada.write("MESSAGE|session-id::$\nmsg-id::9\nto::bob\nmsg-more::yes|x\n")
            .await;
        ada.say("msg-id::9", "¶\0DISCONNECTING").await;
        ada.expect("9", "400").await;
        bob.ping().await;
    }
}

async fn either_side_can_end_a_session(setup: Setup) {
    let rig = Rig::start(
        setup,
        settings().disconnect_timeout(Duration::from_secs(3600)),
    )
    .await;
    let mut bob = Client::join(&rig, Over::Tcp, "bob").await;
    for over in BOTH {
        for ending in ["", "|\0"] {
            let mut ada = Client::join(&rig, over, "ada").await;
            ada.say("msg-id::1", "before").await;
            ada.say("msg-id::2\nto::bob", "in flight").await;
            let question = bob.expect("", "in flight").await;
            ada.write(&format!("DISCONNECT|session-id::${ending}"))
                .await;
            if !ending.is_empty() {
                ada.say("msg-id::3\nto::bob", "too late").await;
            }
            ada.expect("1", "OK").await;
            bob.ping().await;
            bob.reply(&question, "just in time").await;
            ada.expect("2", "just in time").await;
            ada.expect_end().await;
            bob.ping().await;
        }
        let mut ada = Client::join(&rig, over, "ada").await;
        bob.say("msg-id::4\nto::ada", "unanswered").await;
        ada.expect("", "unanswered").await;
        ada.write("DISCONNECTING|session-id::$").await;
        assert!(ada.next().await.is_none());
        bob.expect("4", "410").await;
        bob.say("msg-id::5\nto::ada", "gone").await;
        bob.expect("5", "404").await;
    }
    let mut ada = Client::join(&rig, Over::WebSocket, "ada").await;
    let listeners = &rig.node(FRONT).listeners;
    tokio::join!(listeners.drain(), ada.expect_end(), bob.expect_end());
}

/// Responds with the body as the service got it.
struct Echo;

#[async_trait]
impl Handler for Echo {
    async fn message(&self, _: &Exchange, message: Message) -> Result<Option<Message>, Failure> {
        let response = message.reply(&message.body);
        Ok(Some(
            response.with_header("was-cut", message.truncated.to_string()),
        ))
    }
}

/// Sends `parts` as three frames, and gives the echo.
async fn three_frames(client: &mut Client, parts: [&str; 3]) -> (String, bool) {
    let head = "MESSAGE|session-id::$\nmsg-id::123456";
    client
        .trickle(&format!("{head}\nmsg-more::yes|{}", parts[0]))
        .await;
    client
        .trickle(&format!("{head}\nmsg-more::yes|{}", parts[1]))
        .await;
    client.trickle(&format!("{head}|{}|\0", parts[2])).await;
    let echo = client.read().await;
    assert_eq!(echo.header("ref-msg-id"), "123456");
    client.say("msg-id::next", "nothing was left over").await;
    client.expect("next", "nothing was left over").await;
    let cut = echo.header("was-cut") == "true";
    (echo.body, cut)
}

async fn the_texts_three_frames_arrive_whole(setup: Setup) {
    let rig = Rig::start(setup, settings().handler(Echo)).await;
    let parts = [
        "One MESSAGE\nin ",
        "three\0parts ¶ MESSAGE",
        "ends in MESSAGE",
    ];
    for over in BOTH {
        let mut client = Client::join(&rig, over, "ada").await;
        assert_eq!(
            three_frames(&mut client, parts).await,
            (parts.concat(), false)
        );
    }
}

async fn the_texts_three_frames_are_cut_at_300_bytes(setup: Setup) {
    let rig = Rig::start(setup, settings().handler(Echo).max_message_size(300)).await;
    // The example in the sABC text, whose picture stops two bytes short of its own limit.
    let first = "This is first part of the message. Second\npart ";
    let shown = "is on the way. See I can have \0 within the\n\
        message but shouldn't precede with two CR-LFs.\nFinally t";
    assert_eq!(76 + first.len() + 76 + shown.len(), 298);
    let second = format!("{shown}he third");
    for over in BOTH {
        let mut client = Client::join(&rig, over, "ada").await;
        // Each head has 76 bytes, so 300 - 76 - 47 - 76 are left for the second part.
        let kept = format!("{first}{shown}he");
        assert_eq!(
            three_frames(&mut client, [first, &second, "3"]).await,
            (kept, true)
        );
        // The last head has 62 bytes and the terminator 4, which leaves 82 for all three parts.
        for (length, cut) in [(80, false), (81, true)] {
            let parts = ["1", "2", &"3".repeat(length)];
            assert_eq!(
                three_frames(&mut client, parts).await,
                (parts.concat(), cut)
            );
        }
    }
}

async fn a_configured_delimiter_and_tls_work(setup: Setup) {
    let rig = Rig::start(setup, settings().delimiter("\r\n\r\n").tls(true)).await;
    let (front, mut clients) = (rig.node(FRONT), Vec::new());
    for (over, id) in BOTH.into_iter().zip(["ada", "bob"]) {
        let socket = TcpStream::connect(front.listeners.addresses()[over as usize])
            .await
            .unwrap();
        let stream = front
            .host
            .tls()
            .connect(front.host.name(), socket)
            .await
            .unwrap();
        let mut client = Client::over(stream, over).await;
        client.delimiter = "\r\n\r\n".into();
        client.connect(&format!("client-id::{id}")).await;
        clients.push(client);
    }
    let [ada, bob] = &mut clients[..] else {
        unreachable!()
    };
    converse(ada, bob, ["ada", "bob"], 2).await;
    bob.write("MESSAGE\n¶session-id::$\nmsg-id::1\n¶x\n¶\0")
        .await;
    bob.expect("", "400").await;
}

async fn a_session_ends_at_its_expiry(setup: Setup) {
    let mut limits = Limits::default();
    limits.session_lifetime = Duration::from_secs(2);
    let rig = Rig::start(setup, settings().limits(limits)).await;
    let expire = async |over| {
        let mut client = Client::open(&rig, over).await;
        let start = SystemTime::now();
        let welcome = client.connect("client-id::ada").await;
        let expiry = httpdate::parse_http_date(welcome.header("session-expiry")).unwrap();
        assert!(expiry <= SystemTime::now() + Duration::from_secs(2));
        client.expect_end().await;
        // An upstream states its expiry in whole seconds.
        assert!(start.elapsed().unwrap() >= Duration::from_millis(900));
    };
    tokio::join!(expire(Over::Tcp), expire(Over::WebSocket));
}

async fn a_client_that_stops_reading_is_disconnected(setup: Setup) {
    let mut limits = Limits::default();
    // So that nothing but the bound on its queue can end it.
    limits.write_timeout = Duration::from_secs(3600);
    let rig = Rig::start(setup, settings().limits(limits)).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    let body = "x".repeat(60_000);
    for over in BOTH {
        // A small buffer keeps the kernel from taking megabytes on the client's behalf.
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(16 << 10).unwrap();
        let address = rig.node(FRONT).listeners.addresses()[over as usize];
        let mut stalled = Client::over(socket.connect(address).await.unwrap(), over).await;
        stalled.connect("client-id::stalled").await;
        let mut sent = 0;
        loop {
            assert!(sent < 2000, "it was never disconnected");
            ada.say("msg-id::big\nto::stalled\nsend-only::yes", &body)
                .await;
            ada.say("msg-id::ping", "still served").await;
            match ada.read().await.gist() {
                ("ping", "OK") => sent += 1,
                gist => break assert_eq!(gist, ("big", "404")),
            }
        }
        ada.expect("ping", "OK").await;
        let mut received = 0;
        while stalled.next().await.is_some() {
            received += 1;
        }
        assert!(
            sent - received >= (1 << 20) / 61_000,
            "{received} of {sent}"
        );
    }
}
