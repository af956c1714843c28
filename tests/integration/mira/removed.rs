//! What removed accounts leave behind.

use amorphos::Host;
use amorphos::store::sql;
use amorphos_bridge::Bridge;
use serde_json::json;

use super::chat::Chat;
use super::{A, PASSWORD, call, remove_account, session, settings, sweep};
use crate::support::bridge::{Rig, Setup};

/// The users that `host` has rows for.
pub(super) async fn users(host: &Host) -> Vec<String> {
    let store = host.store().await.unwrap();
    let rows = store.fetch_all(sql("SELECT name FROM mira_users ORDER BY id"));
    let rows = rows.await.unwrap();
    rows.iter().map(|row| row.get(0).unwrap()).collect()
}

async fn one_damaged_row_holds_up_no_other(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let a = rig.host(A);
    for user in ["ada", "bob"] {
        let mut chat = Chat::new_user(&rig, A, user).await;
        chat.say(&format!("NG {user}-s")).await;
        chat.leave().await;
        remove_account(a, user).await;
    }
    let damage = sql("UPDATE mira_memberships SET group_name = 'a,b' WHERE group_name = 'ada-s'");
    assert_eq!(a.store().await.unwrap().execute(damage).await.unwrap(), 1);
    sweep(a).await;
    assert_eq!(users(a).await, ["ada"]);
}

#[tokio::test]
async fn the_sweep_passes_over_what_it_cannot_clear() {
    one_damaged_row_holds_up_no_other(Setup::Engine).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_sweep_passes_over_what_it_cannot_clear_on_postgres() {
    one_damaged_row_holds_up_no_other(Setup::Postgres).await;
}

async fn invitations_stay_with_their_accounts(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    Chat::new_user(&rig, A, "ada").await.say("NG club").await;
    let (a, session) = (rig.host(A), session(rig.host(A), A, "ada").await);
    let of =
        |user| json!({"session": session, "group": "club", "user": user, "invitation-only": true});
    call(a, A, "groups/configure", of("")).await.unwrap();
    for user in ["bob", "cy"] {
        rig.add_user(user, PASSWORD).await;
        call(a, A, "groups/invite", of(user)).await.unwrap();
        remove_account(a, user).await;
    }

    // One heir registers and the operator adds the other, both before any sweep.
    let mut bob = Chat::new_user(&rig, A, "bob").await;
    bob.refused("JG club", "invitation").await;
    rig.add_user("cy", PASSWORD).await;
    let mut cy = Chat::at(&rig, A).await;
    cy.log_in("cy").await;
    cy.refused("JG club", "invitation").await;

    call(a, A, "groups/invite", of("bob")).await.unwrap();
    sweep(a).await;
    bob.join("club").await;
}

#[tokio::test]
async fn an_invitation_is_for_an_account_and_not_for_its_name() {
    invitations_stay_with_their_accounts(Setup::Engine).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_invitation_is_for_an_account_on_postgres() {
    invitations_stay_with_their_accounts(Setup::Postgres).await;
}

#[tokio::test]
async fn a_new_password_closes_the_user_s_connections_and_keeps_their_groups() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.say("NG g").await;
    let (accounts, store) = (settings().accounts(), rig.host(A).store().await.unwrap());
    assert_eq!(accounts.set_password(&store, "ada", "new").await, Ok(true));
    ada.hears(&["E * \"the session has ended; log in again\""])
        .await;
    assert_eq!(ada.0.line().await, None);
    let mut again = Chat::at(&rig, A).await;
    again.refused(&format!("L ada {PASSWORD}"), "wrong").await;
    again.check("L ada new", &["LS", "G g ada"]).await;
}
