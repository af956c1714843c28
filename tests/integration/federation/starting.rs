//! Registering protocols and starting a host.

use std::time::Duration;

use amorphos::net::Pem;
use amorphos::testing::Network;
use amorphos::{
    Action, Config, Context, ErrorKind, Failure, Protocol, Retransmission, Service, Subprotocol,
    Version,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::federation::{Federation, Over, name};
use crate::support::lab::Lab;

async fn nothing(_: Context, (): ()) -> Result<(), Failure> {
    Ok(())
}

fn posts() -> Service {
    Service::new("posts").action("publish", nothing)
}

fn blog() -> Protocol {
    Protocol::new("blog", "1.0.0")
}

async fn refusal(config: Config) -> String {
    amorphos::builder(config)
        .start()
        .await
        .unwrap_err()
        .to_string()
}

#[tokio::test]
async fn a_bad_name_or_a_duplicate_stops_the_start_and_is_named() {
    const ELSEWHERE: Action<(), ()> = Action::new("blog", "drafts", "save");
    let week_and_more = Retransmission::until_answered(Duration::from_secs(8 * 86_400));
    for (protocols, words) in [
        (
            vec![Protocol::new("Blog", "1.0.0")],
            r#"protocol "Blog": "Blog" is not a valid name"#,
        ),
        (
            vec![Protocol::new("blog", "1.0")],
            r#""1.0" is not a version"#,
        ),
        (
            vec![Protocol::new(&"x".repeat(129), "1.0.0")],
            "name-bytes of 128",
        ),
        (vec![blog(), blog()], "registered twice"),
        (
            vec![blog().also_version("1.0.0")],
            "version 1.0.0 is there twice",
        ),
        (
            vec![blog().service(posts()).service(posts())],
            r#"service "posts" is there twice"#,
        ),
        (vec![blog().service(Service::new("posts"))], "no actions"),
        (
            vec![blog().service(posts().action("publish", nothing))],
            r#"service "posts": action "publish" is there twice"#,
        ),
        (
            vec![blog().service(posts().action("post example", nothing))],
            r#""post example" is not a valid name"#,
        ),
        (
            vec![blog().service(posts().action(ELSEWHERE, nothing))],
            "declared for blog/drafts",
        ),
        (vec![blog().timeout(Duration::ZERO)], "timeout"),
        (vec![blog().retransmission(week_and_more)], "7 days"),
    ] {
        let error = Network::new()
            .start("a.example", protocols)
            .await
            .unwrap_err()
            .to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[tokio::test]
async fn host_information_is_derived_from_what_is_registered() {
    let markdown = Subprotocol::new("markdown", Version::new(1, 2, 0));
    let blog = blog()
        .also_version("2.0.0")
        .parameter("max-words", 500)
        .subprotocol("content-type", markdown)
        .service(posts());
    let host = Network::new()
        .start("a.example", [blog, Protocol::new("only-called", "1.0.0")])
        .await
        .unwrap();
    let parameters = json!({"max-words": 500, "content-type-subprotocols": [{"identifier": "markdown", "version": "1.2.0"}]});
    let entries = ["1.0.0", "2.0.0"].map(|version| json!({"name": "blog", "version": version, "services": ["posts"], "parameters": parameters}));
    assert_eq!(json!(host.info())["service-protocols"], json!(entries));
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_for_its_protocols_timeout() {
    let network = Network::new();
    network
        .start("b.example", [Lab::new().protocol()])
        .await
        .unwrap();
    let hasty = network
        .start(
            "a.example",
            [Protocol::new("lab", "1.0.0").timeout(Duration::from_secs(2))],
        )
        .await
        .unwrap();
    for (host, expected) in [
        (hasty, "2s"),
        (network.start("c.example", []).await.unwrap(), "10s"),
    ] {
        let error = host
            .call::<_, ()>("b.example/lab/bench/hold", &())
            .await
            .unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("b.example did not answer within {expected}")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_callers_own_mistakes_are_told_apart_and_a_guards_panic_is_contained() {
    let network = Network::new();
    let jumpy = blog()
        .service(posts())
        .guard(|_| panic!("a guard's secret"));
    let a = network
        .start("a.example", [Lab::new().protocol(), jumpy])
        .await
        .unwrap();
    let kind = async |to: &str, payload: Value| {
        a.call::<_, Vec<u8>>(to, &payload).await.unwrap_err().kind()
    };
    assert_eq!(
        kind("a.example/lab/bench", json!({})).await,
        ErrorKind::Invalid
    );
    assert_eq!(
        kind("a.example/lab/bench/echo", json!([1])).await,
        ErrorKind::Invalid
    );
    assert_eq!(
        kind(
            "a.example/lab/bench/echo",
            json!({"t": "x".repeat(600_000)})
        )
        .await,
        ErrorKind::TooLarge
    );
    assert_eq!(
        kind("a.example/lab/bench/echo", json!({})).await,
        ErrorKind::InvalidAnswer
    );
    let error = a
        .call::<_, ()>("a.example/blog/posts/publish", &())
        .await
        .unwrap_err();
    assert_eq!(error.failure(), Some(&Failure::internal()));
    a.shutdown().await;
    assert_eq!(
        kind("a.example/lab/bench/echo", json!({})).await,
        ErrorKind::Unavailable
    );
}

#[tokio::test]
async fn a_set_up_that_cannot_work_is_reported_with_its_cure() {
    let hosts = Federation::new(Over::Any);
    let issue = |host| hosts.loopback.authority().issue(&name(host)).unwrap();
    let (own, other) = (issue("x.example"), issue("y.example"));
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (bare, address) = (Config::new(name("x.example")), taken.local_addr().unwrap());
    let with = |chain: &str, key: &str| bare.clone().certificate(Pem::text(chain), Pem::text(key));
    for (config, words) in [
        (bare.clone().listen(address), "behind-proxy"),
        (
            bare.clone().listen(address).behind_proxy(),
            "stop the program that uses the port",
        ),
        (
            with(&other.certificate, &other.key),
            "get one for x.example",
        ),
        (
            with(&own.certificate, &other.key),
            "does not fit the certificate",
        ),
        (with(&own.key, &own.key), "holds no certificate"),
        (
            with(&own.certificate, &own.certificate),
            "holds no private key",
        ),
        (
            bare.clone().trust(Pem::file("no-such-file.pem")),
            "cannot read no-such-file.pem",
        ),
        (
            bare.clone().connections(["carrier-pigeon"]),
            "there are: phoenix-channel, https-jwt, https-token",
        ),
        (
            bare.clone()
                .cluster(amorphos::cluster::Nats::new("nats://127.0.0.1")),
            "PostgreSQL",
        ),
    ] {
        let error = refusal(config).await;
        assert!(
            error.contains(words) && !error.contains("BEGIN PRIVATE KEY-"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_host_with_nothing_durable_keeps_only_its_keys_and_never_overwrites_them() {
    let folder = TempDir::new().unwrap();
    let config = Config::new(name("a.example")).data_dir(folder.path());
    let host = amorphos::builder(config.clone())
        .protocol(Lab::new().protocol())
        .start()
        .await
        .unwrap();
    host.call::<_, ()>("a.example/lab/bench/echo", &())
        .await
        .unwrap();
    host.shutdown().await;
    let files: Vec<_> = std::fs::read_dir(folder.path())
        .unwrap()
        .map(|entry| entry.unwrap().file_name())
        .collect();
    assert_eq!(files, ["identity.json"]);
    let keys = folder.path().join("identity.json");
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&keys.metadata().unwrap()) & 0o777,
        0o600
    );

    for (content, words) in [
        ("{\"format\": 2}", "newer version"),
        ("{\"format\": 1, \"ke", "damaged"),
    ] {
        std::fs::write(&keys, content).unwrap();
        assert!(refusal(config.clone()).await.contains(words));
        assert_eq!(std::fs::read_to_string(&keys).unwrap(), content);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_waits_for_the_answers_to_our_own_calls() {
    let (network, lab) = (Network::new(), Lab::new());
    network.start("b.example", [lab.protocol()]).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let call = a
        .call::<_, ()>("b.example/lab/bench/hold", &())
        .into_future();
    let release = async {
        tokio::time::sleep(Duration::from_secs(5)).await;
        lab.release();
    };
    tokio::join!(biased; call, a.shutdown(), release).0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_action_that_is_usually_quick_may_still_wait_or_panic() {
    let moody = Service::new("posts").action("publish", async |_: Context, mood: Value| {
        assert!(mood["panic"].is_null());
        if mood["wait"] == true {
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
        Ok(mood)
    });
    let network = Network::new();
    network
        .start("b.example", [blog().service(moody)])
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let publish = |mood: Value| a.call::<_, Value>("b.example/blog/posts/publish", &mood);
    for _ in 0..50 {
        publish(json!({})).await.unwrap();
    }
    let neighbour = publish(json!({})).timeout(Duration::from_secs(1));
    let (waited, panicked, neighbour) = tokio::join!(
        publish(json!({"wait": true})),
        publish(json!({"panic": true})),
        neighbour
    );
    assert_eq!(
        (waited.unwrap(), neighbour.unwrap()),
        (json!({"wait": true}), json!({}))
    );
    assert_eq!(panicked.unwrap_err().code(), Some("internal"));
}
