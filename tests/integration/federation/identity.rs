//! Assertions, tokens and key rotation.

use std::time::Duration;

use amorphos::Host;
use aws_lc_rs::hmac;
use axum::http::StatusCode;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, Seen, encode, mock_and_host, now};
use crate::support::wait::until;

async fn with_claims(mock: &Mock, to: &Host, changes: Value) -> Seen {
    let mut claims = mock.claims(to);
    claims
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    claims
        .as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null());
    mock.authenticate(to, &mock.sign(&mock.header(), &claims))
        .await
}

fn kids(host: &Host) -> Vec<Value> {
    let info = host.info();
    info.connections()[0]
        .parameter("keys")
        .unwrap()
        .as_array()
        .unwrap()
        .iter()
        .map(|key| key["kid"].clone())
        .collect()
}

#[tokio::test]
async fn a_good_assertion_gets_a_token_for_an_hour_at_most() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let reply = with_claims(
        &mock,
        &b,
        json!({"aud": ["B.Example:443"], "exp": now() + 299}),
    )
    .await;
    assert!(
        (3000..=3600).contains(&(reply.json()["expires"].as_i64().unwrap() - now())),
        "{reply:?}"
    );
    assert_eq!(
        reply.json()["token"].as_str().unwrap().split('.').count(),
        3
    );
}

#[tokio::test]
async fn every_claim_is_required_and_a_hopeless_assertion_costs_no_fetch() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    for claim in ["iss", "aud", "iat", "exp", "jti"] {
        with_claims(&mock, &b, json!({claim: null}))
            .await
            .assert_refused(401, &format!("lacks {claim}"));
        with_claims(&mock, &b, json!({claim: true}))
            .await
            .assert_refused(401, &format!("lacks {claim}"));
    }
    with_claims(&mock, &b, json!({"aud": "c.example"}))
        .await
        .assert_refused(401, "this host's name is b.example");
    with_claims(&mock, &b, json!({"aud": ["b.example", "c.example"]}))
        .await
        .assert_refused(401, "one host");
    with_claims(&mock, &b, json!({"iss": "https://m.example"}))
        .await
        .assert_refused(401, "scheme");
    with_claims(&mock, &b, json!({"iat": 1000, "exp": 1301}))
        .await
        .assert_refused(401, "0 to 300 s after");
    with_claims(&mock, &b, json!({"iat": 1e300, "exp": -1e300}))
        .await
        .assert_refused(401, "lacks iat");
    let unnamed = mock.sign(&json!({"alg": "EdDSA"}), &mock.claims(&b));
    mock.authenticate(&b, &unnamed)
        .await
        .assert_refused(401, "lacks kid");
    mock.authenticate(&b, "a.b.c")
        .await
        .assert_refused(401, "not a JWT");
    assert!(mock.requests("/.amorphos").is_empty());
}

#[tokio::test]
async fn swapping_the_algorithm_or_the_claims_does_not_get_past_the_signature() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let public = mock.info()["connection-protocols"][0]["parameters"]["keys"][0]["x"]
        .as_str()
        .unwrap()
        .to_owned();
    let secret = hmac::Key::new(hmac::HMAC_SHA256, &BASE64.decode(&public).unwrap());
    let by_secret = |alg: &str| {
        let signed = format!(
            "{}.{}",
            encode(&json!({"alg": alg, "kid": mock.header()["kid"]})),
            encode(&mock.claims(&b))
        );
        let signature = if alg == "none" {
            String::new()
        } else {
            BASE64.encode(hmac::sign(&secret, signed.as_bytes()))
        };
        format!("{signed}.{signature}")
    };
    for alg in ["none", "HS256", "ES256", "eddsa"] {
        mock.authenticate(&b, &by_secret(alg))
            .await
            .assert_refused(401, "alg must be EdDSA");
    }
    mock.authenticate(&b, &by_secret("EdDSA"))
        .await
        .assert_refused(401, "signature is wrong");
    let genuine = mock.assertion(&b);
    let parts: Vec<_> = genuine.split('.').collect();
    let altered = [parts[0], &encode(&mock.claims(&b)), parts[2]].join(".");
    mock.authenticate(&b, &altered)
        .await
        .assert_refused(401, "signature is wrong");
    assert_eq!(mock.authenticate(&b, &genuine).await.status, 200);
}

#[tokio::test]
async fn one_host_cannot_sign_for_another() {
    let hosts = Federation::new(Over::Any);
    let (signer, _victim) = (
        Mock::start(&hosts, "m.example").await,
        Mock::start(&hosts, "n.example").await,
    );
    let b = hosts.start("b.example", []).await;
    signer.log_in(&b).await;
    with_claims(&signer, &b, json!({"iss": "n.example"}))
        .await
        .assert_refused(401, "n.example publishes no key");
}

#[tokio::test]
async fn a_published_key_of_another_type_is_no_key() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let info = mock.info().to_string().replace("\"OKP\"", "\"oct\"");
    mock.script(move |_| Some(info.clone()));
    mock.authenticate(&b, &mock.assertion(&b))
        .await
        .assert_refused(401, "publishes no key");
}

#[tokio::test]
async fn an_assertion_is_accepted_once_even_at_once_or_after_a_restart() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let b = hosts
        .start("b.example", [amorphos_example::protocol()])
        .await;
    let assertion = mock.assertion(&b);
    let replies = join_all((0..5).map(|_| mock.authenticate(&b, &assertion))).await;
    assert_eq!(
        replies.iter().filter(|reply| reply.status == 200).count(),
        1
    );
    b.abort().await;
    let b = hosts.start("b.example", []).await;
    mock.authenticate(&b, &assertion)
        .await
        .assert_refused(401, "used before");
}

#[tokio::test]
async fn an_assertion_is_accepted_once_by_a_host_with_no_database() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let assertion = mock.assertion(&b);
    assert_eq!(mock.authenticate(&b, &assertion).await.status, 200);
    mock.authenticate(&b, &assertion)
        .await
        .assert_refused(401, "used before");
}

#[tokio::test]
async fn a_clock_may_be_minutes_off_and_beyond_that_the_offset_is_stated() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let dated = async |offset: i64| {
        with_claims(
            &mock,
            &b,
            json!({"iat": now() + offset, "exp": now() + offset + 5}),
        )
        .await
    };
    assert_eq!(
        (dated(299).await.status, dated(-280).await.status),
        (200, 200)
    );
    for (offset, way) in [(325, "ahead of"), (-325, "behind"), (-7200, "behind")] {
        let reply = dated(offset).await;
        reply.assert_refused(401, &format!("s {way} this host's clock"));
        let stated: i64 = reply
            .body
            .split(' ')
            .find_map(|word| word.parse().ok())
            .unwrap();
        assert!((stated - offset.abs()).abs() < 20, "{}", reply.body);
    }
}

#[tokio::test]
async fn a_refusal_does_not_say_what_dialling_the_issuer_met() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    mock.script(|_| Some((StatusCode::IM_A_TEAPOT, "an internal page")));
    hosts.resolve("wrong-certificate.example", mock.address);
    hosts.start("c.example", []).await.abort().await;
    let b = hosts.start("b.example", []).await;
    for issuer in [
        "m.example",
        "wrong-certificate.example",
        "c.example",
        "nowhere.invalid",
    ] {
        let reply = with_claims(&mock, &b, json!({"iss": issuer})).await;
        let expected = json!({"error-code": "unauthorized", "error-reason": format!("the keys of {issuer} could not be fetched")});
        assert_eq!((reply.status, reply.json()), (401, expected));
    }
}

#[tokio::test]
async fn an_unknown_key_waits_for_the_next_fetch_and_a_withdrawn_one_ends_its_tokens() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let (started, packet) = (Instant::now(), json!({"messages": []}));
    let old_token = mock.log_in(&b).await;
    assert_eq!(
        mock.post(&b, "/connect", Some(&old_token), &packet)
            .await
            .status,
        204
    );

    mock.add_key();
    mock.withdraw_oldest_key();
    let made_up = (0..10).map(|n| {
        mock.sign(
            &json!({"alg": "EdDSA", "kid": format!("made-up-{n}")}),
            &mock.claims(&b),
        )
    });
    let made_up = join_all(made_up.map(async |assertion| mock.authenticate(&b, &assertion).await));
    let (new_token, made_up) = tokio::join!(mock.log_in(&b), made_up);
    made_up
        .iter()
        .for_each(|reply| reply.assert_refused(401, "publishes no key"));
    let fetches = mock.requests("/.amorphos").len() as u64;
    assert!(
        (2..=1 + started.elapsed().as_secs() / 5).contains(&fetches),
        "{fetches} fetches"
    );

    assert_eq!(
        mock.post(&b, "/connect", Some(&new_token), &packet)
            .await
            .status,
        204
    );
    mock.post(&b, "/connect", Some(&old_token), &packet)
        .await
        .assert_refused(401, "withdrawn");
}

#[tokio::test]
async fn rotation_publishes_both_keys_for_a_while_and_lasts_through_a_restart() {
    let hosts = Federation::new(Over::HttpsJwt);
    let (a, b) = (
        hosts.start("a.example", []).await,
        hosts.start("b.example", [Lab::new().protocol()]).await,
    );
    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .await
        .unwrap();
    let old = kids(&a)[0].clone();
    let new = json!(a.rotate_keys(Duration::from_secs(3600)).await.unwrap());
    assert_eq!(kids(&a), [new.clone(), old.clone()]);

    a.shutdown().await;
    let a = hosts.start("a.example", []).await;
    assert_eq!(kids(&a), [new, old]);
    let patient = Duration::from_secs(30);
    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .timeout(patient)
        .await
        .unwrap();

    let newest = json!(a.rotate_keys(Duration::from_secs(1)).await.unwrap());
    until("the old keys are withdrawn", async || {
        kids(&a) == [newest.clone()]
    })
    .await;
    b.shutdown().await;
}

#[tokio::test]
async fn a_token_lasts_through_a_restart_but_not_through_a_rotation_for_a_leak() {
    let (hosts, mock, b, _) = mock_and_host().await;
    let (token, packet) = (mock.log_in(&b).await, json!({"messages": []}));
    b.shutdown().await;
    let b = hosts.start("b.example", []).await;
    assert_eq!(
        mock.post(&b, "/connect", Some(&token), &packet)
            .await
            .status,
        204
    );
    b.rotate_keys(Duration::ZERO).await.unwrap();
    assert_eq!(kids(&b).len(), 1);
    mock.post(&b, "/connect", Some(&token), &packet)
        .await
        .assert_refused(401, "not one of this host's");
}

#[tokio::test]
async fn a_token_ends_after_an_hour() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let token = mock.log_in(&b).await;
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(3602)).await;
    tokio::time::resume();
    mock.post(&b, "/connect", Some(&token), json!({"messages": []}))
        .await
        .assert_refused(401, "expired");
}
