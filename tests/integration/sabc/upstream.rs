//! The upstream client, against a scripted server.

use std::time::{Duration, SystemTime};

use amorphos_bridge::Limits;
use amorphos_sabc::Settings;

use super::client::{Client, Over};
use super::{Rig, settings};
use crate::support::bridge::{FRONT, Scripted, Setup, UPSTREAM, skip};

struct Script(Rig, Scripted, &'static [u8]);

impl Script {
    async fn new(settings: Settings, delimiter: &'static [u8]) -> Self {
        let (mut rig, listener) = (Rig::empty(Setup::Engine), Scripted::new().await);
        let address = listener.name();
        rig.add(
            FRONT,
            settings.upstream(address).upstream_delimiter(delimiter),
        )
        .await;
        Self(rig, listener, delimiter)
    }

    /// A client that has sent CONNECT, and the server's end once it has read that.
    async fn knock(&self) -> (Client, Client) {
        let mut client = Client::open(&self.0, Over::Tcp).await;
        client
            .write("CONNECT|client-id::ada@work\nclient-passcode::sesame|\0")
            .await;
        let mut server = Client::over(self.1.socket().await, Over::Tcp).await;
        server.delimiter = self.2.into();
        let hello = server.expect("", "CONNECT").await;
        assert_eq!(
            (hello.header("client-id"), hello.header("client-passcode")),
            ("ada@work", "sesame")
        );
        server.session = "abcdef123456@#".into();
        (client, server)
    }

    async fn admit(&self, welcome: &str) -> (Client, Client) {
        let (mut client, mut server) = self.knock().await;
        server.write(welcome).await;
        client.session = client
            .expect("", "CONNECTED")
            .await
            .header("session-id")
            .into();
        (client, server)
    }
}

#[tokio::test]
async fn a_server_may_split_its_frames_and_leave_out_terminators() {
    for delimiter in [&b"\n\xC2\xB6"[..], b"\n\xB6"] {
        let script = Script::new(settings(), delimiter).await;
        let welcome = "CONNECTED|session-id::$\nsession-expiry::Tue, 01 Jun 2017 21:47:38 GMT";
        let (mut ada, mut server) = script.admit(welcome).await;
        ada.say("msg-id::1", "Hola").await;
        assert_eq!(server.expect("", "Hola").await.header("msg-id"), "1");
        server
            .trickle("MESSAGE|session-id::$\nref-msg-id::1\nmsg-more::yes|Mun")
            .await;
        server
            .trickle("MESSAGE|session-id::$\nref-msg-id::1|do!!!|\0")
            .await;
        ada.expect("1", "Mundo!!!").await;
        server
            .write("ERROR|error-code::403|Access Forbidden|\0")
            .await;
        ada.expect("", "403").await;
        server.write("DISCONNECTING|session-id::$").await;
        ada.expect_end().await;
    }
}

#[tokio::test]
async fn a_message_right_behind_connected_is_not_lost() {
    let script = Script::new(settings(), "\n¶".as_bytes()).await;
    let (mut ada, mut server) = script
        .admit("CONNECTED|session-id::$MESSAGE|session-id::$\nmsg-id::1|Welcome|\0")
        .await;
    let greeting = ada.expect("", "Welcome").await;
    ada.reply(&greeting, "Thanks").await;
    server.expect("1", "Thanks").await;

    ada.write("DISCONNECT|session-id::$|\0").await;
    server.expect("", "DISCONNECT").await;
    server.say("msg-id::2\nsend-only::yes", "Goodbye").await;
    drop(server);
    ada.expect("", "Goodbye").await;
    ada.expect_end().await;
}

#[tokio::test]
async fn the_servers_expiry_holds_when_it_is_sooner() {
    let script = Script::new(settings(), "\n¶".as_bytes()).await;
    let (mut ada, mut server) = script.knock().await;
    let expiry = SystemTime::now() + Duration::from_secs(3600);
    let date = httpdate::fmt_http_date(expiry);
    server
        .write(&format!(
            "CONNECTED|session-id::$\nsession-expiry::{date}|\0"
        ))
        .await;
    let told = httpdate::parse_http_date(ada.read().await.header("session-expiry")).unwrap();
    let slack = Duration::from_secs(100);
    assert!(expiry - slack < told && told < expiry + slack);
    drop(ada);
    server.expect("", "DISCONNECT").await;
}

#[tokio::test]
async fn one_session_too_many_frees_the_connection_of_the_oldest() {
    let mut limits = Limits::default();
    limits.sessions_per_user = 1;
    let script = Script::new(settings().limits(limits), "\n¶".as_bytes()).await;
    let (mut oldest, mut its_server) = script.admit("CONNECTED|session-id::$|\0").await;
    let (mut newest, mut server) = script.admit("CONNECTED|session-id::$|\0").await;
    skip(Duration::from_secs(5)).await;
    oldest.expect_end().await;
    its_server.expect_end().await;
    newest.say("msg-id::1", "Hola").await;
    server.expect("", "Hola").await;
}

#[tokio::test]
async fn what_a_server_gets_wrong_never_reaches_the_client_as_a_frame() {
    let script = Script::new(settings(), b"%%").await;
    let (mut ada, mut server) = script.admit("CONNECTED|session-id::$|\0").await;
    server.say("msg-id::1", "x\n¶\0DISCONNECTING").await;
    server.expect("1", "400").await;
    server
        .write("MESSAGE|session-id::other\nmsg-id::2|x|\0")
        .await;
    server.expect("2", "403").await;
    server.write("DISCONNECT|session-id::$|\0").await;
    server.expect("", "405").await;
    server.say("ref-msg-id::3", "x\n¶\0DISCONNECTING").await;
    ada.expect("3", "502").await;
    ada.say("msg-id::4", "x%%\0").await;
    ada.expect("4", "400").await;
    server
        .write("MESSAGE|session-id::$\nref-msg-id::5|closed midw")
        .await;
    drop(server);
    ada.expect("", "502").await;
    ada.expect_end().await;
}

#[tokio::test]
async fn a_server_that_refuses_closes_or_babbles_gives_an_error() {
    let script = Script::new(settings(), "\n¶".as_bytes()).await;
    for (reply, code) in [
        ("ERROR|error-code::403|sesame is wrong|\0", "401"),
        ("ERROR|error-code::503|busy|\0", "503"),
        ("CONNEC", "503"),
        ("HTTP/1.1 400 Bad Request\r\n\r\n", "503"),
    ] {
        let (mut ada, mut server) = script.knock().await;
        server.write(reply).await;
        drop(server);
        assert!(!ada.expect("", code).await.body.contains("sesame"));
    }
}

#[tokio::test]
async fn a_silent_server_gives_an_error() {
    let mut limits = Limits::default();
    limits.upstream_timeout = Duration::from_millis(300);
    let script = Script::new(settings().limits(limits), "\n¶".as_bytes()).await;
    let mut ada = Client::open(&script.0, Over::Tcp).await;
    ada.write("CONNECT|client-id::ada|\0").await;
    ada.expect("", "503").await;
}

#[tokio::test]
async fn things_work_again_when_the_upstream_is_back() {
    let mut rig = Rig::start(Setup::Upstream, settings()).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    for (size, what) in [
        (256, "upstream server does not take"),
        (257, "1 to 256 bytes"),
    ] {
        let mut client = Client::open(&rig, Over::Tcp).await;
        let refusal = client
            .ask(&format!("CONNECT|client-id::{}|\0", "a".repeat(size)))
            .await;
        assert!(refusal.body.contains(what), "{refusal:?}");
    }
    rig.crash(UPSTREAM).await;
    ada.expect_end().await;
    let mut ada = Client::open(&rig, Over::Tcp).await;
    ada.write("CONNECT|client-id::ada|\0").await;
    ada.expect("", "503").await;
    rig.restart(UPSTREAM).await;
    Client::join(&rig, Over::Tcp, "ada").await.ping().await;
}
