//! A new password. Mira's and sABC's connections are tested beside those bridges.

use amorphos::testing::Network;
use amorphos::{Context, Protocol, Service};
use amorphos_bridge::{Accounts, Bridge, Limits, SCHEMA, Sessions};
use amorphos_exon::Settings;

use crate::exon::{self, LOGIN, add, ask, error};
use crate::support::bridge::{FRONT, Setup, in_every_setup};

async fn a_new_password_replaces_the_old_and_keeps_the_account(setup: Setup) {
    let rig = exon::rig(setup, Settings::default()).await;
    let store = rig.host(rig.engine()).store().await.unwrap();
    let accounts = Settings::default().accounts();
    let before = accounts.find(&store, "ada").await.unwrap();
    let client = &mut rig.client().await;
    assert_eq!(ask(client, LOGIN).await["status"], "success");

    assert_eq!(accounts.set_password(&store, "bo", "new").await, Ok(false));
    let empty = accounts.set_password(&store, "ada", "").await;
    assert_eq!(empty.unwrap_err().code(), "invalid-payload");
    assert_eq!(ask(client, &add("Lamp", "x")).await["status"], "success");

    assert_eq!(accounts.set_password(&store, "ada", "new").await, Ok(true));
    assert_eq!(accounts.find(&store, "ada").await.unwrap(), before);
    let refused = error("Unauthorized action - User not logged in", "1");
    assert_eq!(ask(client, "del 1").await, refused);
    assert_eq!(ask(client, LOGIN).await["status"], "error");
    let login = LOGIN.replace("correct horse", "new");
    assert_eq!(ask(client, &login).await["status"], "success");
    assert_eq!(ask(client, "del 1").await["status"], "success");
}

in_every_setup!(a_new_password_replaces_the_old_and_keeps_the_account);

#[tokio::test]
async fn a_login_that_a_new_password_overtakes_opens_no_session() {
    let race = async |cx: Context, (): ()| {
        let (accounts, store) = (Accounts::new("lab"), cx.store()?);
        accounts.add(store, "ada", "old").await?;
        let verified = accounts.verify(store, "ada", "old").await?.unwrap();
        accounts.set_password(store, "ada", "new").await?;
        let sessions = Sessions::new("lab", &Limits::default());
        sessions.open(&cx, &verified).await.map(drop)
    };
    let lab = Protocol::new("lab", "1.0.0")
        .schema(SCHEMA)
        .service(Service::new("lab").action("race", race));
    let host = Network::new().start(FRONT, [lab]).await.unwrap();
    let opened: Result<(), _> = host.call("a.example/lab/lab/race", &()).await;
    assert_eq!(opened.unwrap_err().failure().unwrap().code(), "forbidden");
}
