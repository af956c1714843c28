//! What makes a statement fail by itself, and what cannot be signed.

use std::time::Duration;

use amorphos::statements::Statement;
use amorphos::store::Schema;
use amorphos::testing::Network;
use amorphos::{Config, Context, ErrorKind, Payload, Protocol, Service};
use serde_json::{Value, json};

use super::issuer::{Issuer, claims, header};
use super::{POST, assert_fails, assert_refused, keys_of, sign};
use crate::support::federation::{Federation, Over, name};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, now};

#[tokio::test(start_paused = true)]
async fn another_type_another_audience_and_expiry_each_have_their_own_reason() {
    let network = Network::new();
    let start = async |host| network.start(host, []).await.unwrap();
    let (a, b, c) = (
        start("a.example").await,
        start("b.example").await,
        start("c.example").await,
    );
    let hour = Duration::from_secs(3600);
    let signing = a.sign(POST, &()).for_host(b.name()).expires_in(hour);
    let statement = signing.await.unwrap();

    let verified = b.verify(POST, &statement).await.unwrap();
    assert_eq!(verified.for_host.as_ref(), Some(b.name()));
    assert_eq!(verified.expires_at, Some(verified.signed_at + hour));
    assert_refused(
        b.verify("blog/like", &statement).await,
        "its type is \"blog/post\"",
    );
    assert_refused(c.verify(POST, &statement).await, "it is for b.example");
    tokio::time::sleep(2 * hour).await;
    assert_refused(b.verify(POST, &statement).await, "it expired");
}

#[tokio::test(start_paused = true)]
async fn no_byte_can_be_changed() {
    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    let b = network.start("b.example", []).await.unwrap();
    let statement = a
        .sign(POST, &json!({"text": "as it was written"}))
        .await
        .unwrap();
    b.verify(POST, &statement).await.unwrap();
    let mut wrong_signatures = 0;
    for (at, old) in statement.as_str().char_indices() {
        let mut text = statement.to_string();
        text.replace_range(at..=at, if old == 'A' { "B" } else { "A" });
        let error = b.verify::<Value>(POST, &text.into()).await.unwrap_err();
        // A change in `iss` can make it the name of a host that is not there.
        assert!(
            error.kind() == ErrorKind::Invalid || error.to_string().contains("not on this network"),
            "{error}"
        );
        wrong_signatures += usize::from(error.to_string().contains("signature is wrong"));
    }
    assert!(
        wrong_signatures > 86,
        "the signature alone has 86 characters"
    );
}

#[tokio::test(start_paused = true)]
async fn other_algorithms_and_headers_that_bring_keys_are_refused_without_a_fetch() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    for (header, words) in [
        (json!({"alg": "none"}), "alg is \"none\""),
        (json!({"alg": "HS256"}), "alg is \"HS256\""),
        (json!({"jwk": issuer.jwk("one")}), "has jwk"),
        (json!({"jku": "https://a.example/keys"}), "has jku"),
        (json!({"crit": ["b64"]}), "has crit"),
        (json!({"kid": null}), "lacks kid"),
    ] {
        assert_refused(c.verify(POST, &issuer.sign(header, json!({}))).await, words);
    }
    assert_eq!(issuer.fetches(), 0);
    let unusual = issuer.sign(json!({"alg": "Ed25519", "new": 1}), json!({"new": 1}));
    c.verify(POST, &unusual).await.unwrap();
}

#[tokio::test]
async fn an_assertion_is_no_statement_and_a_statement_is_no_assertion() {
    let hosts = Federation::new(Over::HttpsJwt);
    let mock = Mock::start(&hosts, "m.example").await;
    let (a, b) = (
        hosts.start("a.example", []).await,
        hosts.start("b.example", []).await,
    );
    a.notify("m.example/lab/bench/note", &()).unwrap();
    mock.message(0).await;
    let login = mock.requests("/their/login")[0].json();
    let assertion: Statement = login["assertion"].as_str().unwrap().to_owned().into();
    assert_refused(b.verify(POST, &assertion).await, "its typ is not");

    // Not even in a statement's form does a login's key count.
    let (mut header, mut claims) = (header(), claims());
    (header["kid"], claims["iss"]) = (mock.header()["kid"].take(), "m.example".into());
    let dressed_up: Statement = mock.sign(&header, &claims).into();
    assert_refused(b.verify(POST, &dressed_up).await, "never published");

    let signing = a.sign(POST, &()).for_host(b.name());
    let statement = signing.expires_in(Duration::from_secs(300)).await.unwrap();
    mock.authenticate(&b, statement.as_str())
        .await
        .assert_refused(401, "jti");
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_there_twice_is_refused() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    let (header, claims) = (header().to_string(), claims().to_string());
    let with = |object: &str, members: &str| format!("{{{members},{}", &object[1..]);
    for members in [
        r#""iss":"a.example""#,
        r#""\u0070ayload":{}"#,
        r#""new":1,"new":2"#,
    ] {
        let statement = issuer.sign_text(&header, &with(&claims, members));
        assert_refused(c.verify(POST, &statement).await, "is there twice");
    }
    let statement = issuer.sign_text(&with(&header, r#""alg":"none""#), &claims);
    assert_refused(c.verify(POST, &statement).await, "\"alg\" is there twice");
}

#[tokio::test(start_paused = true)]
async fn a_date_in_the_future_or_after_the_keys_retirement_has_the_usual_allowance() {
    let (issuer, retired_at) = (Issuer::new(), now() - 10_000);
    let mut retired = issuer.jwk("old");
    retired["retired-at"] = retired_at.into();
    issuer.state.lock().keys.push(retired);
    let c = issuer.checker().await;
    let dated = async |kid: &str, time: i64| {
        c.verify(
            POST,
            &issuer.sign(json!({"kid": kid}), json!({"iat": time})),
        )
        .await
    };
    dated("old", retired_at + 300).await.unwrap();
    assert_refused(
        dated("old", retired_at + 301).await,
        "301 s after its key was retired",
    );
    dated("one", now() + 290).await.unwrap();
    assert_refused(dated("one", now() + 900).await, "in the future");
}

#[tokio::test(start_paused = true)]
async fn malformed_statements_are_refused_with_the_cause() {
    let issuer = Issuer::new();
    let c = issuer.checker().await;
    for text in ["", "a.b", "é.é.é", &format!("{}.e30", issuer.sound())] {
        assert_refused(
            c.verify::<()>(POST, &text.to_owned().into()).await,
            "not a compact JWS",
        );
    }
    for (claims, words) in [
        (json!({"iss": "a b"}), "its iss cannot be read"),
        (json!({"iat": null}), "lacks iat"),
        (json!({"exp": 1e300}), "exp is not a time"),
        (json!({"nbf": now() + 900}), "in the future"),
        (
            json!({"aud": ["c.example", "d.example"]}),
            "its aud cannot be read",
        ),
        (json!({"payload": [1]}), "must be a JSON object"),
    ] {
        assert_refused(c.verify(POST, &issuer.sign(json!({}), claims)).await, words);
    }
    let huge: Statement = "x".repeat(600 << 10).into();
    assert_fails(
        c.verify(POST, &huge).await,
        ErrorKind::TooLarge,
        "payload-bytes",
    );
    assert_eq!(issuer.fetches(), 0);

    let mistyped = Statement::<Vec<u8>>::from(issuer.sound().to_string());
    assert_refused(
        c.verify(POST, &mistyped).await,
        "its payload is not as expected",
    );
}

#[tokio::test]
async fn what_cannot_be_signed_is_named() {
    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    for kind in ["", "a\nb", &"x".repeat(129)] {
        assert_refused(a.sign(kind, &()).await, "type must be 1 to 128 bytes");
    }
    assert_refused(a.sign(POST, &[1]).await, "must be a JSON object");
    assert_refused(
        a.sign(POST, &()).expires_in(Duration::ZERO).await,
        "more than 0",
    );
    assert!(keys_of(&a).is_empty());
    let large = json!({"text": "x".repeat(400 << 10)});
    assert_fails(
        a.sign(POST, &large).await,
        ErrorKind::TooLarge,
        "payload-bytes",
    );

    let bare = network
        .builder(Config::new(name("b.example")))
        .start()
        .await
        .unwrap();
    assert_fails(
        bare.sign(POST, &()).await,
        ErrorKind::Unavailable,
        "data_dir",
    );
    assert_eq!(
        bare.verify(POST, &sign(&a).await).await.unwrap().host,
        *a.name()
    );
}

#[tokio::test]
async fn a_statement_is_a_field_of_any_payload_and_its_own_payload_stays_as_written() {
    #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
    struct Repost {
        original: Statement,
    }
    let schema = json!(schemars::schema_for!(Repost));
    assert_eq!(schema["$defs"]["Statement"]["type"], "string");

    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    let b = network
        .start("b.example", [Lab::new().protocol()])
        .await
        .unwrap();
    let written = r#"{"z": 123456789012345678901234567890, "a": [1.10, "\u00e9é"]}"#;
    let original = a
        .sign(POST, &written.parse::<Payload>().unwrap())
        .await
        .unwrap();
    let echoed: Repost = a
        .call("b.example/lab/bench/echo", &Repost { original })
        .await
        .unwrap();
    for host in [a, b] {
        let verified = host.verify(POST, &echoed.original).await.unwrap();
        assert_eq!(verified.payload.as_str(), written);
    }
}

#[tokio::test]
async fn a_handler_signs_and_checks_before_its_transaction_and_not_within_it() {
    let receipt = async |cx: Context, (): ()| {
        let statement = cx.host().sign(POST, &()).await?;
        cx.host().verify(POST, &statement).await?;
        let _transaction = cx.transaction().await?;
        let signed = cx.host().sign(POST, &()).await.map(drop);
        let checked = cx.host().verify(POST, &statement).await.map(drop);
        Ok(json!({"errors": ([signed, checked].map(|outcome| outcome.unwrap_err().to_string()))}))
    };
    let shop = Protocol::new("shop", "1.0.0").schema(Schema::new("shop", &[]));
    let shop = shop.service(Service::new("till").action("receipt", receipt));
    let a = Network::new().start("a.example", [shop]).await.unwrap();
    let answer: Value = a.call("a.example/shop/till/receipt", &()).await.unwrap();
    assert_eq!(answer.to_string().matches("do that first").count(), 2);
}
