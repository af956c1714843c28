//! The bridge in front of a server that behaves as the original Exon server does.

use std::sync::Arc;

use amorphos_exon::service::{ADD_ITEM, NewItem};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::*;
use crate::support::bridge::{ANY_PORT, FRONT, skip};
use crate::support::federation::name;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Revision {
    /// Wants `passwd=`, and answers under `data`.
    Earlier,
    /// Wants `password=`, drops the connection on `passwd=`, and answers under `info`.
    Later,
    /// Not the original: like the earlier one, but it takes a blank line for a bad command.
    Strict,
}

const ORIGINALS: [Revision; 2] = [Revision::Earlier, Revision::Later];

struct Server {
    revision: Revision,
    /// Name, comments and author.
    items: Vec<[String; 3]>,
    /// The key under which each login gave its password.
    logins: Vec<String>,
}

/// Keys and values, each value cut at its first quote.
fn fields(text: &str) -> Vec<(&str, &str)> {
    let pairs = text.split("::").filter_map(|field| field.split_once("=\""));
    pairs
        .map(|(key, rest)| (key, rest.split('"').next().unwrap()))
        .collect()
}

impl Server {
    /// The reply to a line, or `None` to drop the connection.
    fn answer(&mut self, line: &str, user: &mut String) -> Option<String> {
        let is_later = self.revision == Revision::Later;
        let (word, rest) = line.split_once(' ').unwrap_or((line, ""));
        let fields = fields(rest);
        if word == "auth" {
            self.logins.push(fields[1].0.to_owned());
        }
        let wanted = if is_later { "password" } else { "passwd" };
        let (mut document, ending) = match (word, &fields[..]) {
            ("", _) if self.revision != Revision::Strict => return Some(String::new()),
            ("auth", &[("username", name), (key, password)]) if key == wanted => {
                if (name, password) == ("ada", "correct horse") {
                    name.clone_into(user);
                    (success("Successful authentication", name), "")
                } else {
                    (error("Login failed", name), "")
                }
            }
            ("auth", _) if is_later => return None,
            ("add", &[("name", name), ("comments", comments)]) => {
                self.items.push([name, comments, user].map(String::from));
                (
                    success("New item registered", self.items.len().to_string()),
                    "\n",
                )
            }
            ("id", _) => {
                let id: usize = rest.parse().unwrap();
                let found = self.items.get(id - 1);
                let [name, comments, author] = found.cloned().unwrap_or_default();
                let mut item = json!({"name": name, "id": id, "date": "", "comments": comments});
                item[if is_later { "username" } else { "author" }] = author.into();
                match found {
                    Some(_) => (success("Item is available.", item), "\n"),
                    None => (error("Item not found.", item), "\n"),
                }
            }
            ("del", _) if user == "ada" => (success("Item successfully deleted", rest), ""),
            _ => (protocol_error(), "\n"),
        };
        if is_later {
            document["info"] = document.as_object_mut().unwrap().remove("data").unwrap();
        }
        Some(format!("{document}{ending}"))
    }
}

async fn converse(server: Arc<Mutex<Server>>, mut client: LineClient) -> Option<()> {
    let (mut user, mut held) = ("anon".to_owned(), String::new());
    loop {
        let line = client.line().await?;
        let reply = server.lock().answer(&line, &mut user)?;
        let mut due = std::mem::take(&mut held);
        // The reply to `del` goes out only when another line has come.
        match line.starts_with("del") && server.lock().revision != Revision::Strict {
            true => held = reply,
            false => due += &reply,
        }
        client.0.write_all(due.as_bytes()).await.ok()?;
    }
}

async fn start(revision: Revision) -> (Rig<Settings>, Arc<Mutex<Server>>) {
    let (items, logins) = Default::default();
    let server = Arc::new(Mutex::new(Server {
        revision,
        items,
        logins,
    }));
    let (listener, shared) = (
        TcpListener::bind(ANY_PORT).await.unwrap(),
        Arc::clone(&server),
    );
    let address = name(&listener.local_addr().unwrap().to_string());
    tokio::spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((socket, _)) = listener.accept().await {
            connections.spawn(converse(Arc::clone(&shared), LineClient::over(socket)));
        }
    });
    let mut rig = Rig::empty(Setup::Engine);
    rig.add(FRONT, Settings::default().upstream(address)).await;
    (rig, server)
}

async fn log_in(rig: &Rig<Settings>) -> LineClient {
    let mut client = rig.client().await;
    assert_eq!(
        ask(&mut client, LOGIN).await,
        success("Successful authentication", "ada")
    );
    client
}

#[tokio::test]
async fn a_reply_without_a_line_feed_ends_with_its_json() {
    let (rig, _) = start(Revision::Earlier).await;
    let c = &mut log_in(&rig).await;
    let wrong = r#"auth username="a}{\"::passwd="x""#;
    assert_eq!(ask(c, wrong).await, error("Login failed", "a}{\\"));
}

#[tokio::test]
async fn a_reply_that_is_held_back_until_the_next_line_comes() {
    for revision in ORIGINALS {
        let (rig, _) = start(revision).await;
        let c = &mut log_in(&rig).await;
        for id in 1..=3 {
            let deleted = ask(c, &format!("del {id}")).await;
            assert_eq!(deleted, success("Item successfully deleted", id));
        }
    }
}

#[tokio::test]
async fn the_key_for_the_password_is_found_and_remembered() {
    let (rig, server) = start(Revision::Later).await;
    let logins = || std::mem::take(&mut server.lock().logins);
    let wrong = LOGIN.replace("correct", "wrong");
    let refused = error("Login failed", "ada");
    assert_eq!(ask(&mut rig.client().await, &wrong).await, refused);
    logins();
    log_in(&rig).await;
    assert_eq!(ask(&mut rig.client().await, &wrong).await, refused);
    assert_eq!(logins(), ["password", "password"]);

    for (revision, tried) in [
        (Revision::Earlier, ["password", "passwd", "passwd"]),
        (Revision::Later, ["passwd", "password", "password"]),
    ] {
        server.lock().revision = revision;
        log_in(&rig).await;
        log_in(&rig).await;
        assert_eq!(logins(), tried);
    }
}

#[tokio::test]
async fn a_value_that_would_be_cut_at_its_quote_is_refused() {
    for revision in ORIGINALS {
        let (rig, server) = start(revision).await;
        let (host, c) = (rig.host(FRONT), &mut rig.client().await);
        let item = NewItem::new("Disk", "A 5\" floppy");
        let refused = host
            .call(ADD_ITEM.at(host.name()), &item)
            .await
            .unwrap_err();
        let failure = refused.failure().unwrap();
        assert_eq!(failure.code(), "invalid-payload");
        assert!(
            failure.reason().starts_with("comments has a double quote"),
            "{failure}"
        );
        for line in [
            &add("5\" disk", "x"),
            r#"comment id="1"::comments="a "b"""#,
            r#"auth username="ada"::passwd="correct horse"s""#,
        ] {
            let refused = ask(c, line).await;
            assert_eq!(refused["message"], protocol_error()["message"]);
            assert!(refused["data"].as_str().unwrap().contains("double quote"));
        }
        assert!(server.lock().items.is_empty());
        assert_eq!(ask(c, &add("“Disk”", "x")).await, registered(1));
    }
}

#[tokio::test]
async fn an_item_has_its_author_in_either_form() {
    for revision in ORIGINALS {
        let (rig, server) = start(revision).await;
        server
            .lock()
            .items
            .push(["Lamp", "x", "bo"].map(String::from));
        let c = &mut rig.client().await;
        assert_eq!(ask(c, "id 1").await["data"]["author"], "bo");
        assert_eq!(ask(c, "id 2").await, not_found());
    }
}

#[tokio::test]
async fn a_session_logs_in_again_after_its_connection_is_closed() {
    for revision in ORIGINALS {
        let (rig, server) = start(revision).await;
        let c = &mut log_in(&rig).await;
        skip(std::time::Duration::from_secs(11)).await;
        assert_eq!(ask(c, &add("Lamp", "x")).await, registered(1));
        assert_eq!(server.lock().items[0][2], "ada");
    }
}

#[tokio::test]
async fn a_server_that_answers_blank_lines_keeps_working() {
    let (rig, server) = start(Revision::Strict).await;
    let (mut ada, mut anon) = (log_in(&rig).await, rig.client().await);
    for id in 1..=10 {
        let c = if id % 2 == 0 { &mut ada } else { &mut anon };
        assert_eq!(ask(c, &add("Lamp", "x")).await, registered(id));
    }
    assert_eq!(server.lock().items[9][2], "ada");
}
