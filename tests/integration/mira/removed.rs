//! What removed accounts leave behind.

use amorphos::Host;
use amorphos::store::sql;

use super::chat::Chat;
use super::{A, remove_account, settings, sweep};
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
