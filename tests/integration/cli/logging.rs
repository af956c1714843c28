//! The log, when there is too much of it or nowhere to put it.

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use super::configuration::host;
use super::forwarding::{Program, entry};
use crate::support::daemon::{Daemon, Output, PROGRAM};
use crate::support::wait;

async fn dropped(host: &Daemon) -> u64 {
    let metrics = host.http("GET", "/metrics", "").await.1;
    let mut lines = metrics.lines();
    let count = lines.find_map(|line| line.strip_prefix("amorphos_log_lines_dropped_total "));
    count.map_or(0, |count| count.parse().unwrap())
}

#[tokio::test]
async fn a_host_whose_log_nobody_reads_serves_on_counts_what_it_drops_and_stops() {
    let mut host = host("");
    // Each reload warns of this, in a long line.
    host.set(&format!("AMORPHOS_{}", "X".repeat(100_000)), "");
    let mut log = BufReader::new(host.start_with_log_piped().await).lines();
    let fill = async |host: &Daemon| {
        let before = dropped(host).await;
        wait::until("lines are dropped", async || {
            host.signal("HUP");
            dropped(host).await > before
        })
        .await;
    };
    fill(&host).await;
    host.run(&["call", "a.example", "status", "monitor", "ping"])
        .await
        .ok();
    wait::until("the loss is logged", async || {
        let line = log.next_line().await.unwrap().unwrap();
        line.contains("log lines were dropped") && line.contains("count=")
    })
    .await;
    fill(&host).await;
    host.stop().await;
}

#[tokio::test]
async fn a_warning_that_cannot_be_printed_stops_nothing() {
    let mut host = host("");
    host.set("AMORPHOS_NOTHING_OF_OURS", "");
    drop(host.start_with_log_piped().await);
    wait::until("lines are dropped", async || {
        host.signal("HUP");
        dropped(&host).await > 0
    })
    .await;
    for (command, input) in [
        ("peers", ""),
        ("user add exon ada --password-stdin", "pw"),
        ("send a.example status monitor ping -", ""),
    ] {
        let script = format!(r#"exec "$0" {command} 2>/dev/full"#);
        Output::of(
            host.program("sh", &["-c", &script, PROGRAM]),
            input.as_bytes(),
        )
        .await
        .ok();
    }
    host.stop().await;
}

#[tokio::test]
async fn a_fault_that_many_calls_meet_is_logged_once_and_then_counted() {
    let program = Program::start().await;
    let mut host = host(&entry("desk", &program.url, "[log]\nformat = 'json'"));
    host.set("AMORPHOS_NOTHING_OF_OURS", "");
    host.start().await;
    // Every other call succeeds, so that all of them reach the program.
    for status in [503, 200].repeat(100) {
        let call = json!({
            "host": "a.example", "protocol": "orders", "service": "desk", "action": "place",
            "payload": {"status": status}, "timeout": "60s",
        });
        host.http("POST", "/v1/call", &call.to_string()).await;
    }
    host.stop().await;
    let log = host.log();
    let events = log
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    let about = events.filter(|event| event["message"].to_string().contains("cannot be reached"));
    let repeats: Vec<_> = about.map(|event| event["repeats"].as_u64()).collect();
    assert!(repeats[0].is_none() && repeats.len() < 10, "{log}");
    let total: u64 = repeats.iter().map(|repeats| repeats.unwrap_or(1)).sum();
    assert_eq!(total, 100, "{log}");
}
