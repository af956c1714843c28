//! The service as an Amorphos caller meets it.

use std::collections::BTreeSet;
use std::sync::Arc;

use amorphos::store::sql;
use amorphos::{Protocol, Request};
use amorphos_bridge::{Bridge, Configured, Launcher, Options};
use amorphos_sabc::service::*;
use amorphos_sabc::{Message, Settings};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::client::{Client, Over, converse};
use super::{Rig, failure, settings};
use crate::support::bridge::{self, FRONT, HOME, OTHER, Setup};
use crate::support::federation::name;
use crate::support::schemas::fits;

/// The bridge, keeping each request's action and payload.
#[derive(Clone)]
struct Tapped(Settings, Arc<Mutex<Vec<(String, Value)>>>);

impl Configured for Tapped {
    fn options(&self) -> &Options {
        self.0.options()
    }

    fn options_mut(&mut self) -> &mut Options {
        self.0.options_mut()
    }
}

impl Bridge for Tapped {
    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn prepare(&self) -> (Protocol, Launcher) {
        let ((protocol, launcher), seen) = (self.0.prepare(), Arc::clone(&self.1));
        let tap = move |request: &Request| {
            seen.lock()
                .push((request.to().action().into(), request.payload().parse()?));
            Ok(())
        };
        (protocol.guard(tap), launcher)
    }

    fn caller(&self) -> Protocol {
        self.0.caller()
    }
}

#[tokio::test]
async fn real_traffic_fits_the_schemas() {
    let tapped = Tapped(settings().max_message_size(200), Arc::default());
    let mut rig = bridge::Rig::start(Setup::Home, tapped.clone()).await;
    let far = rig.add(OTHER, tapped.clone()).await.listeners.clone();
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    let mut cy = Client::join_at(&far, Over::Tcp, "cy").await;
    converse(&mut cy, &mut ada, ["cy@c.example", "ada@b.example"], 1).await;
    ada.say(
        "msg-id::1\nto::cy@c.example\nsend-only::yes",
        &"x".repeat(200),
    )
    .await;
    ada.say("msg-id::2\nto::cy@c.example", "unanswered").await;
    assert_eq!(cy.read().await.header("truncated"), "yes");
    cy.expect("", "unanswered").await;
    cy.write("DISCONNECTING|session-id::$|\0").await;
    ada.expect("2", "410").await;

    let call = async |action: &str, payload: Value| -> Value {
        let to = format!("{HOME}/sabc/sessions/{action}");
        rig.host(FRONT).call(to, &payload).await.unwrap()
    };
    let connected = call("connect", json!({"client-id": "bob"})).await;
    assert!(fits("sabc", "connect-answer", &connected), "{connected}");
    let session = &connected["session"];
    let answer = call(
        "message",
        json!({"session": session, "message": {"msg-id": "1", "body": "Hola"}}),
    )
    .await;
    assert_eq!(
        answer,
        json!({"status": "ok", "response": {"ref-msg-id": "1", "body": "OK"}})
    );
    assert!(fits("sabc", "answer", &answer));
    assert!(fits(
        "sabc",
        "answer",
        &call("disconnect", json!({"session": session})).await
    ));

    let seen = tapped.1.lock().clone();
    for (action, payload) in &seen {
        assert!(
            fits("sabc", &format!("{action}-request"), payload),
            "{action}: {payload}"
        );
        assert!(!fits("sabc", &format!("{action}-request"), &json!({})));
    }
    let actions: BTreeSet<_> = seen.iter().map(|(action, _)| action.as_str()).collect();
    assert_eq!(
        actions,
        [
            "connect",
            "disconnect",
            "message",
            "push",
            "relay",
            "respond"
        ]
        .into()
    );
}

#[tokio::test]
async fn what_a_frame_cannot_carry_is_an_invalid_payload() {
    for setup in [Setup::Engine, Setup::Upstream] {
        let rig = Rig::start(setup, settings()).await;
        let (host, front) = (rig.host(FRONT), name(FRONT));
        let mut bob = Client::join(&rig, Over::Tcp, "bob").await;
        let connect = |id, passcode| host.call(CONNECT.at(&front), &Connect::new(id, passcode));
        assert_eq!(
            failure(connect("ada\nclient-passcode::x", None).await),
            "invalid-payload"
        );
        let session = connect("ada", None).await.unwrap().session;
        let submit = |message: Message| {
            host.call(
                MESSAGE.at(&front),
                &Submission::new(&session, message.with_header("to", "bob")),
            )
        };
        let plain = || Message::new("1", "x");
        for message in [
            Message::new("1", "x\n¶\0DISCONNECTING\n¶session-id::s"),
            Message::new("1", "MESSAGE\n¶session-id::s"),
            Message::new("1", "\0"),
            Message::new("1\nsend-only::yes", "x"),
            Message::new("", "x"),
            Message::default(),
            Message::response("1", "x").without_response(),
            plain().with_header("k", "v\nfrom::eve"),
            plain().with_header("k", "a::b"),
            plain().with_header("k::a", "b"),
            plain().with_header("¶k", "b"),
            plain().with_header("msg-more", "yes"),
        ] {
            assert_eq!(
                failure(submit(message.clone()).await),
                "invalid-payload",
                "{message:?}"
            );
        }
        assert_eq!(
            failure(submit(Message::new("1", "x".repeat((64 << 10) + 1))).await),
            "too-large"
        );
        submit(Message::new("1", "x".repeat(64 << 10)))
            .await
            .unwrap();
        assert!(bob.read().await.body.starts_with("xxx"));
    }
}

#[tokio::test]
async fn an_anonymous_client_cannot_have_an_accounts_id() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let mut squatter = Client::join(&rig, Over::Tcp, "ada").await;
    let mut bob = Client::join(&rig, Over::Tcp, "bob").await;
    rig.add_user("ada", "correct horse").await;
    bob.say("msg-id::1\nto::ada", "for the account").await;
    bob.expect("1", "404").await;
    squatter.say("msg-id::1\nto::bob", "it is me").await;
    squatter.expect("1", "403").await;
    squatter.expect_end().await;

    let mut ada = Client::open(&rig, Over::Tcp).await;
    ada.write("CONNECT|client-id::ada|\0").await;
    ada.expect("", "401").await;
    ada.connect("client-id::ada\nclient-passcode::correct horse")
        .await;
    converse(&mut bob, &mut ada, ["bob", "ada"], 1).await;
    let store = rig.host(FRONT).store().await.unwrap();
    assert!(settings().accounts().add(&store, "a@b", "x").await.is_err());
}

#[tokio::test]
async fn passcodes_and_tokens_are_never_stored() {
    const PASSCODE: &str = "correct horse";
    let rig = Rig::start(Setup::Home, settings()).await;
    rig.add_user("ada", PASSCODE).await;
    let (home, login) = (name(HOME), Connect::new("ada", Some(PASSCODE)));
    assert!(!format!("{login:?}").contains(PASSCODE));
    for host in [rig.host(FRONT), &rig.caller(OTHER).await] {
        let refusal = host.send(CONNECT.at(&home), &login).await.unwrap_err();
        assert!(refusal.to_string().contains("never stored"), "{refusal}");
    }
    let token = rig
        .host(FRONT)
        .call(CONNECT.at(&home), &login)
        .await
        .unwrap()
        .session;
    let connected = rig
        .host(FRONT)
        .call(CONNECT.at(&home), &login)
        .await
        .unwrap();
    let secret = &connected.session;
    let requests = (
        Submission::new(secret, Message::new("1", "x")),
        Disconnect::new(secret),
    );
    assert!(!format!("{connected:?} {requests:?}").contains(secret));
    let misplaced = Submission::new(
        &token,
        Message::new("1", "x").with_header("client-passcode", PASSCODE),
    );
    assert!(
        rig.host(FRONT)
            .send(MESSAGE.at(&home), &misplaced)
            .await
            .is_err()
    );
    assert_eq!(
        failure(rig.host(FRONT).call(MESSAGE.at(&home), &misplaced).await),
        "invalid-payload"
    );
    let mut ada = Client::open(&rig, Over::Tcp).await;
    ada.connect(&format!("client-id::ada\nclient-passcode::{PASSCODE}"))
        .await;
    ada.ping().await;

    let folder = tempfile::tempdir().unwrap();
    for host in [FRONT, HOME] {
        let (store, copy) = (
            rig.host(host).store().await.unwrap(),
            folder.path().join(host),
        );
        store.backup(&copy).await.unwrap();
        let stored = String::from_utf8_lossy(&std::fs::read(copy).unwrap()).into_owned();
        assert!(!stored.contains(PASSCODE) && !stored.contains(&token));
        assert_eq!(stored.contains(r#""ref-msg-id":"ping""#), host == HOME);
        let awaited = store
            .fetch_all(sql("SELECT id FROM sabc_awaited"))
            .await
            .unwrap();
        assert!(awaited.is_empty());
    }
}

#[tokio::test]
async fn a_message_that_comes_twice_is_relayed_once() {
    let network = amorphos::testing::Network::new();
    let (protocol, launcher) = settings().listen(bridge::ANY_PORT).prepare();
    let front = network.start(FRONT, [protocol]).await.unwrap();
    let other = network.start(OTHER, [settings().caller()]).await.unwrap();
    let mut bob = Client::join_at(&launcher.launch(&front).await.unwrap(), Over::Tcp, "bob").await;
    let session = other
        .call(CONNECT.at(front.name()), &Connect::new("ada", None))
        .await
        .unwrap()
        .session;
    network.set_faults(
        OTHER,
        FRONT,
        amorphos::testing::Faults::default().repeat(1.0),
    );
    for body in ["one", "two", "three"] {
        let note = Message::new(body, body)
            .with_header("to", "bob")
            .without_response();
        other
            .call(MESSAGE.at(front.name()), &Submission::new(&session, note))
            .await
            .unwrap();
        bob.expect("", body).await;
    }
    bob.ping().await;
}
