//! The transcript in `docs/mira.md`, typed into `nc`.

use std::process::Stdio;

use tokio::process::Command;

use super::chat::Chat;
use super::{A, B, hosts, settings};
use crate::support::bridge::{LineClient, Setup};

#[tokio::test]
#[ignore = "needs nc"]
async fn the_transcript_is_what_nc_shows() {
    let rig = hosts(Setup::Engine, &[A, B], settings()).await;
    let mut bob = Chat::new_user(&rig, B, "bob").await;
    bob.say("NG team").await;
    let port = rig.node(A).listeners.addresses()[0].port();
    let mut nc = Command::new("nc")
        .args(["127.0.0.1", &port.to_string()])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .expect("needs nc");
    let terminal = tokio::io::join(nc.stdout.take().unwrap(), nc.stdin.take().unwrap());
    let mut ada = Chat(LineClient::over(terminal));

    let manual = include_str!("../../../docs/mira.md");
    let (_, transcript) = manual.split_once("```text\n").unwrap();
    for line in transcript.lines().take_while(|line| *line != "```") {
        match (line.strip_prefix("> "), line.rsplit_once(" 17977")) {
            (Some(typed), _) => ada.0.send(typed).await,
            (None, Some((timed, _))) => ada.hears(&[&format!("{timed} T")]).await,
            (None, None) => ada.hears(&[line]).await,
        }
    }
    let greeting = "M ada@a.example team \"Hello from next door\" T";
    bob.hears(&["NM ada@a.example team", greeting]).await;
    bob.eventually("LM team", &["ML team bob:n,ada@a.example:f"])
        .await;
}
