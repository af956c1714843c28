//! The upstream client, against a server whose every line is the test's.

use amorphos::Failure;
use amorphos_bridge::Limits;
use amorphos_mira::Settings;
use serde_json::{Value, json};

use super::{A, PASSWORD, call, hosts, refusal, session, settings};
use crate::support::bridge::{LineClient, Rig, Scripted, Setup, skip};

struct Stage {
    rig: Rig<Settings>,
    server: Scripted,
    line: LineClient,
    session: Value,
}

/// Expects `command` and the ping behind it, and sends `replies` and the pong.
async fn serve(line: &mut LineClient, command: &str, replies: &str) {
    assert_eq!(line.line().await.unwrap(), command);
    let pong = line.line().await.unwrap().replace("PI", "PO");
    line.write(replies).await;
    line.trickle(format!("{pong}\r\n")).await;
}

async fn take_login(server: &Scripted, replies: &str) -> LineClient {
    let mut line = server.accept().await;
    serve(&mut line, &format!("L ada {PASSWORD}"), replies).await;
    line
}

impl Stage {
    async fn new(limits: Limits) -> Self {
        let server = Scripted::new().await;
        let settings = settings().upstream(server.name()).limits(limits);
        let rig = hosts(Setup::Engine, &[A], settings).await;
        let (session, line) =
            tokio::join!(session(rig.host(A), A, "ada"), take_login(&server, "LS\n"));
        Self {
            rig,
            server,
            line,
            session,
        }
    }

    fn ask(
        &self,
        action: &'static str,
        mut request: Value,
    ) -> impl Future<Output = Result<Value, Failure>> + use<> {
        let host = self.rig.host(A).clone();
        request["session"] = self.session.clone();
        async move { call(&host, A, action, request).await }
    }

    /// Asks for the list of groups, which the server answers with `replies`.
    async fn list(&mut self, replies: &str) -> Result<Value, Failure> {
        let asking = self.ask("groups/list", json!({}));
        tokio::join!(asking, serve(&mut self.line, "LW", replies)).0
    }
}

#[tokio::test]
async fn a_server_may_write_as_the_protocol_s_text_does() {
    let mut stage = Stage::new(Limits::default()).await;
    let replies =
        "T token147 token258\n  M bob Mira “Welcome all” 7898547 surplus\nWL 7:Mira, surplus\n";
    let groups = stage.list(replies).await.unwrap();
    assert_eq!(groups, json!({"groups": [{"id": 7, "group": "Mira"}]}));
    stage.line.trickle("NM eve “Blues Project”\nPI 25\n").await;
    assert_eq!(stage.line.line().await.unwrap(), "PO 25");
    let fetched = stage
        .ask("events/fetch", json!({"after": 0}))
        .await
        .unwrap();
    let events = json!([
        {"number": 1, "event": {"message": {"from": "bob", "to": "Mira", "text": "Welcome all", "time": 7898547}}},
        {"number": 2, "event": {"joined": {"user": "eve", "group": "Blues Project"}}},
    ]);
    assert_eq!(fetched["events"], events);
    let refused = Failure::new("refused", "Bad User");
    assert_eq!(stage.list("E N “Bad User”\n").await, Err(refused));
    assert_eq!(stage.list("").await.unwrap_err().code(), "unavailable");
    let invite = stage.ask("groups/invite", json!({"group": "g", "user": "bob"}));
    assert_eq!(invite.await.unwrap_err().code(), "unsupported");
}

#[tokio::test]
async fn a_connection_that_breaks_or_hangs_is_replaced_until_the_login_fails() {
    let mut limits = Limits::default();
    limits.upstream_timeout = std::time::Duration::from_secs(15);
    let mut stage = Stage::new(limits.clone()).await;
    for hangs in [false, true] {
        let asking = stage.ask("groups/list", json!({}));
        let failing = async {
            stage.line.line().await;
            stage.line.write("WL 1:cut-sh").await;
            match hangs {
                true => skip(limits.upstream_timeout).await,
                false => tokio::io::AsyncWriteExt::shutdown(&mut stage.line.0)
                    .await
                    .unwrap(),
            }
        };
        assert_eq!(
            tokio::join!(asking, failing).0.unwrap_err().code(),
            "unavailable"
        );
        let fetching = stage.ask("events/fetch", json!({"after": 0}));
        let (fetched, line) = tokio::join!(fetching, take_login(&stage.server, "LS\n"));
        fetched.unwrap();
        stage.line = line;
        stage.list("WL\n").await.unwrap();
    }
    // A session that nobody uses lets the server keep its events.
    skip(std::time::Duration::from_secs(60)).await;
    assert_eq!(stage.line.line().await.unwrap(), "LO");
    let fetching = stage.ask("events/fetch", json!({"after": 0}));
    let (fetched, _) = tokio::join!(fetching, take_login(&stage.server, "E L no\n"));
    assert_eq!(fetched.unwrap_err().code(), "no-session");
}

#[tokio::test]
async fn replies_and_unread_events_are_bounded() {
    let mut limits = Limits::default();
    let event = "NM eve g\n";
    limits.queued_bytes = 3 * event.len();
    let mut stage = Stage::new(limits).await;
    for (count, after, first) in [(3, 0, "joined"), (4, 3, "notice")] {
        stage.list(&(event.repeat(count) + "WL\n")).await.unwrap();
        let fetched = stage
            .ask("events/fetch", json!({"after": after}))
            .await
            .unwrap();
        assert_eq!(fetched["events"].as_array().unwrap().len(), count);
        assert!(
            fetched["events"][0]["event"].get(first).is_some(),
            "{fetched}"
        );
    }
    let padded = |bytes: usize| format!("WL{}\n", " ".repeat(bytes - 2));
    stage.list(&padded(200 << 10).repeat(2)).await.unwrap();
    let long = json!({"utility": "U", "group": "g", "arguments": vec!["x".repeat(4096); 4]});
    assert_eq!(
        stage.ask("utilities/run", long).await.unwrap_err().code(),
        "invalid-payload"
    );
    let asking = stage.ask("groups/list", json!({}));
    let serving = async {
        stage.line.line().await;
        stage
            .line
            .write(padded(200 << 10) + &padded((200 << 10) + 1))
            .await;
    };
    assert_eq!(
        tokio::join!(asking, serving).0.unwrap_err().code(),
        "too-large"
    );
}

#[tokio::test]
async fn a_refusal_that_quotes_the_password_is_not_passed_on() {
    let stage = Stage::new(Limits::default()).await;
    let request =
        json!({"username": "bob", "email": "b@c", "password": PASSWORD, "first-name": "Bob"});
    let command = format!("NU bob b@c {PASSWORD} Bob");
    let serving = async {
        let mut line = stage.server.accept().await;
        serve(&mut line, &command, &format!("E NU \"bad: {command}\"\n")).await;
    };
    let asking = call(stage.rig.host(A), A, "users/register", request);
    let failure = tokio::join!(asking, serving).0.unwrap_err();
    assert_eq!(failure.reason(), "the upstream server refused");
    let forged = json!({"session": "guess"});
    assert_eq!(
        refusal(stage.rig.host(A), A, "groups/list", forged).await,
        "no-session"
    );
}

#[tokio::test]
async fn a_line_that_cannot_be_read_is_never_lost_in_silence() {
    let mut stage = Stage::new(Limits::default()).await;
    stage.list("M broken\nX \"unknown\nWL\n").await.unwrap();
    let too_long = format!("M {}\n", "x".repeat(400 << 10));
    stage.line.write(&too_long).await;
    stage
        .line
        .write(b"PM bob ada \"open\nM bob g caf\xE9 1\nPI 1\n")
        .await;
    assert_eq!(stage.line.line().await.unwrap(), "PO 1");
    let fetched = stage
        .ask("events/fetch", json!({"after": 0}))
        .await
        .unwrap();
    let events = fetched["events"].as_array().unwrap();
    assert_eq!(events.len(), 4, "{fetched}");
    for entry in events {
        let notice = entry["event"]["notice"].as_str().unwrap();
        assert!(notice.contains("cannot be read"), "{notice}");
    }

    let posting = stage.ask("messages/post", json!({"group": "g", "text": "hi"}));
    let refusing = serve(&mut stage.line, "M g \"hi\"", "E M \"open\n");
    assert_eq!(
        tokio::join!(posting, refusing).0.unwrap_err().code(),
        "refused"
    );
}

#[tokio::test]
async fn a_reply_of_one_line_is_bounded_too() {
    let mut stage = Stage::new(Limits::default()).await;
    let padded = |bytes: usize| format!("WL{}", " ".repeat(bytes - 2));
    stage.list(&(padded(400 << 10) + "\n")).await.unwrap();
    let asking = stage.ask("groups/list", json!({}));
    let serving = async {
        stage.line.line().await;
        stage.line.write(padded((400 << 10) + 1)).await;
    };
    assert_eq!(
        tokio::join!(asking, serving).0.unwrap_err().code(),
        "too-large"
    );
}
