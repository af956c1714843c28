//! What changes while the daemon runs, and how it stops.

use super::{EXAMPLE, EXON, PING, POST, native, pair, texts, with};
use crate::support::daemon::{Daemon, Site};
use crate::support::wait;

pub(super) async fn reload(b: &Daemon, extra: &str, logged: &str) {
    let before = b.log().matches(logged).count();
    b.configure("b.example", extra);
    b.signal("HUP");
    wait::until(logged, async || b.log().matches(logged).count() > before).await;
}

#[tokio::test]
async fn sighup_applies_the_lists_and_keeps_them_over_a_bad_file() {
    let (a, b) = pair("[example]").await;
    let list = [
        "call",
        "b.example",
        "example",
        "repository",
        "list-examples",
    ];
    a.run(&list).await.fails(&["forbidden"]);
    reload(&b, EXAMPLE, "reloaded").await;
    a.run(&list).await.ok();
    reload(&b, "denny = ['a.example']", "keeping the old").await;
    assert!(b.log().contains("did you mean `deny`?"));
    a.run(&list).await.ok();
    reload(&b, "deny = ['a.example']", "reloaded").await;
    wait::until("a.example is refused", async || {
        a.run(&PING).await.stderr.contains("error: refused")
    })
    .await;
}

#[tokio::test]
async fn sighup_applies_a_bridge_s_list() {
    let (a, b) = pair(EXON).await;
    let get = [
        "call",
        "b.example",
        "exon",
        "items",
        "get-item",
        r#"{"id": 1}"#,
    ];
    a.run(&get).await.fails(&["forbidden"]);
    reload(&b, &format!("{EXON}allow = 'a.example'"), "reloaded").await;
    a.run(&get).await.ok();
    reload(&b, "", "reloaded").await;
    a.run(&get).await.fails(&["forbidden"]);
    b.run(&get).await.ok();
}

#[tokio::test]
async fn sigterm_lets_a_native_client_s_request_finish() {
    let site = Site::new(["a.example", "b.example"]);
    let front = format!("{EXON}home = 'b.example'\n[limits]\nshutdown-timeout = '90s'");
    let (mut a, b) = tokio::join!(
        site.start("a.example", &front),
        site.start("b.example", "[exon]\nallow = '*'")
    );
    let (mut busy, mut idle) = (native(&a, "exon").await, native(&a, "exon").await);
    idle.ask("id 1").await;
    b.signal("STOP");
    busy.send(r#"add name="Lamp"::comments="Flickers.""#).await;
    wait::until("the request is under way", async || {
        a.get("/v1/peers").await["peers"][0]["calls"] == 1
    })
    .await;
    a.signal("TERM");
    assert_eq!(idle.line().await, None);
    b.signal("CONT");
    assert!(busy.line().await.unwrap().contains("New item registered"));
    assert_eq!(a.exited().await.code(), Some(0));
}

#[tokio::test]
async fn a_renewed_certificate_is_served_without_a_restart() {
    let (a, b) = pair("").await;
    let authority = amorphos::dev::Authority::new().unwrap();
    let renewed = authority.issue(&"b.example".parse().unwrap()).unwrap();
    let checker = Site::new([]).blank();
    checker.write("amorphos.toml", a.read("amorphos.toml"));
    checker.write("ca.pem", authority.certificate());
    checker.run(&["inspect", "b.example"]).await.fails(&["tls"]);
    b.write("key.pem", renewed.key);
    b.write("cert.pem", renewed.certificate);
    wait::until("it is renewed", async || {
        b.log().contains("renewed certificate")
    })
    .await;
    checker.run(&["inspect", "b.example"]).await.ok();
}

#[tokio::test]
async fn a_send_outlives_a_kill_at_both_ends() {
    let (mut a, mut b) = pair(EXAMPLE).await;
    b.kill().await;
    let sent = a.run(&with(&POST, &[r#"{"text":"kept"}"#])).await;
    a.kill().await;
    b.start().await;
    a.start().await;
    let answer = a
        .run(&["outbox", "answer", sent.ok(), "--timeout", "90s"])
        .await;
    assert_eq!(answer.ok(), r#"{"status":"ok"}"#);
    assert_eq!(texts(&b).await, ["kept"]);
}
