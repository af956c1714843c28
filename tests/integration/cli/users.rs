//! `amorphos user`

use futures_util::future::join_all;
use serde_json::json;

use super::{EXON, add_user, as_saved, native};
use crate::support::daemon::{Daemon, Site};
use crate::support::postgres::Postgres;

async fn logs_in(a: &Daemon, name: &str, password: &str) -> bool {
    let auth = format!(r#"auth username="{name}"::passwd="{password}""#);
    let reply = native(a, "exon").await.ask(&auth).await;
    reply.contains("Successful authentication")
}

async fn manage_accounts(mut a: Daemon) {
    for running in [false, true] {
        if running {
            a.start().await;
        }
        let name = format!("Zoë {running}");
        add_user(&a, "exon", &name, "correct horse\n").await.ok();
        add_user(&a, "exon", &name, "another")
            .await
            .fails(&["name-taken"]);
        add_user(&a, "exon", "bob", "\n")
            .await
            .fails(&["1 to 1024 bytes"]);
        add_user(&a, "exon", "bob", "").await.fails(&["is empty"]);
        add_user(&a, "exon", "bob", "one\ntwo\n")
            .await
            .fails(&["more than one line"]);
        add_user(&a, "sabc", "bob@b", "secret")
            .await
            .fails(&["invalid"]);

        let unused = add_user(&a, "mira", "bob", "secret").await;
        assert_eq!(unused.ok(), "added bob to mira");
        assert!(unused.stderr.contains("[mira]"));
        let listed = a.run(&["user", "list", "mira", "--json"]).await;
        assert_eq!(listed.lines(), [json!({"protocol": "mira", "name": "bob"})]);
        let remove = ["user", "remove", "mira", "bob"];
        a.run(&remove).await.ok();
        a.run(&remove).await.fails(&["no user \"bob\""]);
    }
    assert_eq!(
        a.run(&["user", "list"]).await.ok(),
        "protocol  name\nexon      Zoë false\nexon      Zoë true"
    );
    assert!(logs_in(&a, "Zoë false", "correct horse").await);
    assert!(logs_in(&a, "Zoë true", "correct horse").await);
    a.run(&["user", "remove", "exon", "Zoë true"]).await.ok();
    assert!(!logs_in(&a, "Zoë true", "correct horse").await);
    assert!(!a.log().contains("correct horse"));
}

fn host() -> Daemon {
    Site::new(["a.example"]).daemon("a.example", EXON)
}

#[tokio::test]
async fn accounts_are_managed_whether_or_not_the_host_runs() {
    manage_accounts(host()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn accounts_are_managed_on_postgres() {
    let (postgres, mut a) = (Postgres::new(), host());
    a.set("AMORPHOS_STORE_URL", postgres.url());
    manage_accounts(a).await;
}

#[tokio::test]
async fn a_forgotten_password_is_replaced_whether_or_not_the_host_runs() {
    let mut a = host();
    let passwd = |name| ["user", "passwd", "exon", name, "--password-stdin"];
    add_user(&a, "exon", "ada", "first").await.ok();
    let changed = a.feed(&passwd("ada"), "second\n").await;
    assert_eq!(changed.ok(), "changed the password of ada in exon");
    a.start().await;
    assert!(logs_in(&a, "ada", "second").await && !logs_in(&a, "ada", "first").await);
    a.feed(&passwd("ada"), "third\r\n").await.ok();
    a.feed(&passwd("ada"), "\n")
        .await
        .fails(&["1 to 1024 bytes"]);
    a.feed(&passwd("bob"), "x")
        .await
        .fails(&["no user \"bob\""]);
    assert!(logs_in(&a, "ada", "third").await && !logs_in(&a, "ada", "second").await);
    assert!(!a.log().contains("third"));
}

#[tokio::test]
async fn a_password_is_the_same_however_it_was_saved() {
    let mut a = host();
    let saved = as_saved("sésame ouvre-toi\n");
    let names: Vec<_> = (0..saved.len()).map(|n| format!("user{n}")).collect();
    // All at once, so they also have to take turns at the database.
    let adding = names
        .iter()
        .zip(saved)
        .map(|(name, bytes)| add_user(&a, "exon", name, bytes));
    for added in join_all(adding).await {
        added.ok();
    }
    a.start().await;
    for name in &names {
        assert!(logs_in(&a, name, "sésame ouvre-toi").await, "{name}");
    }
}
