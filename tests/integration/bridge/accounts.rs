use std::time::Duration;

use amorphos::Failure;
use amorphos::store::{Store, sql};
use amorphos_bridge::{Accounts, SCHEMA};
use futures_util::FutureExt;
use futures_util::future::join_all;

async fn store() -> Store {
    let store = Store::temporary().await.unwrap();
    store.migrate(&SCHEMA).await.unwrap();
    store
}

#[tokio::test]
async fn accounts_belong_to_one_protocol_and_keep_only_a_salted_hash() {
    let (store, exon, yamtp) = (store().await, Accounts::new("exon"), Accounts::new("yamtp"));
    let zoe = exon.add(&store, "zoë", "sécret").await.unwrap();
    let ada = exon.add(&store, "ada", "sécret").await.unwrap();
    assert_eq!(
        exon.add(&store, "ada", "other").await.unwrap_err().code(),
        "name-taken"
    );
    assert_eq!(exon.list(&store).await.unwrap(), [ada.clone(), zoe.clone()]);
    assert_eq!(
        exon.verify(&store, "zoë", "sécret").await.unwrap(),
        Some(zoe)
    );
    assert_eq!(yamtp.verify(&store, "zoë", "sécret").await.unwrap(), None);

    let rows = store
        .fetch_all(sql("SELECT DISTINCT hash FROM bridge_accounts"))
        .await
        .unwrap();
    assert_eq!(rows.len(), 2);
    assert!(
        rows[0]
            .get::<String>(0)
            .unwrap()
            .starts_with("$argon2id$v=19$m=19456,t=2,p=1$")
    );

    assert!(!yamtp.remove(&store, "ada").await.unwrap());
    assert!(exon.remove(&store, "ada").await.unwrap());
    assert_eq!(exon.find(&store, "ada").await.unwrap(), None);
    assert_ne!(exon.add(&store, "ada", "new").await.unwrap().id(), ada.id());
}

#[tokio::test]
async fn names_and_passwords_are_taken_up_to_their_limits() {
    let store = store().await;
    let accounts = Accounts::new("exon").name_rule(|name| match name.contains('@') {
        true => Err(Failure::invalid_payload("no @")),
        false => Ok(()),
    });
    let (name, password) = ("n".repeat(65), "p".repeat(1025));
    for (name, password) in [
        ("", "p"),
        (&name, "p"),
        ("a\nb", "p"),
        (" a", "p"),
        ("a@b", "p"),
        ("a", ""),
        ("a", &password),
        ("a", "p\r"),
    ] {
        assert_eq!(
            accounts
                .add(&store, name, password)
                .await
                .unwrap_err()
                .code(),
            "invalid-payload"
        );
    }
    accounts
        .add(&store, &name[1..], &password[1..])
        .await
        .unwrap();
    assert!(
        accounts
            .verify(&store, &name[1..], &password[1..])
            .await
            .unwrap()
            .is_some()
    );
}

#[tokio::test]
async fn the_number_of_accounts_is_bounded() {
    let (store, accounts) = (store().await, Accounts::new("exon"));
    let fill = sql(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 99999) \
        INSERT INTO bridge_accounts (protocol, name, hash) SELECT 'exon', i, '' FROM n",
    );
    store.execute(fill).await.unwrap();
    accounts.add(&store, "last", "p").await.unwrap();
    assert_eq!(
        accounts
            .add(&store, "surplus", "p")
            .await
            .unwrap_err()
            .code(),
        "too-large"
    );
}

#[tokio::test]
async fn failed_logins_are_slowed_whichever_part_is_wrong() {
    let (store, accounts) = (store().await, Accounts::new("exon"));
    accounts.add(&store, "ada", "right").await.unwrap();
    for (name, password) in [("ada", "wrong"), ("Ada", "right"), ("bo", "")] {
        let started = tokio::time::Instant::now();
        assert_eq!(accounts.verify(&store, name, password).await.unwrap(), None);
        assert!(started.elapsed() >= Duration::from_millis(500));
    }
}

#[tokio::test]
async fn parallel_guesses_at_one_name_are_answered_in_turn() {
    let (store, accounts) = (store().await, Accounts::new("exon"));
    accounts.add(&store, "ada", "right").await.unwrap();
    let started = tokio::time::Instant::now();
    for outcome in join_all((0..4).map(|_| accounts.verify(&store, "ada", "wrong"))).await {
        assert_eq!(outcome.unwrap(), None);
    }
    assert!(started.elapsed() >= Duration::from_secs(2));
    assert!(
        accounts
            .verify(&store, "ada", "right")
            .await
            .unwrap()
            .is_some()
    );
}

#[tokio::test]
async fn a_flood_of_passwords_is_refused_past_the_line_for_hashing() {
    let accounts = Accounts::new("exon");
    let mut line = Vec::new();
    // The first few may finish and free their places. The rest wait, as nothing polls them again.
    let refusal = (0..500).find_map(|_| {
        let mut hashing = Box::pin(accounts.hash("p"));
        let outcome = hashing.as_mut().now_or_never();
        line.push(hashing);
        outcome?.err()
    });
    assert_eq!(refusal.unwrap().code(), "overloaded");
    assert!(line.len() > 64);
    drop(line);
    assert!(accounts.hash("p").await.is_ok());
}
