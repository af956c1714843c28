//! Clients that count their events, and lose their connections.

use amorphos::store::sql;
use amorphos_mira::Settings;

use super::chat::Chat;
use super::{A, PASSWORD, settings, sweep};
use crate::support::bridge::{Rig, Setup, samples};

/// Leaves bob, who is offline, the messages `0` to `count - 1`.
async fn waiting(setup: Setup, settings: Settings, count: usize) -> (Rig<Settings>, Chat) {
    let rig = Rig::start(setup, settings).await;
    Chat::new_user(&rig, A, "bob").await.leave().await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    write(&mut ada, 0..count).await;
    (rig, ada)
}

async fn write(ada: &mut Chat, texts: std::ops::Range<usize>) {
    for chunk in Vec::from_iter(texts).chunks(50) {
        let lines: Vec<_> = chunk.iter().map(|text| format!("PM bob {text}")).collect();
        assert_eq!(ada.say(&lines.join("\n")).await.len(), chunk.len());
    }
}

async fn resume(rig: &Rig<Settings>, after: usize) -> Chat {
    let mut bob = Chat::at(rig, A).await;
    assert_eq!(
        bob.0.ask(&format!("L bob {PASSWORD} after={after}")).await,
        "LS"
    );
    bob
}

fn messages(texts: std::ops::Range<usize>) -> Vec<String> {
    texts
        .map(|n| format!("PM ada bob \"{n}\" T {}", n + 1))
        .collect()
}

#[tokio::test]
async fn what_reached_the_socket_but_not_the_client_comes_again() {
    let (rig, _ada) = waiting(Setup::Engine, settings(), 1000).await;
    assert_eq!(resume(&rig, 0).await.lines(1000).await, messages(0..1000));
    sweep(rig.host(A)).await;
    let mut bob = resume(&rig, 10).await;
    assert_eq!(bob.line().await, messages(10..11)[0]);
    assert_eq!(bob.lines(989).await, messages(11..1000));
    bob.hears_nothing().await;
}

async fn cut_off_anywhere(setup: Setup) {
    let (mut sent, mut received) = (200, Vec::new());
    let (rig, mut ada) = waiting(setup, settings(), sent).await;
    // How many lines bob reads, how many bytes of the next, and how many more ada writes meanwhile.
    for (lines, bytes, more) in samples((0..25_usize, 0..15_usize, 0..15_usize), 12) {
        let mut bob = resume(&rig, received.len()).await;
        write(&mut ada, sent..sent + more).await;
        sent += more;
        let lines = lines.min(sent - received.len() - 1);
        received.extend(bob.lines(lines).await);
        assert_eq!(received, messages(0..received.len()));
        bob.0.bytes(bytes).await;
        drop(bob);
        sweep(rig.host(rig.engine())).await;
    }
    let mut bob = resume(&rig, received.len()).await;
    received.extend(bob.lines(sent - received.len()).await);
    assert_eq!(received, messages(0..sent));
    bob.hears_nothing().await;
}

#[tokio::test]
async fn a_client_that_is_cut_off_anywhere_gets_every_message_once() {
    cut_off_anywhere(Setup::Engine).await;
}

#[tokio::test]
async fn a_client_that_is_cut_off_anywhere_gets_every_message_once_from_its_home() {
    cut_off_anywhere(Setup::Home).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_client_that_is_cut_off_anywhere_gets_every_message_once_on_postgres() {
    cut_off_anywhere(Setup::Postgres).await;
}

#[tokio::test]
async fn written_events_count_towards_waiting_events() {
    let (rig, mut ada) = waiting(Setup::Engine, settings().waiting_events(150), 150).await;
    let mut bob = resume(&rig, 0).await;
    assert_eq!(bob.say("").await.len(), 150);
    bob.leave().await;
    write(&mut ada, 150..160).await;
    let lines = resume(&rig, 0).await.say("").await;
    assert!(
        lines[0].ends_with("the oldest 10 were dropped\" 10"),
        "{}",
        lines[0]
    );
    assert_eq!(lines[1..], messages(10..160));
    let store = rig.host(A).store().await.unwrap();
    let kept = store
        .fetch_one(sql("SELECT COUNT(*) FROM mira_events WHERE user_id = 1"))
        .await;
    assert_eq!(kept.unwrap().get::<i64>(0).unwrap(), 150);
}
