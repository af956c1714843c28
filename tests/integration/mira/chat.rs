//! A native client.

use std::net::SocketAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use amorphos_bridge::Bridge;

use super::PASSWORD;
use crate::support::bridge::{LineClient, Rig};
use crate::support::wait;

pub(super) struct Chat(pub(super) LineClient);

impl Chat {
    pub(super) async fn at<S: Bridge + Clone>(rig: &Rig<S>, host: &str) -> Self {
        Self::connect(rig.node(host).listeners.addresses()[0]).await
    }

    pub(super) async fn connect(address: SocketAddr) -> Self {
        Self(LineClient::connect(address).await)
    }

    /// Registers `user` at `host`, and logs in.
    pub(super) async fn new_user<S: Bridge + Clone>(rig: &Rig<S>, host: &str, user: &str) -> Self {
        Self::at(rig, host).await.register(user).await
    }

    pub(super) async fn register(mut self, user: &str) -> Self {
        let command = format!("NU {user} {user}@mail.example {PASSWORD} First Last");
        let accepted = self.0.ask(&command).await;
        assert!(accepted.starts_with("UA "), "{accepted}");
        assert_eq!(self.log_in(user).await, ["LS"]);
        self
    }

    pub(super) async fn log_in(&mut self, user: &str) -> Vec<String> {
        self.say(&format!("L {user} {PASSWORD}")).await
    }

    /// Logs out, and waits for the server to close.
    pub(super) async fn leave(mut self) {
        self.0.send("LO").await;
        assert_eq!(self.0.line().await, None);
    }

    /// The next line, with `T` for a timestamp that is about now.
    pub(super) async fn line(&mut self) -> String {
        let line = self.0.line().await.expect("the connection ended");
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        let is_now = |time: u64| time.abs_diff(now.as_secs()) < 900;
        let mask = |word| match str::parse(word) {
            Ok(time) if is_now(time) => "T",
            _ => word,
        };
        line.split(' ').map(mask).collect::<Vec<_>>().join(" ")
    }

    pub(super) async fn lines(&mut self, count: usize) -> Vec<String> {
        let mut lines = Vec::new();
        for _ in 0..count {
            lines.push(self.line().await);
        }
        lines
    }

    /// Everything up to the pong for a ping that follows `commands`.
    pub(super) async fn say(&mut self, commands: &str) -> Vec<String> {
        self.0.send(&format!("{commands}\nPI done")).await;
        let mut lines = Vec::new();
        for _ in 0..5000 {
            match self.line().await {
                line if line == "PO done" => return lines,
                line => lines.push(line),
            }
        }
        panic!("no pong came");
    }

    /// Checks that `command` gets these lines and no others.
    pub(super) async fn check(&mut self, command: &str, expected: &[&str]) {
        assert_eq!(self.say(command).await, expected, "after {command}");
    }

    /// Repeats `command` until it gets these lines.
    pub(super) async fn eventually(&mut self, command: &str, expected: &[&str]) {
        wait::until(command, async || self.say(command).await == expected).await;
    }

    /// Checks that `command` gets only an `E`, whose reason has `why` in it.
    pub(super) async fn refused(&mut self, command: &str, why: &str) {
        let token = command.split(' ').next().unwrap();
        let lines = self.say(command).await;
        let fits = |line: &str| line.starts_with(&format!("E {token} \"")) && line.contains(why);
        assert!(
            matches!(&lines[..], [line] if fits(line)),
            "{command:.80} got {lines:?}"
        );
    }

    pub(super) async fn hears(&mut self, expected: &[&str]) {
        assert_eq!(self.lines(expected.len()).await, expected);
    }

    /// Checks that no event is waiting. Unlike a ping, `LW` goes all the way to an upstream.
    pub(super) async fn hears_nothing(&mut self) {
        let lines = self.say("LW").await;
        assert!(
            matches!(&lines[..], [line] if line.starts_with("WL")),
            "{lines:?}"
        );
    }

    pub(super) async fn join(&mut self, group: &str) {
        let lines = self.say(&format!("JG {group}")).await;
        assert_eq!(lines[0], format!("GJ {group}"));
    }

    /// Writes `count` messages to `group` without waiting for any.
    pub(super) async fn flood(&mut self, group: &str, count: usize) {
        let lines: String = (0..count).map(|n| format!("M {group} {n}\n")).collect();
        self.0.write(lines).await;
    }
}

/// Lines as the users of `host` see them, with every name in full.
pub(super) fn in_full(lines: &[String], host: &str) -> Vec<String> {
    let complete = |line: &String| {
        let mut words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        for name in words[1..3].iter_mut().filter(|name| !name.contains('@')) {
            *name = format!("{name}@{host}");
        }
        words.join(" ")
    };
    lines.iter().map(complete).collect()
}

/// Checks that `lines` have the whole of `writer`'s [`Chat::flood`], in order and once.
pub(super) fn assert_flood(lines: &[String], writer: &str, count: usize) {
    let theirs = lines
        .iter()
        .filter(|line| line.starts_with(&format!("M {writer}")));
    let texts: Vec<_> = theirs.map(|line| line.split('"').nth(1).unwrap()).collect();
    let expected: Vec<_> = (0..count).map(|n| n.to_string()).collect();
    assert_eq!(texts, expected, "the messages of {writer}");
}
