//! The transcript of `docs/sabc.md`, run as it is written.

use std::time::Duration;

use tokio::process::Command;
use tokio::time::timeout;

use super::{Rig, settings};
use crate::support::bridge::Setup;

/// The contents of the page's first fenced block of this kind.
fn block(kind: &str) -> &'static str {
    let page = include_str!("../../../docs/sabc.md");
    let (_, rest) = page.split_once(&format!("```{kind}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

/// Its lines, less what is different each time.
fn settled(transcript: &str) -> Vec<&str> {
    let varies = |name: &&str| name.contains("session-") || *name == "msg-id";
    let name = |line: &'_ str| line.find("::").filter(|at| varies(&&line[..*at]));
    (transcript.lines())
        .map(|line| &line[..name(line).unwrap_or(line.len())])
        .collect()
}

#[tokio::test]
#[ignore = "needs nc"]
async fn the_transcript_is_what_nc_prints() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let script = block("bash").replace("8880", &rig.address().port().to_string());
    let shell = Command::new("bash")
        .args(["-c", &script])
        .kill_on_drop(true)
        .output();
    let output = timeout(Duration::from_secs(90), shell)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert_eq!(
        settled(&String::from_utf8(output.stdout).unwrap()),
        settled(block("text"))
    );
}
