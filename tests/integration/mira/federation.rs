//! Users of several hosts in one group.

use std::time::Duration;

use serde_json::json;

use super::chat::{Chat, assert_flood, in_full};
use super::tap::Tapped;
use super::{A, B, C, PASSWORD, call, flushed, hosts, session, settings};
use crate::support::bridge::{Rig, Setup, in_every_setup, skip};

in_every_setup!(every_command_reaches_another_host);

async fn every_command_reaches_another_host(setup: Setup) {
    let everyone = amorphos::HostList::all();
    let mut rig = Rig::start(setup, settings().allow(everyone.clone())).await;
    rig.add(C, settings().allow(everyone)).await;
    let at = rig.engine();
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut cy = Chat::new_user(&rig, C, "cy").await;
    cy.say("NG team").await;
    ada.say("NG team").await;
    let joined = ["GJ team@c.example", "G team@c.example cy@c.example,ada"];
    ada.check("JG team@C.example", &joined).await;
    cy.hears(&[&format!("NM ada@{at} team")]).await;
    ada.check("LW", &["WL 1:team,2:team@c.example"]).await;
    ada.check("Q G * N=team@c.example", &joined[1..]).await;
    ada.check("Q U * N=cy@c.example", &["U cy@c.example \"\" First Last"])
        .await;
    let members = ["ML team@c.example cy@c.example:n,ada:n"];
    ada.eventually("LM team@c.example", &members).await;
    let workplace = ["UL team@c.example Files", "WD team@c.example \"\""];
    ada.check("LU team@c.example", &workplace).await;
    let created = ["UT Files team@c.example CREATED plan T"];
    ada.check("UT Files team@c.example CREATE plan", &created)
        .await;
    cy.check("UT Files team LIST", &["UT Files team LIST plan"])
        .await;

    ada.0.send("M team@c.example \"hello there\"").await;
    ada.hears(&["M ada team@c.example \"hello there\" T"]).await;
    cy.hears(&[&format!("M ada@{at} team \"hello there\" T")])
        .await;
    ada.check("PM cy@c.example hi", &["PM ada cy@c.example \"hi\" T"])
        .await;
    cy.hears(&[&format!("PM ada@{at} cy \"hi\" T")]).await;
    cy.say(&format!("PM ada@{at} ho")).await;
    ada.hears(&["PM cy@c.example ada \"ho\" T"]).await;
    // A host's own name may be spelt out.
    cy.check("M team@c.example bye", &["M cy team \"bye\" T"])
        .await;
    ada.hears(&["M cy@c.example team@c.example \"bye\" T"])
        .await;

    ada.refused("PM nobody@c.example hi", "no such user").await;
    ada.refused("PM cy@nowhere.invalid hi", "there is no").await;
    ada.refused("JG none@c.example", "no such group").await;
    ada.check("PG team@c.example", &["GP ada team@c.example"])
        .await;
    cy.hears(&[&format!("GP ada@{at} team")]).await;
    ada.refused("M team@c.example hi", "only a member").await;
    ada.check("LW", &["WL 1:team"]).await;
}

/// `team` at `A`, with ada of `A`, bob of `B` and cy of `C`.
pub(super) async fn team<S: amorphos_bridge::Bridge + Clone>(rig: &Rig<S>) -> [Chat; 3] {
    let mut ada = Chat::new_user(rig, A, "ada").await;
    let mut bob = Chat::new_user(rig, B, "bob").await;
    let mut cy = Chat::new_user(rig, C, "cy").await;
    ada.say("NG team").await;
    bob.join("team@a.example").await;
    cy.join("team@a.example").await;
    ada.hears(&["NM bob@b.example team", "NM cy@c.example team"])
        .await;
    bob.hears(&["NM cy@c.example team@a.example"]).await;
    flushed(rig.host(A)).await;
    [ada, bob, cy]
}

async fn a_member_s_host_is_killed_mid_chat(setup: Setup) {
    let mut rig = hosts(setup, &[A, B, C], settings()).await;
    let [mut ada, mut bob, cy] = team(&rig).await;
    let members = ["ML team@a.example ada@a.example:n,bob:n,cy@c.example:n"];
    bob.eventually("LM team@a.example", &members).await;
    cy.leave().await;
    let mut cy = Chat::at(&rig, C).await;
    cy.say(&format!("L cy {PASSWORD} after=0")).await;

    ada.flood("team", 30).await;
    bob.flood("team@a.example", 30).await;
    let mut read = cy.lines(10).await;
    rig.crash(C).await;
    let mut order = ada.lines(60).await;
    rig.restart(C).await;
    ada.0.send("M team 30").await;
    order.push(ada.line().await);

    // Whatever the crash cut off, cy says what she has.
    let mut cy = Chat::at(&rig, C).await;
    cy.0.send(&format!("L cy {PASSWORD} after=10")).await;
    assert_eq!(cy.lines(2).await[0], "LS");
    read.extend(cy.lines(51).await);
    for (line, number) in read.iter_mut().zip(1..) {
        *line = line.strip_suffix(&format!(" {number}")).unwrap().to_owned();
    }
    let order = in_full(&order, A);
    assert_flood(&order, "ada", 31);
    assert_flood(&order, "bob", 30);
    assert_eq!(in_full(&read, C), order);
    assert_eq!(in_full(&bob.lines(61).await, B), order);
    flushed(rig.host(A)).await;
    cy.hears_nothing().await;
}

#[tokio::test]
async fn a_killed_host_s_member_reads_everything_once_and_in_order() {
    a_member_s_host_is_killed_mid_chat(Setup::Engine).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_killed_host_s_member_reads_everything_once_from_a_group_on_postgres() {
    a_member_s_host_is_killed_mid_chat(Setup::Postgres).await;
}

#[tokio::test]
async fn a_client_that_keeps_no_count_goes_on_where_it_was_when_its_host_died() {
    let mut rig = hosts(Setup::Engine, &[A, B, C], settings()).await;
    let [mut ada, _bob, mut cy] = team(&rig).await;
    ada.flood("team", 5).await;
    let mut read = cy.lines(5).await;
    cy.hears_nothing().await;
    rig.crash(C).await;
    ada.flood("team", 7).await;
    let order = ada.lines(12).await;
    let members = ["ML team ada:n,bob@b.example:n,cy@c.example:f"];
    ada.eventually("LM team", &members).await;
    rig.restart(C).await;
    flushed(rig.host(A)).await;
    read.extend(Chat::at(&rig, C).await.log_in("cy").await.split_off(2));
    assert_eq!(in_full(&read, C), in_full(&order, A));
}

#[tokio::test]
async fn what_is_written_while_the_group_s_host_is_dead_arrives_once() {
    let mut rig = hosts(Setup::Engine, &[A, B, C], settings()).await;
    let [ada, mut bob, mut cy] = team(&rig).await;
    ada.leave().await;
    bob.flood("team@a.example", 20).await;
    let mut order = cy.lines(3).await;
    rig.crash(A).await;
    cy.flood("team@a.example", 5).await;
    order.extend(cy.say("PM ada@a.example later\nLM team@a.example").await);
    let refusal = "E LM \"a.example is not available\"";
    assert!(order.iter().any(|line| line == refusal), "{order:?}");
    order.retain(|line| line.starts_with("M "));
    rig.restart(A).await;

    order.extend(cy.lines(25 - order.len()).await);
    let order = in_full(&order, C);
    assert_flood(&order, "bob", 20);
    assert_flood(&order, "cy", 5);
    assert_eq!(in_full(&bob.lines(25).await, B), order);
    flushed(rig.host(C)).await;
    let mut waiting = Chat::at(&rig, A).await.log_in("ada").await.split_off(2);
    let private = waiting.extract_if(.., |line| line.starts_with("PM "));
    assert_eq!(Vec::from_iter(private), ["PM cy@c.example ada \"later\" T"]);
    assert_eq!(in_full(&waiting, A), order);
}

#[tokio::test]
async fn an_event_goes_to_a_host_once_however_many_members_it_has() {
    let rig = hosts(Setup::Engine, &[A, B], Tapped::new(settings())).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.say("NG team").await;
    let mut members = Vec::new();
    for user in ["bob", "bea", "ben"] {
        members.push(Chat::new_user(&rig, B, user).await);
        members.last_mut().unwrap().join("team@a.example").await;
    }
    ada.say("M team once").await;
    flushed(rig.host(A)).await;
    for member in &mut members {
        let last = member.say("").await.pop().unwrap();
        assert_eq!(last, "M ada@a.example team@a.example \"once\" T");
    }
    let seen = rig.node(A).settings.seen.lock();
    let copies = seen
        .iter()
        .filter(|(_, sent)| sent["event"]["message"].is_object());
    assert_eq!(copies.count(), 1);
}

#[tokio::test]
async fn a_part_that_is_overtaken_does_not_undo_the_next_join() {
    let rig = hosts(Setup::Engine, &[A, B, C], Tapped::new(settings())).await;
    let [mut ada, mut bob, _cy] = team(&rig).await;
    *rig.node(A).settings.lost.lock() = "federation/part";
    bob.check("PG team@a.example", &["GP bob team@a.example"])
        .await;
    bob.join("team@a.example").await;
    ada.hears(&["GP bob@b.example team", "NM bob@b.example team"])
        .await;
    *rig.node(A).settings.lost.lock() = "";
    bob.0.send("M team@a.example back").await;
    ada.hears(&["M bob@b.example team \"back\" T"]).await;
    bob.hears(&["M bob team@a.example \"back\" T"]).await;
}

#[tokio::test]
async fn an_invitation_is_for_one_user_of_one_host() {
    let rig = hosts(Setup::Engine, &[A, B, C], settings()).await;
    Chat::new_user(&rig, A, "ada").await.say("NG club").await;
    let (a, session) = (rig.host(A), session(rig.host(A), A, "ada").await);
    let both = json!({"session": session, "group": "club", "invitation-only": true, "user": "bob@b.example"});
    call(a, A, "groups/configure", both.clone()).await.unwrap();
    let id = call(a, A, "groups/invite", both).await.unwrap()["invitation"].take();
    let join = format!("JG club@a.example {id}");
    let mut namesake = Chat::new_user(&rig, C, "bob").await;
    namesake.refused(&join, "invitation").await;
    namesake.check("LW", &["WL"]).await;
    let joined = ["GJ club@a.example", "G club@a.example ada@a.example,bob"];
    Chat::new_user(&rig, B, "bob")
        .await
        .check(&join, &joined)
        .await;
}

#[tokio::test]
async fn a_removed_account_leaves_its_groups_and_bequeaths_nothing() {
    let rig = hosts(Setup::Engine, &[A, B, C], settings()).await;
    let [mut ada, mut bob, _cy] = team(&rig).await;
    let store = rig.host(B).store().await.unwrap();
    let accounts = amorphos_bridge::Bridge::accounts(&settings());
    assert!(accounts.remove(&store, "bob").await.unwrap());
    // The next unprompted fetch finds out.
    skip(Duration::from_secs(5)).await;
    bob.hears(&["E * \"the session has ended; log in again\""])
        .await;
    assert_eq!(bob.0.line().await, None);
    ada.say("M team secret").await;
    flushed(rig.host(A)).await;

    let mut heir = Chat::new_user(&rig, B, "bob").await;
    heir.refused("LM team@a.example", "only a member").await;
    for more in [true, true, false] {
        let swept = call(rig.host(B), B, "upkeep/sweep", json!({})).await;
        assert_eq!(swept.unwrap()["more"], more);
    }
    ada.hears(&["GP bob@b.example team"]).await;
    heir.check("LW", &["WL"]).await;
}
