//! The alert rules in `deploy/`.

use std::process::Command;

const RULES: &str = include_str!("../../../deploy/alerts.yml");

#[test]
fn every_metric_in_the_rules_is_in_the_manual() {
    let manual = include_str!("../../../docs/monitoring.md");
    let words = RULES.split(|c: char| !c.is_alphanumeric() && c != '_');
    let names: Vec<_> = words
        .filter_map(|word| word.strip_prefix("amorphos_"))
        .collect();
    assert!(names.len() >= 5);
    for name in names {
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
}

#[tokio::test]
async fn the_daemon_gives_the_backlogs_age_and_the_room_on_its_disk() {
    let (a, _b) = super::pair("").await;
    let metric = async |name: &str| {
        let (_, text) = a.http("GET", "/metrics", "").await;
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(&format!("amorphos_{name} ")));
        value.unwrap().parse::<u64>().unwrap()
    };
    assert!((1..metric("disk_size_bytes").await).contains(&metric("disk_free_bytes").await));
    let send = ["send", "down.example", "status", "monitor", "ping"];
    a.run(&super::with(&send, &["--after", "1h"])).await.ok();
    assert_eq!(
        (
            metric("ready").await,
            metric("outbox_longest_wait_seconds").await
        ),
        (1, 0)
    );
    a.run(&send).await.ok();
    crate::support::wait::until("it ages", async || {
        metric("outbox_longest_wait_seconds").await > 0
    })
    .await;
}

#[test]
#[ignore = "needs promtool"]
fn each_rule_fires_when_it_should() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    for arguments in [
        ["check", "rules", "deploy/alerts.yml"],
        ["test", "rules", "tests/alerts.yml"],
    ] {
        let output = Command::new("promtool")
            .args(arguments)
            .current_dir(folder)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
