//! `amorphos move-to-postgres`.

use amorphos::store::{Store, sql};
use amorphos_bridge::Accounts;
use serde_json::{Value, json};

use super::fleet::{A, B, drained, send, texts};
use crate::support::daemon::{Daemon, Site};
use crate::support::postgres::Postgres;
use crate::support::wait::until;

const EXAMPLE: &str = "[example]\nallow = ['*']\n";

fn strings<const N: usize>(texts: [&str; N]) -> [String; N] {
    texts.map(str::to_owned)
}

async fn outbox(at: &Daemon) -> Vec<[Value; 3]> {
    let listed = at.run(&["outbox", "list", "--json"]).await.lines();
    let summary = |line: &Value| ["id", "state", "order-key"].map(|key| line[key].clone());
    listed.iter().map(summary).collect()
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_host_moves_to_postgres_with_everything_that_it_has() {
    let (site, postgres) = (Site::new([A, B]), Postgres::new());
    let (mut a, mut b) = tokio::join!(site.start(A, EXAMPLE), site.start(B, EXAMPLE));
    let odd = "a NUL \0, a \u{ffff} and a \u{1f980}";

    // A copy of b's folder from before it was answered will send the same message again.
    a.stop().await;
    send(&b, A, &strings([odd]), None).await.unwrap();
    b.stop().await;
    let unanswered = Store::sqlite(&b.path("data")).await.unwrap();
    unanswered.backup(&b.path("unanswered.db")).await.unwrap();
    unanswered.close().await;
    a.start().await;
    b.start().await;
    drained(&b).await;

    let answered = send(&a, B, &strings(["answered"]), None).await.unwrap();
    drained(&a).await;
    let doomed = a
        .run(&["send", B, "example", "repository", "unknown"])
        .await;
    until("it is a dead letter", async || {
        outbox(&a).await[0][..2] == [doomed.ok(), "dead"]
    })
    .await;
    b.stop().await;
    let pending = strings(["first", "second"]);
    send(&a, B, &pending, Some("key")).await.unwrap();
    a.run(&["keys", "rotate"]).await.ok();
    let (info, letters) = (a.get("/v1/host").await["info"].take(), outbox(&a).await);
    assert_eq!(
        (info.to_string().matches("Ed25519").count(), letters.len()),
        (4, 3)
    );

    let command = ["move-to-postgres", &postgres.url()];
    a.run(&command).await.fails(&["another process"]);
    a.stop().await;
    let (accounts, old) = (
        Accounts::new("mira"),
        Store::sqlite(&a.path("data")).await.unwrap(),
    );
    old.migrate(&amorphos_bridge::SCHEMA).await.unwrap();
    let ada = accounts.add(&old, "ada", "correct horse").await.unwrap();
    old.close().await;
    assert!(a.run(&command).await.ok().contains("amorphos_outbox"));
    a.run(&command).await.fails(&["not empty"]);

    // On another machine, which has nothing of the old folder.
    let a = site
        .start(A, &format!("{EXAMPLE}[store]\nurl = '{}'", postgres.url()))
        .await;
    assert_eq!(a.get("/v1/host").await["info"], info);
    assert_eq!(outbox(&a).await, letters);
    let standing = format!("/v1/messages/{}", answered[0].as_str().unwrap());
    assert_eq!(a.get(&standing).await["payload"], json!({"status": "ok"}));
    let new = Store::postgres(&postgres.url()).await.unwrap();
    let verified = accounts.verify(&new, "ada", "correct horse").await.unwrap();
    assert_eq!(verified, Some(ada.clone()));
    assert!(
        accounts
            .add(&new, "bob", "battery staple")
            .await
            .unwrap()
            .id()
            > ada.id()
    );

    std::fs::remove_dir_all(b.path("data")).unwrap();
    std::fs::create_dir(b.path("data")).unwrap();
    std::fs::rename(b.path("unanswered.db"), b.path("data/amorphos.db")).unwrap();
    send(&a, B, &strings(["third"]), Some("key")).await.unwrap();
    b.start().await;
    drained(&b).await;
    assert_eq!(b.get("/v1/stats").await["sends-answered"], 1);
    assert_eq!(texts(&a, A).await, [odd]);
    until("only the dead letter is left", async || {
        let left = new.fetch_all(sql("SELECT id FROM amorphos_outbox")).await;
        left.unwrap().len() == 1
    })
    .await;
    assert_eq!(texts(&b, B).await, ["first", "second", "third"]);
}
