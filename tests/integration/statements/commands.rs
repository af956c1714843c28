//! `amorphos sign` and `amorphos verify`, between real processes.

use axum::Json;
use serde_json::{Value, json};

use super::{POST, keys_in, keys_of, sign};
use crate::support::daemon::Site;
use crate::support::federation::{Federation, Over};
use crate::support::mock::Mock;
use crate::support::wait::{found, until};

#[tokio::test]
async fn a_statement_passes_through_a_second_host_and_holds_at_a_third_after_rotations_and_a_restore()
 {
    let site = Site::new(["a.example", "b.example", "c.example"]);
    let start = |name| site.start(name, "");
    let (mut a, b, c) = tokio::join!(start("a.example"), start("b.example"), start("c.example"));
    let mut statements = Vec::new();
    a.run(&["backup", "before-any-key.db"]).await.ok();
    for round in 0..3 {
        let post = json!({"round": round}).to_string();
        statements.push(a.run(&["sign", POST, &post]).await.ok().to_owned());
        if round < 2 {
            a.run(&["keys", "rotate"]).await.ok();
        }
    }
    let keys = keys_in(&a.get("/v1/host").await["info"]);
    a.stop().await;
    a.run(&["restore", "before-any-key.db"]).await.ok();
    assert_eq!(keys_in(&a.run(&["info"]).await.lines()[0]), keys);
    a.start().await;

    for (round, statement) in statements.iter().enumerate() {
        // `ping` answers with its payload, so what c gets has been through b.
        let repost = json!({"original": statement}).to_string();
        let ping = [
            "call",
            "b.example",
            "status",
            "monitor",
            "ping",
            &repost,
            "--timeout",
            "60s",
        ];
        let passed_on = c.run(&ping).await.lines()[0]["original"].take();
        let verified = c.run(&["verify", POST, passed_on.as_str().unwrap()]).await;
        let mut verified: Value = serde_json::from_str(verified.ok()).unwrap();
        assert!(
            verified["signed-at"]
                .take()
                .as_str()
                .unwrap()
                .ends_with('Z')
        );
        let expected = json!({"host": "a.example", "type": POST, "signed-at": null, "payload": {"round": round}});
        assert_eq!(verified, expected);
    }

    a.run(&["keys", "rotate", "--leaked"]).await.ok();
    b.run(&["verify", POST, &statements[2]])
        .await
        .fails(&["withdrawn"]);
    b.run(&["verify", POST, &statements[0]]).await.ok();
}

#[tokio::test]
async fn the_commands_take_standard_input_and_name_each_mistake() {
    let site = Site::new(["a.example", "b.example"]);
    let (mut a, b) = tokio::join!(site.start("a.example", ""), site.start("b.example", ""));
    let signing = ["sign", POST, "-", "--for", "b.example", "--expires", "1h"];
    let signed = a.feed(&signing, "{\"n\": 1.10}\n").await;
    assert_eq!(signed.stderr, "");
    a.run(&["verify", POST, signed.ok()])
        .await
        .fails(&["invalid", "it is for b.example"]);
    a.run(&["verify", POST, "hello"])
        .await
        .fails(&["not a compact JWS"]);
    a.run(&["sign", POST, "{'n': 1}"])
        .await
        .fails(&["double quotes"]);

    a.stop().await;
    b.run(&["verify", POST, signed.ok()])
        .await
        .fails(&["unreachable: cannot tell", "try again"]);
    a.start().await;
    let verified = found("b asks a again", async || {
        let output = b.feed(&["verify", POST, "-"], &signed.stdout).await;
        (output.code == Some(0)).then_some(output)
    });
    let verified = verified.await;
    assert!(verified.ok().contains(r#""payload":{"n": 1.10}"#));
    let verified = &verified.lines()[0];
    assert!(verified["for"] == "b.example" && verified["expires-at"].is_string());
}

#[tokio::test]
async fn sign_warns_when_the_name_serves_a_copy_without_the_key() {
    // Nothing listens where the name leads.
    let site = Site::new(["a.example", "fed.a.example"]);
    let mut a = site.daemon("fed.a.example", "");
    a.set("AMORPHOS_NAME", "a.example");
    a.set("AMORPHOS_ENDPOINT", "fed.a.example");
    a.start().await;
    let signed = a.run(&["sign", POST]).await;
    assert_eq!(signed.ok().split('.').count(), 3);
    assert!(
        signed.stderr.contains("publish `amorphos info` again"),
        "{signed:?}"
    );
}

#[tokio::test]
async fn an_outdated_copy_is_reported_until_it_is_published_again() {
    let hosts = Federation::new(Over::Any);
    let web_server = Mock::start(&hosts, "p.example").await;
    hosts.resolve("p.example:8443", web_server.address);
    let config = hosts
        .config("p.example")
        .endpoint("p.example:8443".parse().unwrap());
    let p = hosts.start_with(config, []).await;
    let publish = || {
        let copy = json!(p.info());
        web_server.script(move |_| Some(Json(copy.clone())));
    };
    let is_outdated = async || {
        let checks = p.inspect("p.example").await;
        assert!(
            checks.iter().any(|check| check.step == "clock"),
            "{checks:?}"
        );
        checks
            .iter()
            .any(|check| check.step == "published" && check.outcome.is_err())
    };
    publish();
    assert!(!is_outdated().await);

    let statement = sign(&p).await;
    let error = p.check_statement_key().await.unwrap_err();
    assert!(error.to_string().contains("publish `amorphos info` again"));
    assert!(is_outdated().await);

    publish();
    until("the new copy is seen", async || {
        p.check_statement_key().await.is_ok()
    })
    .await;
    assert!(!is_outdated().await);
    let c = hosts.start("c.example", []).await;
    c.verify(POST, &statement).await.unwrap();

    // The copy that follows a rotation has the next key already.
    p.rotate_keys(std::time::Duration::from_secs(60))
        .await
        .unwrap();
    assert_eq!(keys_of(&p).len(), 2);
}
