//! The upstream client, against a server that the test plays.

use std::time::Duration;

use amorphos_bridge::Limits;
use amorphos_exon::codec::REPLY_BYTES;
use tokio::io::AsyncWriteExt;

use super::*;
use crate::support::bridge::{FRONT, Scripted, skip};

const WELCOME: &str = r#"{"status":"success","message":"Successful authentication","data":"ada"}"#;

async fn scripted(limits: Limits) -> (Rig<Settings>, Scripted) {
    let (mut rig, server) = (Rig::empty(Setup::Engine), Scripted::new().await);
    rig.add(
        FRONT,
        Settings::default().upstream(server.name()).limits(limits),
    )
    .await;
    (rig, server)
}

/// Has `client` send `line`, and gives the new connection on which it arrives.
async fn arrives(client: &mut LineClient, server: &Scripted, line: &str) -> LineClient {
    client.send(line).await;
    let mut connection = server.accept().await;
    expect(&mut connection, line).await;
    connection
}

/// A command, and the blank line that follows each.
async fn expect(connection: &mut LineClient, line: &str) {
    assert_eq!(connection.line().await.unwrap(), line);
    assert_eq!(connection.line().await.unwrap(), "");
}

#[tokio::test]
async fn slow_split_replies_in_the_later_form_come_out_in_the_first() {
    let (rig, server) = scripted(Limits::default()).await;
    let c = &mut rig.client().await;
    let item = |id: Value| json!({"name": "Moteur à eau", "id": id, "date": "2015-12-29 00:12:04", "comments": "", "author": "anon"});
    let cases = [
        (
            "id 7".into(),
            item(json!("7")),
            success("Item is available.", item(json!(7))),
        ),
        (add("a", "b"), json!("7"), registered(7)),
        (add("a", "b"), json!(7), error("Item already exists", "7")),
        (
            r#"comment id="7"::comments="c""#.into(),
            json!("7"),
            success("New comment added.", 7),
        ),
        (
            r#"comment id="8"::comments="c""#.into(),
            json!("8"),
            error("Could not add new comment.", 8),
        ),
        ("id 8".into(), json!(""), not_found()),
    ];
    for (line, info, expected) in cases {
        let mut upstream = match line.strip_prefix("comment id=\"") {
            None => arrives(c, &server, &line).await,
            Some(rest) => {
                c.send(&line).await;
                let mut upstream = server.accept().await;
                expect(&mut upstream, &format!("id {}", &rest[..1])).await;
                let found = success("Item is available.", item(json!(7)));
                upstream.send(&found.to_string()).await;
                expect(&mut upstream, &line).await;
                upstream
            }
        };
        tokio::time::sleep(Duration::from_millis(50)).await;
        let later =
            json!({"status": expected["status"], "message": expected["message"], "info": info});
        upstream.trickle(format!("{later}\r\n")).await;
        // Not just dropped: a process that another test is starting may hold the socket open.
        upstream.0.shutdown().await.unwrap();
        assert_eq!(reply(c).await, expected);
    }
}

#[tokio::test]
async fn a_broken_reply_is_an_error_and_the_next_command_works() {
    let (rig, server) = scripted(Limits::default()).await;
    let c = &mut rig.client().await;
    let padded = |bytes: usize| {
        format!(
            "{{{}{}\n",
            " ".repeat(bytes - registered(1).to_string().len()),
            &registered(1).to_string()[1..]
        )
    };
    let no_id = success("New item registered", "soon").to_string() + "\n";
    for broken in [
        "",
        r#"{"status":"succ"#,
        "<html>\n",
        &no_id,
        &padded(REPLY_BYTES + 1),
    ] {
        arrives(c, &server, &add("a", "b"))
            .await
            .write(broken)
            .await;
        assert_eq!(reply(c).await, unavailable());
    }
    arrives(c, &server, &add("a", "b"))
        .await
        .write(padded(REPLY_BYTES))
        .await;
    assert_eq!(reply(c).await, registered(1));
}

#[tokio::test]
async fn a_late_or_surplus_reply_never_answers_the_next_command() {
    let (rig, server) = scripted(Limits::default()).await;
    let c = &mut rig.client().await;
    let mut silent = arrives(c, &server, "id 1").await;
    skip(Duration::from_secs(8)).await;
    assert_eq!(reply(c).await, unavailable());
    assert_eq!(silent.line().await, None);

    let mut talkative = arrives(c, &server, "id 2").await;
    talkative
        .write(format!("{}\n{}\n", not_found(), registered(9)))
        .await;
    assert_eq!(reply(c).await, not_found());
    assert_eq!(talkative.line().await, None);
}

#[tokio::test]
async fn a_login_has_a_connection_to_itself_and_logs_in_again_on_a_new_one() {
    let (rig, server) = scripted(Limits::default()).await;
    let (ada, anon) = (&mut rig.client().await, &mut rig.client().await);
    let login = LOGIN.replace("passwd", "password");
    let mut own = arrives(ada, &server, &login).await;
    own.send(WELCOME).await;
    assert_eq!(
        reply(ada).await,
        success("Successful authentication", "ada")
    );

    arrives(anon, &server, &add("a", ""))
        .await
        .send(&registered(1).to_string())
        .await;
    assert_eq!(reply(anon).await, registered(1));

    ada.send("del 1").await;
    expect(&mut own, "del 1").await;
    drop(own);
    assert_eq!(reply(ada).await, unavailable());

    ada.send("del 2").await;
    let mut again = server.accept().await;
    expect(&mut again, &login).await;
    again.send(WELCOME).await;
    expect(&mut again, "del 2").await;
    again
        .send(r#"{"status":"success","message":"Item successfully deleted","info":"2"}"#)
        .await;
    assert_eq!(reply(ada).await, success("Item successfully deleted", 2));

    skip(Duration::from_secs(10)).await;
    assert_eq!(
        again.line().await,
        None,
        "a session at rest holds no connection"
    );
}

#[tokio::test]
async fn connections_to_the_upstream_are_bounded() {
    let mut limits = Limits::default();
    limits.upstream_connections = 2;
    let (rig, server) = scripted(limits).await;
    let (a, b, c) = (
        &mut rig.client().await,
        &mut rig.client().await,
        &mut rig.client().await,
    );
    let (first, _second) = (
        arrives(a, &server, "id 1").await,
        arrives(b, &server, "id 2").await,
    );
    assert_eq!(ask(c, "id 3").await, unavailable());
    drop(first);
    assert_eq!(reply(a).await, unavailable());
    arrives(c, &server, "id 4").await;
}
