//! What the bridges keep when their daemon is killed.

use serde_json::{Value, json};

use super::signals::reload;
use super::{EXON, add_user, native, until_delivered};
use crate::support::bridge::LineClient;
use crate::support::daemon::{Daemon, Site};

const MIRA: &str = "[mira]\nlisten = '127.0.0.1:0'\nlimits.login-timeout = '2m'\n";

async fn records(a: &Daemon, action: &str, message: Value) -> Value {
    let credentials = json!({"username": "ada", "password": "secret"});
    let payload = json!({"page": "/records.yamtp", "message": message, "credentials": credentials});
    let call = [
        "call",
        "a.example",
        "yamtp",
        "pages",
        action,
        &payload.to_string(),
    ];
    serde_json::from_str(a.run(&call).await.ok()).unwrap()
}

#[tokio::test]
async fn items_records_and_accounts_outlive_a_kill() {
    let site = Site::new(["a.example"]);
    let mut a = site.start("a.example", &format!("{EXON}[yamtp]")).await;
    add_user(&a, "exon", "ada", "secret").await.ok();
    add_user(&a, "yamtp", "ada", "secret").await.ok();
    records(&a, "put", json!({"key": "colour", "value": "緑"})).await;
    let mut exon = native(&a, "exon").await;
    exon.ask(r#"add name="Лампа"::comments="Ça clignote.""#)
        .await;
    a.kill().await;

    a.start().await;
    let mut exon = native(&a, "exon").await;
    let item: Value = serde_json::from_str(&exon.ask("id 1").await).unwrap();
    assert_eq!(item["data"]["name"], "Лампа");
    assert_eq!(item["data"]["comments"], "Ça clignote.");
    exon.ask(r#"auth username="ada"::passwd="secret""#).await;
    assert!(exon.ask("del 1").await.contains("successfully deleted"));
    assert_eq!(
        records(&a, "get", json!({"key": "colour"})).await["data"],
        "緑"
    );
    assert_eq!(
        records(&a, "delete", json!({"key": "colour"})).await["passes"],
        true
    );
}

#[tokio::test]
async fn a_host_without_bridges_keeps_their_passwords_out_of_its_outbox() {
    let a = Site::new(["a.example", "b.example"])
        .start("a.example", "")
        .await;
    let login = r#"{"username": "ada", "password": "secret"}"#;
    for [protocol, service, action, payload] in [
        ["exon", "items", "authenticate", login],
        ["mira", "users", "log-in", login],
        [
            "yamtp",
            "pages",
            "put",
            &format!(r#"{{"credentials": {login}}}"#),
        ],
        [
            "sabc",
            "sessions",
            "connect",
            r#"{"client-id": "ada", "client-passcode": "secret"}"#,
        ],
    ] {
        let send = ["send", "b.example", protocol, service, action, payload];
        a.run(&send).await.fails(&["outbox"]);
    }
    assert_eq!(a.get("/v1/outbox").await["messages"], json!([]));
}

/// A Mira client that keeps count of its events.
struct Member {
    client: LineClient,
    last: u64,
    texts: Vec<String>,
}

impl Member {
    async fn new(host: &Daemon, name: &str) -> Self {
        add_user(host, "mira", name, "secret").await.ok();
        let client = Self::log_in(host, name, 0).await;
        Self {
            client,
            last: 0,
            texts: Vec::new(),
        }
    }

    async fn log_in(host: &Daemon, name: &str, after: u64) -> LineClient {
        let mut client = native(host, "mira").await;
        assert_eq!(
            client.ask(&format!("L {name} secret after={after}")).await,
            "LS"
        );
        client
    }

    async fn say(&mut self, name: &str, numbers: std::ops::Range<usize>) {
        for number in numbers {
            self.client
                .send(&format!("M team@a.example {name}-{number}"))
                .await;
        }
    }

    async fn read_until(&mut self, total: usize) {
        while self.texts.len() < total {
            let line = self.client.line().await.unwrap();
            assert!(!line.starts_with("E "), "{line}");
            if line.starts_with("M ") {
                self.texts.push(line.split('"').nth(1).unwrap().into());
                self.last = line.rsplit(' ').next().unwrap().parse().unwrap();
            }
        }
    }
}

#[tokio::test]
async fn a_killed_host_s_member_reads_every_message_once_in_the_others_order() {
    let site = Site::new(["a.example", "b.example", "c.example"]);
    let open = format!("{MIRA}allow = '*'");
    let start = |name| site.start(name, &open);
    let (a, b, mut c) = tokio::join!(start("a.example"), start("b.example"), start("c.example"));
    let (mut ada, mut bob, mut cy) = tokio::join!(
        Member::new(&a, "ada"),
        Member::new(&b, "bob"),
        Member::new(&c, "cy")
    );
    assert_eq!(ada.client.ask("NG team").await, "GA team");
    for member in [&mut bob, &mut cy] {
        assert_eq!(
            member.client.ask("JG team@a.example").await,
            "GJ team@a.example"
        );
    }

    tokio::join!(ada.say("ada", 0..20), bob.say("bob", 0..20));
    cy.read_until(5).await;
    c.kill().await;
    tokio::join!(ada.say("ada", 20..30), bob.say("bob", 20..30));
    ada.read_until(60).await;
    c.start().await;
    cy.client = Member::log_in(&c, "cy", cy.last).await;
    tokio::join!(
        ada.say("ada", 30..35),
        bob.say("bob", 30..35),
        cy.say("cy", 0..5)
    );
    ada.read_until(75).await;
    // Any copy would come before this last message.
    until_delivered(&a).await;
    ada.say("ada", 35..36).await;
    tokio::join!(ada.read_until(76), bob.read_until(76), cy.read_until(76));

    assert_eq!(cy.texts, ada.texts);
    assert_eq!(bob.texts, ada.texts);
    for (name, count) in [("ada", 36), ("bob", 35), ("cy", 5)] {
        let theirs = cy
            .texts
            .iter()
            .filter(|text| text.starts_with(name))
            .cloned();
        assert!(
            theirs.eq((0..count).map(|n| format!("{name}-{n}"))),
            "{:?}",
            cy.texts
        );
    }
}

#[tokio::test]
async fn sighup_lets_users_join_the_groups_of_a_newly_allowed_host() {
    let site = Site::new(["a.example", "b.example"]);
    let open = format!("{MIRA}allow = '*'");
    let (a, b) = tokio::join!(
        site.start("a.example", &open),
        site.start("b.example", MIRA)
    );
    let (mut ada, mut bob) = tokio::join!(Member::new(&a, "ada"), Member::new(&b, "bob"));
    ada.client.ask("NG team").await;
    assert!(
        bob.client
            .ask("JG team@a.example")
            .await
            .starts_with("E JG")
    );
    reload(&b, &open, "reloaded").await;
    assert_eq!(
        bob.client.ask("JG team@a.example").await,
        "GJ team@a.example"
    );
    ada.say("ada", 0..1).await;
    bob.read_until(1).await;
    assert_eq!(bob.texts, ["ada-0"]);
}
