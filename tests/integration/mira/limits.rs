//! Each bound, just under and just over.

use std::time::Duration;

use amorphos::store::sql;
use amorphos_bridge::Limits;
use amorphos_mira::Settings;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::chat::Chat;
use super::{A, B, PASSWORD, call, flushed, hosts, refusal, session, settings, sweep};
use crate::support::bridge::{Rig, Setup, in_every_setup, skip};

const HOUR: Duration = Duration::from_secs(3600);

in_every_setup!(lines_texts_and_names, waiting_events_groups_and_members);

async fn lines_texts_and_names(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let x = |bytes| "x".repeat(bytes);
    ada.check(&format!("{:16384}\r", "LW"), &["WL"]).await;
    ada.check(
        &format!("{:16385}", "LW"),
        &["E * \"the line is too long\""],
    )
    .await;
    ada.check(&format!("NG {}", x(64)), &[&format!("GA {}", x(64))])
        .await;
    ada.refused(&format!("NG {}", x(65)), "64 bytes").await;
    ada.refused(&format!("PM ada {}", x(4097)), "4096 bytes")
        .await;
    ada.say("NG g").await;
    ada.refused(&format!("UT Files g CREATE {}", x(256)), "255 bytes")
        .await;
    let created = ada.say(&format!("UT Files g CREATE {}", x(255))).await;
    assert!(created[0].contains("CREATED"));
    let register = |[email, first, last]: [usize; 3]| {
        format!("NU bob @{} pw {} {}", x(email - 1), x(first), x(last))
    };
    for sizes in [[256, 255, 255], [255, 256, 255], [255, 255, 256]] {
        ada.refused(&register(sizes), "255 bytes").await;
    }
    ada.check(&register([255; 3]), &["UA 2 bob"]).await;

    // More than a page of the texts that are longest as lines and as JSON.
    let text = "\\\"".repeat(4096);
    for _ in 0..51 {
        let echo = format!("PM ada bob \"{text}\" T");
        ada.check(&format!("PM bob \"{text}\""), &[&echo]).await;
    }
    let mut bob = Chat::at(&rig, A).await;
    assert_eq!(bob.say("L bob pw").await.len(), 52);
}

async fn waiting_events_groups_and_members(setup: Setup) {
    let small = settings()
        .waiting_events(3)
        .groups_per_user(2)
        .members_per_group(2);
    let rig = Rig::start(setup, small).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    Chat::new_user(&rig, A, "bob").await.leave().await;
    let messages = ["1", "2", "3"].map(|text| format!("PM ada bob \"{text}\" T"));
    let dropped = "E * \"too many events were waiting; the oldest 1 were dropped\"";
    for (extra, before) in [("", &["LS"][..]), ("PM bob 0\n", &["LS", dropped])] {
        ada.say(&format!("{extra}PM bob 1\nPM bob 2\nPM bob 3"))
            .await;
        let mut bob = Chat::at(&rig, A).await;
        let greeting = bob.log_in("bob").await;
        assert_eq!(greeting[..before.len()], *before);
        assert_eq!(greeting[before.len()..], messages);
        bob.leave().await;
    }

    let mut eve = Chat::new_user(&rig, A, "eve").await;
    ada.check("NG g\nNG h\nPG h", &["GA g", "GA h", "GP ada h"])
        .await;
    ada.refused("NG i", "groups-per-user of 2").await;
    eve.check("NG j", &["GA j"]).await;
    eve.join("g").await;
    eve.refused("JG h", "groups-per-user of 2").await;
    let mut bob = Chat::at(&rig, A).await;
    bob.log_in("bob").await;
    bob.refused("JG g", "members-per-group of 2").await;
    bob.check("LW", &["WL"]).await;
}

#[tokio::test]
async fn a_group_has_256_files_and_a_query_pages_through_everything() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut groups = Vec::new();
    for n in 0..51 {
        ada.say(&format!("NG g{n}")).await;
        groups.push(format!("G g{n} ada"));
        if n >= 49 {
            assert_eq!(ada.say("Q G *").await, groups);
        }
    }
    let create: String = (0..256)
        .map(|n| format!("UT Files g0 CREATE {n}\n"))
        .collect();
    let created = (0..256).map(|n| format!("UT Files g0 CREATED {n} T"));
    assert_eq!(ada.say(&create).await, Vec::from_iter(created));
    ada.refused("UT Files g0 CREATE more", "of 256").await;
}

/// Makes the rows that `statement` updates older, since tokio's clock is not the calendar's.
async fn age(rig: &Rig<Settings>, statement: &'static str, seconds: i64) {
    let store = rig.host(A).store().await.unwrap();
    assert!(store.execute(sql(statement).bind(seconds)).await.unwrap() > 0);
}

#[tokio::test]
async fn invitations_are_bounded_in_number_and_last_30_days() {
    let rig = Rig::start(Setup::Engine, settings().members_per_group(2)).await;
    Chat::new_user(&rig, A, "ada").await.say("NG g").await;
    let mut bob = Chat::new_user(&rig, A, "bob").await;
    let (a, session) = (rig.host(A), session(rig.host(A), A, "ada").await);
    let of =
        |user| json!({"session": session, "group": "g", "user": user, "invitation-only": true});
    call(a, A, "groups/configure", of("bob")).await.unwrap();
    for user in ["bob", "cy@c.example", "bob"] {
        call(a, A, "groups/invite", of(user)).await.unwrap();
    }
    assert_eq!(
        refusal(a, A, "groups/invite", of("dee@c.example")).await,
        "too-large"
    );
    let older = "UPDATE mira_invitations SET expires = expires - $1";
    age(&rig, older, 30 * 86400).await;
    bob.refused("JG g", "invitation").await;
    call(a, A, "groups/invite", of("bob")).await.unwrap();
    age(&rig, older, 30 * 86400 - 600).await;
    bob.join("g").await;
}

#[tokio::test]
async fn a_session_that_stops_fetching_is_offline_after_a_minute() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.say("NG g").await;
    rig.add_user("bot", PASSWORD).await;
    let (a, session) = (rig.host(A), session(rig.host(A), A, "bot").await);
    let request = json!({"session": session, "group": "g", "after": 0});
    call(a, A, "groups/join", request.clone()).await.unwrap();
    ada.hears(&["NM bot g"]).await;
    let older = "UPDATE mira_readers SET seen_at = seen_at - $1 WHERE user_id = 2";
    age(&rig, older, 30).await;
    ada.check("LM g", &["ML g ada:n,bot:n"]).await;
    age(&rig, older, 30).await;
    ada.check("LM g", &["ML g ada:n,bot:f"]).await;
    call(a, A, "events/fetch", request).await.unwrap();
    ada.check("LM g", &["ML g ada:n,bot:n"]).await;
}

#[tokio::test]
async fn a_client_can_go_back_over_a_week_s_events_and_then_over_the_last_100() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.say("NG g").await;
    ada.flood("g", 102).await;
    assert_eq!(ada.say("").await.len(), 102);
    let older = "UPDATE mira_read_marks SET day = day - $1";
    age(&rig, older, 6).await;
    sweep(rig.host(A)).await;
    let mut again = Chat::at(&rig, A).await;
    let lines = again.say(&format!("L ada {PASSWORD} after=0")).await;
    assert_eq!(lines[2], "M ada g \"0\" T 1");
    age(&rig, older, 2).await;
    sweep(rig.host(A)).await;
    for (after, first) in [(2, "M ada g \"2\" T 3"), (1, "E * \"too many")] {
        let mut again = Chat::at(&rig, A).await;
        let lines = again.say(&format!("L ada {PASSWORD} after={after}")).await;
        assert!(lines[2].starts_with(first), "{}", lines[2]);
        assert_eq!(lines.last().unwrap(), "M ada g \"101\" T 102");
    }
}

#[tokio::test]
async fn a_client_that_lost_its_first_events_gets_them_again() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    Chat::new_user(&rig, A, "bob").await.leave().await;
    Chat::new_user(&rig, A, "ada").await.say("PM bob hi").await;
    for _ in 0..2 {
        let mut bob = Chat::at(&rig, A).await;
        let login = format!("L bob {PASSWORD} after=0");
        bob.check(&login, &["LS", "PM ada bob \"hi\" T 1"]).await;
        bob.leave().await;
    }
}

#[tokio::test]
async fn a_user_s_messages_for_a_dead_host_are_bounded() {
    let mut rig = hosts(Setup::Engine, &[A], settings().waiting_events(3)).await;
    rig.add(B, settings()).await;
    Chat::new_user(&rig, B, "bob").await.say("NG g").await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.join("g@b.example").await;
    rig.crash(B).await;
    ada.check("M g@b.example 1\nM g@b.example 2", &[]).await;
    ada.check("PM bob@b.example 3", &["PM ada bob@b.example \"3\" T"])
        .await;
    ada.refused("M g@b.example 4", "waiting-events").await;
    ada.refused("PM bob@b.example 4", "waiting-events").await;
    rig.restart(B).await;
    flushed(rig.host(A)).await;
    assert_eq!(ada.lines(2).await[1], "M ada g@b.example \"2\" T");
    ada.0.send("M g@b.example 5").await;
    ada.hears(&["M ada g@b.example \"5\" T"]).await;
}

#[tokio::test]
async fn a_message_that_never_comes_back_counts_for_six_days() {
    let mut rig = hosts(Setup::Engine, &[A], settings().waiting_events(1)).await;
    rig.add(B, settings()).await;
    Chat::new_user(&rig, B, "bob").await.say("NG g").await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.join("g@b.example").await;
    rig.crash(B).await;
    ada.check("M g@b.example 1", &[]).await;
    let older = "UPDATE mira_unconfirmed SET sent_at = sent_at - $1";
    age(&rig, older, 6 * 86400 - 600).await;
    sweep(rig.host(A)).await;
    ada.refused("M g@b.example 2", "waiting-events").await;
    age(&rig, older, 600).await;
    sweep(rig.host(A)).await;
    ada.check("M g@b.example 2", &[]).await;
}

#[tokio::test]
async fn an_idle_client_is_pinged_and_stays_while_it_answers() {
    let mut limits = Limits::default();
    limits.idle_timeout = 3 * HOUR;
    let rig = Rig::start(Setup::Engine, settings().limits(limits)).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    skip(HOUR * 9 / 10).await;
    ada.check("", &[]).await;
    for ping in ["1", "2", "3", "4"] {
        skip(HOUR).await;
        ada.hears(&[&format!("PI {ping}")]).await;
        ada.check(&format!("PO {ping}"), &[]).await;
    }
    skip(3 * HOUR).await;
    // The next ping falls due in the same leap, and may come first.
    let mut last = ada.line().await;
    if last == "PI 5" {
        last = ada.line().await;
    }
    assert_eq!(last, "E * \"no line within the limit idle-timeout\"");
    assert_eq!(ada.0.line().await, None);
}

#[tokio::test]
async fn a_client_that_stops_reading_slows_nobody_and_is_cut_off_at_write_timeout() {
    let mut limits = Limits::default();
    (limits.write_timeout, limits.idle_timeout) = (HOUR, 8000 * HOUR);
    let rig = Rig::start(Setup::Engine, settings().limits(limits)).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, A, "bob").await;
    bob.say("NG g").await;
    ada.join("g").await;
    bob.hears(&["NM ada g"]).await;
    // The pongs fill every buffer on their way back, and then the server stops reading too.
    let (progress, mut written) = watch::channel(());
    let pinging = tokio::spawn(async move {
        let ping = format!("PI {}\n", "x".repeat(4096));
        for _ in 0..100_000 {
            bob.0.0.write_all(ping.as_bytes()).await?;
            progress.send_replace(());
        }
        std::io::Result::Ok(())
    });
    while let Ok(Ok(())) = timeout(Duration::from_secs(1), written.changed()).await {}

    ada.flood("g", 20).await;
    let messages = ada.lines(20).await;
    skip(HOUR * 9 / 10).await;
    sleep(Duration::from_secs(2)).await;
    ada.hears_nothing().await;
    assert!(!pinging.is_finished());
    for _ in 0..900 {
        if !pinging.is_finished() {
            skip(HOUR / 10).await;
            sleep(Duration::from_millis(100)).await;
        }
    }
    assert!(pinging.is_finished() && pinging.await.unwrap().is_err());
    let mut bob = Chat::at(&rig, A).await;
    let again = bob.say(&format!("L bob {PASSWORD} after=1")).await;
    let numbered = messages
        .iter()
        .zip(2..)
        .map(|(line, n)| format!("{line} {n}"));
    assert_eq!(again[2..], Vec::from_iter(numbered));
}

#[tokio::test]
async fn latecomers_and_clients_that_never_log_in_are_told_why() {
    let mut limits = Limits::default();
    (limits.connections, limits.login_timeout) = (1, HOUR);
    let rig = Rig::start(Setup::Engine, settings().limits(limits)).await;
    let mut silent = Chat::at(&rig, A).await;
    silent.check("", &[]).await;
    let mut slow = Chat::at(&rig, A).await;
    slow.check("", &[]).await;
    let ada = Chat::new_user(&rig, A, "ada").await;
    let full = "E * \"the server has reached its limit of connections\"";
    Chat::at(&rig, A).await.hears(&[full]).await;
    assert_eq!(slow.0.ask(&format!("L ada {PASSWORD}")).await, full);
    assert_eq!(slow.0.line().await, None);
    ada.leave().await;
    skip(HOUR).await;
    let late = "E * \"no login within the limit login-timeout\"";
    silent.hears(&[late]).await;
    assert_eq!(silent.0.line().await, None);
}
