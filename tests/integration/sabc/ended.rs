//! Sessions that end in the store while their clients say nothing.

use std::time::Duration;

use amorphos::store::sql;
use amorphos_bridge::{Bridge, Limits};

use super::client::{Client, Over};
use super::{Rig, settings};
use crate::support::bridge::{FRONT, HOME, Setup, in_every_setup, skip};

const LOOK: Duration = Duration::from_secs(5);

in_every_setup!(a_removed_account_is_disconnected_and_its_askers_are_told);

/// ada, who awaits a response from bob, and bob, who has an account.
async fn asking(rig: &Rig) -> (Client, Client) {
    rig.add_user("bob", "sesame").await;
    let mut bob = Client::open(rig, Over::Tcp).await;
    bob.connect("client-id::bob\nclient-passcode::sesame").await;
    let mut ada = Client::join(rig, Over::Tcp, "ada").await;
    ada.say("msg-id::1\nto::bob", "Lunch?").await;
    bob.expect("", "Lunch?").await;
    // So that no call is under way when the clock leaps.
    ada.ping().await;
    (ada, bob)
}

async fn remove_bob(rig: &Rig) {
    let store = rig.host(rig.engine()).store().await.unwrap();
    assert!(settings().accounts().remove(&store, "bob").await.unwrap());
}

async fn a_removed_account_is_disconnected_and_its_askers_are_told(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let (mut ada, mut bob) = asking(&rig).await;
    remove_bob(&rig).await;
    skip(LOOK).await;
    bob.expect_end().await;
    ada.expect("1", "410").await;
    ada.ping().await;
}

#[tokio::test]
async fn the_askers_of_a_session_that_expires_are_told() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let (mut ada, mut bob) = asking(&rig).await;
    let store = rig.host(FRONT).store().await.unwrap();
    let expire = sql("UPDATE bridge_sessions SET expires = 1 WHERE name = 'bob'");
    assert_eq!(store.execute(expire).await.unwrap(), 1);
    skip(LOOK).await;
    bob.expect_end().await;
    ada.expect("1", "410").await;
}

#[tokio::test]
async fn a_home_that_has_restarted_still_disconnects_a_removed_account() {
    let mut rig = Rig::start(Setup::Home, settings()).await;
    let (_ada, mut bob) = asking(&rig).await;
    rig.restart(HOME).await;
    remove_bob(&rig).await;
    skip(LOOK).await;
    bob.expect_end().await;
}

#[tokio::test]
async fn one_session_too_many_disconnects_the_oldest() {
    let mut limits = Limits::default();
    limits.sessions_per_user = 1;
    let rig = Rig::start(Setup::Engine, settings().limits(limits)).await;
    let mut oldest = Client::join(&rig, Over::Tcp, "ada").await;
    let mut newest = Client::join(&rig, Over::Tcp, "ada").await;
    skip(LOOK).await;
    oldest.expect_end().await;
    newest.ping().await;
}

#[tokio::test]
async fn a_new_password_disconnects_the_account() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let (mut ada, mut bob) = asking(&rig).await;
    let (accounts, store) = (
        settings().accounts(),
        rig.host(FRONT).store().await.unwrap(),
    );
    assert_eq!(accounts.set_password(&store, "bob", "new").await, Ok(true));
    skip(LOOK).await;
    bob.expect_end().await;
    ada.expect("1", "410").await;
    let mut again = Client::open(&rig, Over::Tcp).await;
    again.connect("client-id::bob\nclient-passcode::new").await;
}
