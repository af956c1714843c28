//! Names that differ only in their Unicode form.

use amorphos::store::sql;
use amorphos_mira::Settings;
use serde_json::json;

use super::chat::Chat;
use super::{A, B, PASSWORD, call, hosts, session, settings};
use crate::support::bridge::{FORMS, Rig, Setup, in_every_setup};

const NFC: &str = FORMS[0];
const NFD: &str = FORMS[1];

in_every_setup!(users_groups_and_files_are_the_same_in_every_form);

async fn users_groups_and_files_are_the_same_in_every_form(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut viet = Chat::new_user(&rig, A, NFD).await;
    viet.say(&format!("NG {NFD}")).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    for form in FORMS {
        ada.refused(&format!("NU {form} v@mail.example secret V"), "already")
            .await;
        ada.refused(&format!("NG {form}"), "already").await;
        assert_eq!(Chat::at(&rig, A).await.log_in(form).await[0], "LS");
        let found = format!("U {NFC}");
        ada.check(&format!("Q U N N={form}"), &[&found]).await;
        ada.check(&format!("Q G N N={form}"), &[&format!("G {NFC}")])
            .await;
        ada.check(
            &format!("PM {form} hi"),
            &[&format!("PM ada {NFC} \"hi\" T")],
        )
        .await;

        let joined = ada.say(&format!("JG {form}")).await;
        assert_eq!(joined[1], format!("G {NFC} {NFC},ada"));
        ada.check(&format!("M {form} hi"), &[&format!("M ada {NFC} \"hi\" T")])
            .await;
        ada.check(&format!("Q G N M={form}"), &[&format!("G {NFC}")])
            .await;
        ada.check(&format!("Q U N N=ada,G={form}"), &["U ada"])
            .await;
        assert!(ada.say(&format!("LM {form}")).await[0].starts_with("ML "));
        assert!(ada.say(&format!("LU {form}")).await[0].starts_with("UL "));
        assert!(ada.say(&format!("UT Files {form} CREATE {NFD}")).await[0].contains("CREATED"));
        ada.refused(&format!("UT Files {form} CREATE {form}"), "already")
            .await;
        assert!(ada.say(&format!("UT Files {form} DELETE {form}")).await[0].contains("DELETED"));
        ada.check(&format!("PG {form}"), &[&format!("GP ada {NFC}")])
            .await;
    }
    ada.say(&format!("NU v v@mail.example secret {NFD} {NFC}"))
        .await;
    ada.check(&format!("Q U N F={NFC},L={NFD}"), &["U v"]).await;
}

/// Has `owner` make a group whose name is stored exactly as given, as the first release stored names.
async fn unnormalised_group(rig: &Rig<Settings>, host: &str, owner: &mut Chat, name: &str) {
    owner.check("NG placeholder", &["GA placeholder"]).await;
    let store = rig.host(host).store().await.unwrap();
    for rename in [
        "UPDATE mira_groups SET name = $1 WHERE name = 'placeholder'",
        "UPDATE mira_memberships SET group_name = $1 WHERE group_name = 'placeholder'",
    ] {
        assert_eq!(store.execute(sql(rename).bind(name)).await.unwrap(), 1);
    }
}

#[tokio::test]
async fn another_host_s_names_are_found_in_every_form_however_they_are_stored() {
    for stored in FORMS {
        let rig = hosts(Setup::Engine, &[A, B], settings()).await;
        rig.add_unnormalised_user(B, stored, PASSWORD).await;
        let mut viet = Chat::at(&rig, B).await;
        assert_eq!(viet.log_in(NFC).await, ["LS"]);
        unnormalised_group(&rig, B, &mut viet, stored).await;
        let mut ada = Chat::new_user(&rig, A, "ada").await;
        for typed in FORMS.map(|form| format!("{form}@{B}")) {
            ada.check(
                &format!("PM {typed} hi"),
                &[&format!("PM ada {stored}@{B} \"hi\" T")],
            )
            .await;
            viet.hears(&[&format!("PM ada@{A} {stored} \"hi\" T")])
                .await;
            assert_eq!(
                ada.say(&format!("JG {typed}")).await[0],
                format!("GJ {stored}@{B}")
            );
            ada.0.send(&format!("M {typed} hi")).await;
            ada.hears(&[&format!("M ada {stored}@{B} \"hi\" T")]).await;
            assert!(ada.say(&format!("LU {typed}")).await[0].starts_with("UL "));
            ada.check(&format!("PG {typed}"), &[&format!("GP ada {stored}@{B}")])
                .await;
            assert_eq!(viet.lines(3).await[2], format!("GP ada@{A} {stored}"));
        }
    }
}

#[tokio::test]
async fn stored_names_that_differ_only_in_form_stay_apart() {
    let rig = hosts(Setup::Engine, &[A, B], settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut twins = Vec::new();
    for name in [NFD, NFC] {
        rig.add_unnormalised_user(B, name, PASSWORD).await;
        let mut twin = Chat::at(&rig, B).await;
        assert_eq!(twin.log_in(name).await, ["LS"]);
        unnormalised_group(&rig, B, &mut twin, name).await;
        twins.push((name, twin));
    }
    for (name, twin) in &mut twins {
        ada.join(&format!("{name}@{B}")).await;
        twin.hears(&[&format!("NM ada@{A} {name}")]).await;
    }
    for (name, twin) in &mut twins {
        ada.0.send(&format!("M {name}@{B} hi")).await;
        twin.hears(&[&format!("M ada@{A} {name} \"hi\" T")]).await;
        ada.0.send(&format!("PM {name}@{B} hi")).await;
        twin.hears(&[&format!("PM ada@{A} {name} \"hi\" T")]).await;
    }
    for (_, twin) in &mut twins {
        twin.hears_nothing().await;
    }
}

#[tokio::test]
async fn an_invitation_finds_its_user_in_any_form() {
    let rig = hosts(Setup::Engine, &[A, B], settings()).await;
    Chat::new_user(&rig, A, "ada")
        .await
        .say(&format!("NG {NFC}"))
        .await;
    let (a, session) = (rig.host(A), session(rig.host(A), A, "ada").await);
    let close = json!({"session": session, "group": NFD, "invitation-only": true});
    call(a, A, "groups/configure", close).await.unwrap();
    for host in [A, B] {
        let mut viet = Chat::new_user(&rig, host, NFC).await;
        viet.refused(&format!("JG {NFD}@{A}"), "invitation").await;
        let invite = json!({"session": session, "group": NFD, "user": format!("{NFD}@{host}")});
        call(a, A, "groups/invite", invite).await.unwrap();
        assert!(viet.say(&format!("JG {NFD}@{A}")).await[0].starts_with("GJ "));
    }
}
