use std::time::{Duration, SystemTime};

use amorphos::store::sql;
use amorphos::{Error, HostList};
use amorphos_bridge::{Bridge, Limits, Session, Sessions};
use amorphos_exon::Settings;
use amorphos_exon::service::{AUTHENTICATE, Login};

use super::limits;
use crate::exon::rig;
use crate::support::bridge::{FRONT, OTHER, Rig, Setup};
use crate::support::federation::name;
use crate::support::wait;

async fn log_in(from: &amorphos::Host, user: &str) -> Result<String, Error> {
    let login = from.call(
        AUTHENTICATE.at(&name(FRONT)),
        &Login::new(user, "correct horse"),
    );
    Ok(login.await?.session.unwrap())
}

async fn find(rig: &Rig<Settings>, token: &str) -> Option<Session> {
    let store = rig.host(FRONT).store().await.unwrap();
    Sessions::new("exon", &Limits::default())
        .get(&store, &Session::id_of(token))
        .await
        .unwrap()
}

async fn stored_ids(rig: &Rig<Settings>) -> Vec<String> {
    let store = rig.host(FRONT).store().await.unwrap();
    let rows = store
        .fetch_all(sql("SELECT id FROM bridge_sessions"))
        .await
        .unwrap();
    rows.iter().map(|row| row.get(0).unwrap()).collect()
}

#[tokio::test]
async fn a_session_is_stored_hashed_outlives_a_crash_and_ends_with_its_account() {
    let mut rig = rig(Setup::Engine, Settings::default()).await;
    let token = log_in(rig.host(FRONT), "ada").await.unwrap();
    rig.restart(FRONT).await;
    let session = find(&rig, &token).await.unwrap();
    assert_eq!((session.user(), session.host()), ("ada", &name(FRONT)));
    assert!(session.expires() > SystemTime::now() + Duration::from_secs(23 * 3600));
    assert_eq!(stored_ids(&rig).await, [session.id()]);
    assert_ne!(session.id(), token);

    let store = rig.host(FRONT).store().await.unwrap();
    assert_eq!(
        Sessions::new("mira", &Limits::default())
            .get(&store, session.id())
            .await
            .unwrap(),
        None
    );
    Settings::default()
        .accounts()
        .remove(&store, "ada")
        .await
        .unwrap();
    assert_eq!(find(&rig, &token).await, None);
}

#[tokio::test]
async fn a_session_expires_and_is_swept_by_the_next_login() {
    let short = limits(|l| l.session_lifetime = Duration::from_millis(200));
    let rig = rig(Setup::Engine, Settings::default().limits(short)).await;
    let token = log_in(rig.host(FRONT), "ada").await.unwrap();
    wait::until("the session expires", async || {
        find(&rig, &token).await.is_none()
    })
    .await;
    let next = log_in(rig.host(FRONT), "ada").await.unwrap();
    assert_eq!(stored_ids(&rig).await, [Session::id_of(&next)]);
}

async fn sessions_are_bounded(setup: Setup) {
    let few = limits(|l| (l.sessions_per_user, l.sessions_per_host) = (2, 3));
    let rig = rig(
        setup,
        Settings::default().limits(few).allow(HostList::all()),
    )
    .await;
    rig.add_user("bo", "correct horse").await;
    let (front, other) = (rig.host(FRONT), rig.caller(OTHER).await);
    let (first, second) = (
        log_in(front, "ada").await.unwrap(),
        log_in(front, "ada").await.unwrap(),
    );
    log_in(&other, "ada").await.unwrap();
    assert!(find(&rig, &first).await.is_some());
    log_in(front, "ada").await.unwrap();
    assert!(find(&rig, &first).await.is_none() && find(&rig, &second).await.is_some());

    log_in(front, "bo").await.unwrap();
    assert_eq!(
        log_in(front, "bo")
            .await
            .unwrap_err()
            .failure()
            .unwrap()
            .code(),
        "overloaded"
    );
    log_in(&other, "bo").await.unwrap();
}

#[tokio::test]
async fn sessions_are_bounded_for_each_user_and_host() {
    sessions_are_bounded(Setup::Engine).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn sessions_are_bounded_on_postgres() {
    sessions_are_bounded(Setup::Postgres).await;
}
