use std::time::Duration;

use amorphos::Host;
use amorphos::testing::Network;
use amorphos_bridge::{ClientContext, Launcher, Limits, Lines, Listeners, Options, Stream};
use amorphos_exon::Settings;
use tokio::net::TcpStream;

use super::limits;
use crate::exon::{ask, not_found, reply};
use crate::support::bridge::{ANY_PORT, FRONT, LineClient, Rig, Scripted, Setup, skip};
use crate::support::wait;

const MINUTE: Duration = Duration::from_secs(60);

/// Echoes lines. `login` admits, `flood` writes until that fails, and an ending is spelt out.
async fn converse(stream: Stream, context: ClientContext) {
    let ((mut reader, mut writer), mut lines) = (stream.split(), Lines::new(80));
    loop {
        let line = match context.wait(reader.line(&mut lines)).await {
            Ok(Some(line)) => line.unwrap(),
            Ok(None) => return,
            Err(ending) => {
                _ = writer.send(format!("{ending:?}\n")).await;
                break;
            }
        };
        match &*line {
            "login" => assert!(context.admit()),
            "flood" => {
                for _ in 0..100_000 {
                    if writer.send(vec![b'x'; 1 << 16]).await.is_err() {
                        return;
                    }
                }
            }
            _ => context.touch(),
        }
        writer.send(line + "\n").await.unwrap();
    }
    writer.close(reader).await;
}

async fn start(limits: Limits) -> (Host, Listeners) {
    let mut options = Options::default();
    options.limits = limits;
    let launcher = Launcher::new("echo", &options, async |listeners| {
        listeners.serve(Some(ANY_PORT), "full\n", converse)
    });
    let host = Network::new().start(FRONT, []).await.unwrap();
    let listeners = launcher.launch(&host).await.unwrap();
    (host, listeners)
}

async fn says(listeners: &Listeners, line: &str) -> LineClient {
    let mut client = LineClient::connect(listeners.addresses()[0]).await;
    assert_eq!(client.ask(line).await, line);
    client
}

async fn has_room(listeners: &Listeners) -> bool {
    LineClient::connect(listeners.addresses()[0])
        .await
        .ask("hello")
        .await
        == "hello"
}

#[tokio::test]
async fn a_client_past_the_limit_is_refused_until_another_leaves() {
    let (_host, listeners) = start(limits(|l| l.connections = 2)).await;
    let (first, _second) = (
        says(&listeners, "login").await,
        says(&listeners, "login").await,
    );
    let mut third = LineClient::connect(listeners.addresses()[0]).await;
    assert_eq!(third.ask("login").await, "full");
    assert_eq!(third.line().await, None);
    drop(first);
    wait::until("there is room", async || has_room(&listeners).await).await;
}

#[tokio::test]
async fn a_client_that_was_in_the_lobby_is_refused_once_the_places_are_taken() {
    let settings = Settings::default().limits(limits(|l| l.connections = 1));
    let rig = Rig::start(Setup::Engine, settings).await;
    let (early, first) = (&mut rig.client().await, &mut rig.client().await);
    ask(early, "?").await;
    assert_eq!(ask(first, "id 1").await, not_found());
    let refusal = ask(early, "id 1").await;
    assert_eq!(
        refusal["message"],
        "Too many connections, please try again later"
    );
    assert_eq!(early.line().await, None);
    assert_eq!(ask(first, "id 1").await, not_found());
}

#[tokio::test]
async fn newcomers_turn_out_only_the_quietest_stranger() {
    let (_host, listeners) = start(limits(|l| (l.lobby, l.login_timeout) = (2, 60 * MINUTE))).await;
    let mut member = says(&listeners, "login").await;
    let (mut first, mut second) = (says(&listeners, "hi").await, says(&listeners, "hi").await);
    assert_eq!(first.ask("still here").await, "still here");
    let _third = says(&listeners, "hi").await;
    assert_eq!(second.line().await, None);
    assert_eq!([first.ask("a").await, member.ask("b").await], ["a", "b"]);
}

#[tokio::test]
async fn talking_puts_off_the_idle_timeout_but_not_the_login_timeout() {
    let (_host, listeners) = start(limits(|l| {
        (l.login_timeout, l.idle_timeout) = (60 * MINUTE, 60 * MINUTE)
    }))
    .await;
    let (mut stranger, mut member) = (
        says(&listeners, "hi").await,
        says(&listeners, "login").await,
    );
    skip(58 * MINUTE).await;
    assert_eq!([stranger.ask("a").await, member.ask("b").await], ["a", "b"]);
    skip(2 * MINUTE).await;
    assert_eq!(stranger.rest().await, b"NoLogin\n");
    assert_eq!(member.ask("c").await, "c");
    member.write("half a line").await;
    skip(60 * MINUTE).await;
    assert_eq!(member.rest().await, b"Idle\n");
}

#[tokio::test]
async fn a_client_that_does_not_read_loses_its_place() {
    let (_host, listeners) = start(limits(|l| {
        (l.connections, l.write_timeout) = (1, Duration::from_millis(100))
    }))
    .await;
    let mut deaf = says(&listeners, "login").await;
    deaf.send("flood").await;
    wait::until("its place is free", async || has_room(&listeners).await).await;
}

#[tokio::test]
async fn a_host_that_stops_takes_its_listeners_along() {
    let (host, listeners) = start(Limits::default()).await;
    let mut client = says(&listeners, "login").await;
    host.abort().await;
    assert!(b"Draining\n".starts_with(&client.rest().await));
    listeners.drain().await;
}

#[tokio::test]
async fn draining_answers_the_request_in_progress_and_closes_the_rest() {
    let (mut rig, server) = (Rig::empty(Setup::Engine), Scripted::new().await);
    let listeners = rig
        .add(FRONT, Settings::default().upstream(server.name()))
        .await
        .listeners
        .clone();
    let (idle, busy) = (&mut rig.client().await, &mut rig.client().await);
    ask(idle, "?").await;
    busy.send("id 1\nid 2").await;
    let mut upstream = server.accept().await;
    upstream.line().await;

    let draining = tokio::spawn(async move { listeners.drain().await });
    assert_eq!(idle.line().await, None);
    assert!(!draining.is_finished());
    upstream.send(&not_found().to_string()).await;
    assert_eq!(reply(busy).await, not_found());
    assert_eq!(busy.line().await, None);
    draining.await.unwrap();
}

#[tokio::test]
async fn tls_covers_the_listener_its_refusal_and_the_upstream() {
    let settings = Settings::default()
        .tls(true)
        .limits(limits(|l| l.connections = 1));
    let rig = Rig::start(Setup::Upstream, settings).await;
    let _silent = TcpStream::connect(rig.address()).await.unwrap();
    let client = &mut rig.tls_client().await;
    assert_eq!(ask(client, "id 1").await, not_found());
    let refusal = reply(&mut rig.tls_client().await).await;
    assert_eq!(
        refusal["message"],
        "Too many connections, please try again later"
    );
}
