//! When a checker asks an issuer for its keys, and what it does without an answer.

use std::time::Duration;

use amorphos::net::AddressPolicy;
use amorphos::{ErrorKind, HostList};
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::issuer::Issuer;
use super::{POST, assert_fails, assert_refused, sign};
use crate::support::federation::{Federation, Over};

const FIVE_MINUTES: Duration = Duration::from_secs(300);

#[tokio::test(start_paused = true)]
async fn a_known_key_costs_no_fetch_and_an_unknown_one_is_fetched_within_the_ration() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    for _ in 0..100 {
        c.verify(POST, &issuer.sound()).await.unwrap();
    }
    assert_eq!(issuer.fetches(), 1);

    issuer.state.lock().keys.push(issuer.jwk("two"));
    let by = async |kid: String| {
        c.verify(POST, &issuer.sign(json!({"kid": kid}), json!({})))
            .await
    };
    by("two".into()).await.unwrap();
    assert_eq!(issuer.fetches(), 2);

    for outcome in join_all((0..100).map(|n| by(format!("made-up-{n}")))).await {
        assert_refused(outcome, "never published");
    }
    assert_eq!(issuer.fetches(), 3);
}

#[tokio::test(start_paused = true)]
async fn made_up_issuers_cause_few_fetches_and_hide_no_withdrawal() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    c.verify(POST, &issuer.sound()).await.unwrap();
    c.shutdown().await;
    let c = issuer.checker().await;
    issuer.state.lock().keys.clear();
    issuer.state.lock().delay = Duration::from_secs(5);

    let made_up = async |n| {
        let statement = issuer.sign(json!({}), json!({"iss": format!("{n}.example")}));
        c.verify(POST, &statement).await.unwrap_err().to_string()
    };
    let meanwhile = async {
        sleep(Duration::from_secs(1)).await;
        c.verify(POST, &issuer.sound()).await
    };
    let (errors, withdrawn) = tokio::join!(join_all((0..300).map(made_up)), meanwhile);
    let put_off = errors.iter().filter(|error| error.contains("cannot tell"));
    assert_eq!((put_off.count(), issuer.fetches()), (300 - 256, 256 + 2));
    assert_refused(withdrawn, "withdrawn");
}

#[tokio::test]
async fn an_issuer_at_an_address_that_the_policy_forbids_is_not_dialled() {
    let hosts = Federation::new(Over::Any);
    let a = hosts.start("a.example", []).await;
    let strict = hosts
        .config("c.example")
        .address_policy(AddressPolicy::default());
    let c = hosts.start_with(strict, []).await;
    assert_fails(
        c.verify(POST, &sign(&a).await).await,
        ErrorKind::NotAllowed,
        "127.0.0.1",
    );
}

#[tokio::test(start_paused = true)]
async fn keys_that_were_seen_serve_while_the_issuer_is_down_and_after_a_restart() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    c.verify(POST, &issuer.sound()).await.unwrap();
    issuer.state.lock().failure = Some(ErrorKind::Unreachable);
    sleep(2 * FIVE_MINUTES).await;
    c.verify(POST, &issuer.sound()).await.unwrap();

    c.shutdown().await;
    let c = issuer.checker().await;
    c.verify(POST, &issuer.sound()).await.unwrap();
    let newer = issuer.sign(json!({"kid": "two"}), json!({}));
    assert_fails(
        c.verify(POST, &newer).await,
        ErrorKind::Unreachable,
        "cannot tell",
    );
}

#[tokio::test(start_paused = true)]
async fn with_no_keys_and_no_answer_we_cannot_tell_until_a_retry() {
    use ErrorKind::{BadHostInfo, Invalid, NoSuchHost, Tls, Unreachable};
    for failure in [Unreachable, NoSuchHost, Tls, BadHostInfo, Invalid] {
        let issuer = Issuer::new();
        let c = issuer.checker().await;
        issuer.state.lock().failure = Some(failure);
        assert_fails(
            c.verify(POST, &issuer.sound()).await,
            Unreachable,
            "cannot tell",
        );
        issuer.state.lock().failure = None;
        sleep(Duration::from_secs(5)).await;
        c.verify(POST, &issuer.sound()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_issuer_holds_up_one_check_and_not_each() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    c.verify(POST, &issuer.sound()).await.unwrap();
    issuer.state.lock().delay = Duration::from_secs(3600);
    sleep(FIVE_MINUTES).await;
    c.verify(POST, &issuer.sound()).await.unwrap();
    for _ in 0..100 {
        let began = Instant::now();
        c.verify(POST, &issuer.sound()).await.unwrap();
        assert_eq!(Instant::now(), began);
        sleep(Duration::from_secs(1)).await;
    }
    assert!(issuer.fetches() <= 6, "{}", issuer.fetches());

    *issuer.state.lock() = Default::default();
    sleep(FIVE_MINUTES).await;
    assert_refused(c.verify(POST, &issuer.sound()).await, "withdrawn");
}

#[tokio::test(start_paused = true)]
async fn a_withdrawn_key_is_refused_within_five_minutes_and_does_not_come_back_from_the_database() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    c.verify(POST, &issuer.sound()).await.unwrap();
    issuer.state.lock().keys.clear();
    sleep(FIVE_MINUTES).await;
    assert_refused(c.verify(POST, &issuer.sound()).await, "withdrawn");

    c.shutdown().await;
    issuer.state.lock().failure = Some(ErrorKind::Unreachable);
    let c = issuer.checker().await;
    assert_fails(
        c.verify(POST, &issuer.sound()).await,
        ErrorKind::Unreachable,
        "cannot tell",
    );
}

#[tokio::test(start_paused = true)]
async fn a_blocked_or_denied_issuer_is_not_dialled() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    c.blocks()
        .add([("a.example".parse().unwrap(), None)])
        .await
        .unwrap();
    let blocked = c.verify(POST, &issuer.sound()).await;
    assert_fails(blocked, ErrorKind::NotAllowed, "has blocked a.example");

    let of_b = issuer.sign(json!({}), json!({"iss": "b.example"}));
    c.verify(POST, &of_b).await.unwrap();
    c.set_lists(HostList::all(), HostList::all());
    assert_fails(
        c.verify(POST, &of_b).await,
        ErrorKind::NotAllowed,
        "lists rule out b.example",
    );
    assert_eq!(issuer.fetches(), 1);
}

#[tokio::test(start_paused = true)]
async fn keys_that_cannot_be_read_spoil_no_other() {
    let issuer = Issuer::new();
    let mut undated = issuer.jwk("undated");
    undated["retired-at"] = "yesterday".into();
    let odd = [
        json!(7),
        json!({"kty": "oct", "kid": "one", "k": "AA"}),
        undated,
    ];
    issuer.state.lock().keys.splice(..0, odd);
    let c = issuer.checker().await;
    c.verify(POST, &issuer.sound()).await.unwrap();
    let statement = issuer.sign(json!({"kid": "undated"}), json!({}));
    assert_refused(c.verify(POST, &statement).await, "never published");
}
