//! Groups that span a host which is no longer allowed.

use amorphos::{Host, HostList};
use amorphos_bridge::Configured;

use super::chat::Chat;
use super::federation::team;
use super::{A, B, C, flushed, hosts, remove_account, settings, sweep};
use crate::support::bridge::Setup;

fn deny(host: &Host, other: &str) {
    host.set_lists(HostList::all(), HostList::new([other]).unwrap());
}

#[tokio::test]
async fn a_group_goes_on_without_a_member_s_host_that_is_denied() {
    let rig = hosts(Setup::Engine, &[A, B, C], settings()).await;
    let [mut ada, mut bob, _cy] = team(&rig).await;
    deny(rig.host(A), C);
    ada.check("M team hi", &["M ada team \"hi\" T"]).await;
    bob.hears(&["M ada@a.example team@a.example \"hi\" T"])
        .await;
    let mut eve = Chat::new_user(&rig, A, "eve").await;
    eve.join("team").await;
    eve.check("PG team", &["GP eve team"]).await;
}

#[tokio::test]
async fn users_and_removed_accounts_leave_a_group_whose_host_is_denied() {
    let rig = hosts(Setup::Engine, &[A, B, C], settings()).await;
    let [_ada, mut bob, _cy] = team(&rig).await;
    deny(rig.host(B), A);
    bob.refused("M team@a.example hi", "does not federate")
        .await;
    bob.check("PG team@a.example", &["GP bob team@a.example"])
        .await;
    bob.check("LW", &["WL"]).await;

    deny(rig.host(C), A);
    remove_account(rig.host(C), "cy").await;
    sweep(rig.host(C)).await;
    assert_eq!(super::removed::users(rig.host(C)).await, [""; 0]);
}

#[tokio::test]
async fn a_host_that_is_off_the_list_gets_no_events_and_keeps_its_members() {
    let (mut rig, mut own) = (hosts(Setup::Engine, &[B, C], settings()).await, settings());
    let allow = own.options_mut().live_allow();
    rig.add(A, own).await;
    let [mut ada, _bob, mut cy] = team(&rig).await;
    let members = |cy| format!("ML team ada:n,bob@b.example:n,cy@c.example:{cy}");
    ada.eventually("LM team", &[&members('n')]).await;

    allow.set(HostList::new([B]).unwrap());
    ada.say("M team secret").await;
    ada.eventually("LM team", &[&members('f')]).await;
    flushed(rig.host(A)).await;

    allow.set(HostList::new([B, C]).unwrap());
    ada.say("M team back").await;
    cy.hears(&["M ada@a.example team@a.example \"back\" T"])
        .await;
}
