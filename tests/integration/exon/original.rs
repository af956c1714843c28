//! The bridge in front of a server that behaves as the original Exon server does, and dies as it
//! does: after a line that crashes it, the port stays open and nobody is answered.

use std::sync::Arc;

use amorphos_exon::service::{ADD_ITEM, NewItem};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::*;
use crate::support::bridge::{ANY_PORT, FRONT, skip};
use crate::support::federation::name;
use crate::support::wait;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Revision {
    /// Wants `passwd=`, and answers under `data`.
    Earlier,
    /// Wants `password=`, and answers with an object under `info`. `passwd=` and `del` crash it.
    Later,
    /// Not the original: like the earlier one, but it takes a blank line for a bad command.
    Strict,
}

const ORIGINALS: [Revision; 2] = [Revision::Earlier, Revision::Later];
const REFUSED: &str = "Login failed; Invalid username or password";

struct Server {
    revision: Revision,
    /// Name, comments and author.
    items: Vec<[String; 3]>,
    /// The key under which each login gave its password.
    logins: Vec<String>,
    has_crashed: bool,
    /// Whether it leaves logins unanswered, as it does while it is very busy.
    ignores_logins: bool,
}

/// Keys and values, each value cut at its first quote.
fn fields(text: &str) -> Vec<(&str, &str)> {
    let pairs = text.split("::").filter_map(|field| field.split_once("=\""));
    pairs
        .map(|(key, rest)| (key, rest.split('"').next().unwrap()))
        .collect()
}

impl Server {
    /// The reply to a line, or `None` if that crashes it.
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
                if self.ignores_logins {
                    return Some(String::new());
                } else if name.is_empty() || password.is_empty() {
                    (protocol_error(), "")
                } else if (name, password) == ("ada", "correct horse") {
                    name.clone_into(user);
                    (success("Successful authentication", name), "")
                } else {
                    (error(REFUSED, name), "")
                }
            }
            ("auth" | "del", _) if is_later => return None,
            ("add", &[("name", name), ("comments", comments)]) => {
                self.items.push([name, comments, user].map(String::from));
                (
                    success("New item registered", self.items.len().to_string()),
                    "\n",
                )
            }
            ("comment", &[("id", id), ("comments", comment)]) => {
                let item = self.items.get_mut(id.parse::<usize>().unwrap() - 1)?;
                item[1] += &format!("\n{comment}");
                (success("New comment added", id), "\n")
            }
            ("id", _) => {
                let id: usize = rest.parse().unwrap();
                let found = self.items.get(id.wrapping_sub(1));
                let [name, comments, author] = found.cloned().unwrap_or_default();
                let date = if is_later {
                    "2017-10-03 12:49:00.123456"
                } else {
                    "2017-10-03 12:49:00"
                };
                let mut item = json!({"name": name, "id": id, "date": date, "comments": comments});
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
            let data = document.as_object_mut().unwrap().remove("data").unwrap();
            let mut info =
                json!({"username": null, "name": null, "id": null, "date": null, "comments": null});
            match word {
                "id" => info = data,
                "auth" => info["username"] = data,
                _ => info["id"] = data,
            }
            document["info"] = info;
        }
        Some(format!("{document}{ending}"))
    }
}

async fn converse(server: Arc<Mutex<Server>>, mut client: LineClient) -> Option<()> {
    let (mut user, mut held) = ("anon".to_owned(), String::new());
    loop {
        let line = client.line().await?;
        if server.lock().has_crashed {
            continue;
        }
        let reply = server.lock().answer(&line, &mut user);
        server.lock().has_crashed |= reply.is_none();
        let reply = reply?;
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
        has_crashed: false,
        ignores_logins: false,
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
    assert_eq!(ask(c, wrong).await, error(REFUSED, "a}{\\"));
}

#[tokio::test]
async fn a_reply_that_is_held_back_until_the_next_line_comes() {
    let (rig, _) = start(Revision::Earlier).await;
    let c = &mut log_in(&rig).await;
    for id in 1..=3 {
        let deleted = ask(c, &format!("del {id}")).await;
        assert_eq!(deleted, success("Item successfully deleted", id));
    }
}

#[tokio::test]
async fn the_key_for_the_password_is_found_and_remembered() {
    for (revision, tried) in [
        (Revision::Earlier, &["password", "passwd", "passwd"][..]),
        (Revision::Later, &["password", "password"]),
    ] {
        let (rig, server) = start(revision).await;
        log_in(&rig).await;
        log_in(&rig).await;
        assert_eq!(server.lock().logins, tried);
    }
}

#[tokio::test]
async fn a_refused_login_has_the_name_and_is_not_tried_under_the_key_that_crashes_the_server() {
    let (rig, server) = start(Revision::Later).await;
    let c = &mut rig.client().await;
    for (line, refusal) in [
        (LOGIN.replace("correct", "wrong"), error(REFUSED, "ada")),
        (LOGIN.replace("ada", "bo"), error(REFUSED, "bo")),
        (LOGIN.replace("correct horse", ""), protocol_error()),
    ] {
        assert_eq!(ask(c, &line).await, refusal);
    }
    assert_eq!(server.lock().logins, ["password"; 3]);
    log_in(&rig).await;
}

#[tokio::test]
async fn a_login_that_gets_no_reply_is_not_tried_under_that_key_either() {
    let (rig, server) = start(Revision::Later).await;
    server.lock().ignores_logins = true;
    let c = &mut rig.client().await;
    c.send(LOGIN).await;
    wait::until("the login has come", async || {
        !server.lock().logins.is_empty()
    })
    .await;
    skip(std::time::Duration::from_secs(8)).await;
    assert_eq!(reply(c).await, unavailable());
    assert_eq!(server.lock().logins, ["password"]);
}

#[tokio::test]
async fn a_comment_is_sent_only_for_an_item_that_exists() {
    for revision in ORIGINALS {
        let (rig, server) = start(revision).await;
        let comment = r#"comment id="1"::comments="y""#;
        let mut clients = [rig.client().await, log_in(&rig).await];
        for c in &mut clients {
            assert_eq!(
                ask(c, comment).await,
                error("Could not add new comment.", 1)
            );
        }
        assert_eq!(ask(&mut clients[0], &add("Lamp", "x")).await, registered(1));
        for c in &mut clients {
            assert_eq!(ask(c, comment).await, success("New comment added", 1));
        }
        assert_eq!(server.lock().items[0][1], "x\ny\ny");
    }
}

#[tokio::test]
async fn del_is_not_sent_to_the_revision_that_it_crashes() {
    let (rig, _) = start(Revision::Later).await;
    let c = &mut log_in(&rig).await;
    let why = "Could not delete the item, since that would crash the upstream server";
    assert_eq!(ask(c, "del 1").await, error(why, "1"));
    assert_eq!(ask(c, &add("Lamp", "x")).await, registered(1));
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
async fn an_item_has_its_author_and_whole_seconds_in_either_form() {
    for revision in ORIGINALS {
        let (rig, server) = start(revision).await;
        server
            .lock()
            .items
            .push(["Lamp", "x", "bo"].map(String::from));
        let c = &mut rig.client().await;
        let item = &ask(c, "id 1").await["data"];
        assert_eq!(
            [&item["author"], &item["date"]],
            ["bo", "2017-10-03 12:49:00"]
        );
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
