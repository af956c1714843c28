//! Names and passwords that differ only in their Unicode form.

use amorphos::store::sql;
use amorphos_bridge::Bridge;
use amorphos_exon::Settings;

use crate::support::bridge::{FORMS, FRONT, Rig, Setup};

#[tokio::test]
async fn an_account_is_one_in_every_form_of_its_name_and_password() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let (accounts, store) = (
        Settings::default().accounts(),
        rig.host(FRONT).store().await.unwrap(),
    );
    let added = accounts.add(&store, FORMS[1], FORMS[2]).await.unwrap();
    assert_eq!(added.name(), FORMS[0]);
    for form in FORMS {
        let verified = accounts.verify(&store, form, form).await.unwrap();
        assert_eq!(verified.as_ref(), Some(&added));
        let again = accounts.add(&store, form, "other").await;
        assert_eq!(again.unwrap_err().code(), "name-taken");
    }
    assert_eq!(accounts.remove(&store, FORMS[2]).await, Ok(true));

    // 60 bytes composed, and 180 as some systems type it.
    let long = "\u{1112}\u{1161}\u{11ab}".repeat(20);
    let added = accounts.add(&store, &long, "secret").await.unwrap();
    assert_eq!(added.name(), "한".repeat(20));
}

#[tokio::test]
async fn a_name_that_is_stored_in_any_form_is_found_in_every_other() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let (accounts, store) = (
        Settings::default().accounts(),
        rig.host(FRONT).store().await.unwrap(),
    );
    for stored in FORMS {
        rig.add_unnormalised_user(FRONT, stored, "secret").await;
        for typed in FORMS {
            let found = accounts.find(&store, typed).await.unwrap();
            assert_eq!(found.unwrap().name(), stored);
            let again = accounts.add(&store, typed, "other").await;
            assert_eq!(again.unwrap_err().code(), "name-taken");
        }
        assert_eq!(accounts.remove(&store, FORMS[0]).await, Ok(true));
    }
}

#[tokio::test]
async fn stored_accounts_that_differ_only_in_form_stay_apart() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let (accounts, store) = (
        Settings::default().accounts(),
        rig.host(FRONT).store().await.unwrap(),
    );
    rig.add_unnormalised_user(FRONT, FORMS[1], "second").await;
    rig.add_unnormalised_user(FRONT, FORMS[0], "first").await;
    let name = async |typed, password| {
        let account = accounts.verify(&store, typed, password).await.unwrap();
        account.map(|account| account.name().to_owned())
    };
    assert_eq!(name(FORMS[0], "first").await.unwrap(), FORMS[0]);
    assert_eq!(name(FORMS[1], "second").await.unwrap(), FORMS[1]);
    assert_eq!(name(FORMS[1], "first").await, None);
    assert_eq!(
        accounts.set_password(&store, FORMS[1], "new").await,
        Ok(true)
    );
    assert_eq!(name(FORMS[1], "new").await.unwrap(), FORMS[1]);
    assert_eq!(accounts.remove(&store, FORMS[1]).await, Ok(true));
    assert_eq!(name(FORMS[0], "first").await.unwrap(), FORMS[0]);
}

#[tokio::test]
async fn a_password_that_was_hashed_decomposed_still_works() {
    // Of `Zoe` and U+0308, as the first release stored it.
    const HASH: &str = "$argon2id$v=19$m=19456,t=2,p=1$jnrXQIvAn3g5WTWe9qG73Q$2zWi72iqfeXdCrQfG+isRcVVpQb/OCB6/G9NukNhXuk";
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let (accounts, store) = (
        Settings::default().accounts(),
        rig.host(FRONT).store().await.unwrap(),
    );
    rig.add_user("ada", "replaced").await;
    store
        .execute(sql("UPDATE bridge_accounts SET hash = $1").bind(HASH))
        .await
        .unwrap();
    assert!(
        accounts
            .verify(&store, "ada", "Zoe\u{308}")
            .await
            .unwrap()
            .is_some()
    );
}
