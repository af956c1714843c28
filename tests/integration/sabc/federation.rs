//! What other hosts may and may not do, and what happens when they are down.

use amorphos::{Context, Host, HostList, Service};
use amorphos_bridge::Bridge;
use amorphos_sabc::service::*;
use amorphos_sabc::{Message, Settings};
use tokio::sync::mpsc;

use super::client::{Client, Over, converse};
use super::{Rig, failure, settings};
use crate::support::bridge::{FRONT, HOME, OTHER, Setup};
use crate::support::federation::name;
use crate::support::wait;

/// A host that runs no bridge, and takes what is pushed and relayed to it.
async fn bystander(rig: &Rig, host: &str) -> (Host, mpsc::UnboundedReceiver<Message>) {
    type Cx = Context<mpsc::UnboundedSender<Message>>;
    let (seen, messages) = mpsc::unbounded_channel();
    let service = Service::with_state("sessions", seen)
        .action(PUSH, async |cx: Cx, push: Push| {
            cx.state().send(push.message.unwrap()).unwrap();
            Ok(Accepted::default())
        })
        .action(RELAY, async |cx: Cx, relayed: Relayed| {
            cx.state().send(relayed.message).unwrap();
            Ok(Accepted::default())
        });
    let builder =
        amorphos::builder(rig.config(host)).protocol(settings().caller().service(service));
    (builder.start().await.unwrap(), messages)
}

#[tokio::test]
async fn a_host_speaks_only_for_its_own_clients() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let (other, front) = (rig.caller(OTHER).await, name(FRONT));
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    let note = Message::new("1", "hello")
        .with_header("from", "bob@b.example")
        .without_response();
    let relay = |from| other.call(RELAY.at(&front), &Relayed::new(from, "ada", note.clone()));
    assert_eq!(failure(relay("bob@b.example").await), "forbidden");
    assert_eq!(failure(relay("bob\nfrom::eve").await), "invalid-payload");
    let onward = Relayed::new("bob", "cy@b.example", note.clone());
    assert_eq!(
        failure(other.call(RELAY.at(&front), &onward).await),
        "invalid-payload"
    );
    relay("bob").await.unwrap();
    assert_eq!(
        ada.expect("", "hello").await.header("from"),
        "bob@c.example"
    );
}

#[tokio::test]
async fn only_the_host_that_was_asked_can_respond_and_it_needs_no_allowing() {
    let rig = Rig::start(Setup::Engine, settings().allow(HostList::none())).await;
    let ((asked, mut relayed), other) = (bystander(&rig, HOME).await, rig.caller(OTHER).await);
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    ada.say("msg-id::1\nto::bob@b.example", "hello").await;
    let question = relayed.recv().await.unwrap();
    let respond = |host: &Host, body| {
        let response = question.reply(body).with_header("from", "cy@c.example");
        host.call(RESPOND.at(&name(FRONT)), &response)
    };
    assert_eq!(failure(respond(&other, "forged").await), "no-such-message");
    respond(&asked, "hi").await.unwrap();
    assert_eq!(ada.expect("1", "hi").await.header("from"), "bob@b.example");
    assert_eq!(failure(respond(&asked, "twice").await), "no-such-message");

    let unasked = Relayed::new("bob", "ada", Message::new("2", "hello"));
    assert_eq!(
        failure(asked.call(RELAY.at(&name(FRONT)), &unasked).await),
        "forbidden"
    );
    let login = Connect::new("bob", None);
    assert_eq!(
        failure(asked.call(CONNECT.at(&name(FRONT)), &login).await),
        "forbidden"
    );
    ada.ping().await;
}

#[tokio::test]
async fn only_home_can_push_into_a_session() {
    for setup in [Setup::Engine, Setup::Home] {
        let rig = Rig::start(setup, settings()).await;
        let (home, other) = (rig.host(rig.service()), rig.caller(OTHER).await);
        let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
        let sessions = amorphos_bridge::Sessions::new("sabc", &Default::default());
        let sessions = sessions
            .of_user(&home.store().await.unwrap(), "ada")
            .await
            .unwrap();
        let push = |host: &Host, id, body| {
            host.call(
                PUSH.at(&name(FRONT)),
                &Push::new(id, Message::new("1", body)),
            )
        };
        let id = sessions[0].id();
        assert_eq!(failure(push(&other, id, "forged").await), "forbidden");
        assert_eq!(
            failure(other.call(PUSH.at(&name(FRONT)), &Push::end(id)).await),
            "forbidden"
        );
        assert_eq!(
            failure(push(home, "unknown", "lost").await),
            "no-such-session"
        );
        assert_eq!(
            failure(push(home, id, "x\n¶\0ERROR").await),
            "invalid-payload"
        );
        push(home, id, "genuine").await.unwrap();
        ada.expect("", "genuine").await;
    }
}

#[tokio::test]
async fn a_session_works_only_for_the_host_that_opened_it_which_gets_its_pushes() {
    for setup in [Setup::Engine, Setup::Upstream] {
        let rig = Rig::start(setup, settings()).await;
        let ((owner, mut pushed), thief) = (bystander(&rig, HOME).await, rig.caller(OTHER).await);
        let (front, mut ada) = (name(FRONT), Client::join(&rig, Over::Tcp, "ada").await);
        let login = Connect::new("bob", None);
        let token = owner
            .call(CONNECT.at(&front), &login)
            .await
            .unwrap()
            .session;
        let question = Submission::new(&token, Message::new("1", "hello").with_header("to", "ada"));
        let leave = Disconnect::new(&token);
        assert_eq!(
            failure(thief.call(MESSAGE.at(&front), &question).await),
            "no-such-session"
        );
        assert_eq!(
            failure(thief.call(DISCONNECT.at(&front), &leave).await),
            "no-such-session"
        );

        owner.call(MESSAGE.at(&front), &question).await.unwrap();
        let heard = ada.expect("", "hello").await;
        ada.reply(&heard, "hi").await;
        let response = Message::response("1", "hi").with_header("from", "ada");
        assert_eq!(pushed.recv().await.unwrap(), response);
        owner.call(DISCONNECT.at(&front), &leave).await.unwrap();
        assert_eq!(
            failure(owner.call(MESSAGE.at(&front), &question).await),
            "no-such-session"
        );
    }
}

#[tokio::test]
async fn text_that_the_recipients_delimiter_cannot_carry_is_refused_to_its_sender() {
    let mut rig = Rig::start(Setup::Engine, settings()).await;
    let far = rig
        .add(OTHER, settings().delimiter("##"))
        .await
        .listeners
        .addresses()[0];
    let (mut ada, mut cy) = (
        Client::join(&rig, Over::Tcp, "ada").await,
        Client::dial(far, Over::Tcp).await,
    );
    cy.delimiter = "##".into();
    cy.connect("client-id::cy").await;
    for (header, body) in [("", "x##\0MESSAGE##y"), ("\nk::##", "x"), ("", "ends in #")] {
        ada.say(&format!("msg-id::1\nto::cy@c.example{header}"), body)
            .await;
        ada.expect("1", "400").await;
    }
    cy.say("msg-id::2\nto::ada@a.example", "hello").await;
    let question = ada.expect("", "hello").await;
    ada.reply(&question, "x##\0").await;
    ada.expect("", "400").await;
    ada.reply(&question, "a # is fine").await;
    cy.expect("2", "a # is fine").await;
}

#[tokio::test]
async fn a_host_that_is_down_or_unwilling_gives_an_error() {
    let mut rig = Rig::start(Setup::Engine, settings()).await;
    rig.add(HOME, Settings::default()).await;
    rig.add(OTHER, settings()).await;
    rig.crash(OTHER).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    for (host, code) in [(HOME, "403"), (OTHER, "503")] {
        ada.say(&format!("msg-id::1\nto::cy@{host}"), "hello").await;
        ada.expect("1", code).await;
    }
    ada.ping().await;
}

#[tokio::test]
async fn things_work_again_when_home_is_back() {
    let mut rig = Rig::start(Setup::Home, settings()).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    let mut bob = Client::join(&rig, Over::WebSocket, "bob").await;
    bob.say("msg-id::1\nto::ada", "asked before").await;
    let question = ada.expect("", "asked before").await;
    bob.ping().await;
    rig.crash(HOME).await;
    ada.say("msg-id::2", "hello").await;
    ada.expect("2", "503").await;
    rig.restart(HOME).await;
    wait::until("home answers", async || {
        ada.say("msg-id::3", "hello").await;
        ada.read().await.gist() == ("3", "OK")
    })
    .await;
    ada.reply(&question, "answered after").await;
    bob.expect("1", "answered after").await;
    converse(&mut ada, &mut bob, ["ada", "bob"], 2).await;
}

#[tokio::test]
async fn sessions_left_by_a_crash_take_no_messages() {
    let mut rig = Rig::start(Setup::Engine, settings()).await;
    let _lost = Client::join(&rig, Over::Tcp, "bob").await;
    rig.restart(FRONT).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    ada.say("msg-id::1\nto::bob", "hello").await;
    ada.expect("1", "404").await;
    let mut bob = Client::join(&rig, Over::Tcp, "bob").await;
    converse(&mut ada, &mut bob, ["ada", "bob"], 1).await;
}
