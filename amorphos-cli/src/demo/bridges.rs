//! Native clients of four other protocols reach across hosts.

use amorphos_bridge::Accounts;
use serde_json::{Value, json};
use tokio::net::TcpStream;

use super::hosts::{A, B, Hosts, PATIENCE};
use super::native::Native;
use crate::outcome::Outcome;

pub(super) const PASSWORD: &str = "open-sesame";

pub(super) async fn show(hosts: &mut Hosts) -> Outcome {
    hosts.step(&format!(
        "Exon and YAMTP clients of {A} use the services of {B}"
    ))?;
    exon(hosts).await?;
    yamtp(hosts).await?;
    hosts.step("Users of two hosts chat in one Mira group")?;
    mira(hosts).await?;
    hosts.step("An sABC message is relayed between hosts")?;
    sabc(hosts).await
}

/// What `b.example` itself answers, with no listener in between.
async fn at_b(hosts: &Hosts, action: &str, payload: Value) -> Outcome<Value> {
    let b = hosts.host(B);
    Ok(b.call(format!("{B}/{action}"), &payload)
        .timeout(PATIENCE)
        .await?)
}

async fn exon(hosts: &mut Hosts) -> Outcome {
    let line = r#"add name="Lamp"::comments="Flickers.""#;
    hosts.tell(format!("an Exon client types {line}"))?;
    let reply = Native::connect(hosts, A, "exon").await?.ask(line).await?;
    let id = serde_json::from_str::<Value>(&reply)?["data"].take();
    let item = at_b(hosts, "exon/items/get-item", json!({"id": id})).await?;
    hosts.check(
        item["data"]["name"] == "Lamp",
        format!("{B} holds the lamp as item {id}"),
    )
}

async fn yamtp(hosts: &mut Hosts) -> Outcome {
    let (a, b) = (hosts.host(A), hosts.host(B));
    Accounts::new("yamtp")
        .add(&b.store().await?, "ada", PASSWORD)
        .await?;
    hosts.tell(format!(
        "a YAMTP client PUTs colour = green over TLS, with an account of {B}"
    ))?;
    let content = json!({
        "headers": {"method": "PUT", "mime": "text/json", "enc": null, "auth": true},
        "credentials": {"username": "ada", "password": PASSWORD},
        "message": {"key": "colour", "value": "green"},
    })
    .to_string();
    let request = format!(
        "PUT /records.yamtp YAMTP/0.0.03\r\nHost: {A}\r\nConnection: close\r\n\
         Content-Type: text/json\r\nContent-Length: {}\r\n\r\n{content}",
        content.len()
    );
    let socket = TcpStream::connect(hosts.listener(A, "yamtp")?).await?;
    let mut client = Native::over(a.tls().connect(a.name(), socket).await?);
    client.write(&request).await?;
    let status = client.until(b'\n').await?;
    let get = json!({"page": "/records.yamtp", "message": {"key": "colour"}});
    let record = at_b(hosts, "yamtp/pages/get", get).await?;
    hosts.check(
        record["data"] == "green",
        format!("it gets {status}, and {B} holds the record"),
    )
}

async fn mira(hosts: &mut Hosts) -> Outcome {
    let log_in = async |host, user| -> Outcome<_> {
        let mut client = Native::connect(hosts, host, "mira").await?;
        client
            .ask(&format!("NU {user} {user}@mail.example {PASSWORD} {user}"))
            .await?;
        client.ask(&format!("L {user} {PASSWORD}")).await?;
        Ok(client)
    };
    let (mut ada, mut bob) = tokio::try_join!(log_in(A, "ada"), log_in(B, "bob"))?;
    hosts.tell(format!(
        "bob of {B} makes a group, and ada of {A} types JG team@{B}"
    ))?;
    bob.ask("NG team").await?;
    ada.ask(&format!("JG team@{B}")).await?;
    // She is told who is there, and he that she has come.
    ada.until(b'\n').await?;
    bob.until(b'\n').await?;

    ada.ask(&format!("M team@{B} \"Hello, Bob\"")).await?;
    let line = bob.until(b'\n').await?;
    let expected = format!("M ada@{A} team \"Hello, Bob\"");
    hosts.check(line.starts_with(&expected), format!("bob reads {line}"))?;
    bob.ask("M team \"Hello, Ada\"").await?;
    let line = ada.until(b'\n').await?;
    let expected = format!("M bob@{B} team@{B} \"Hello, Ada\"");
    hosts.check(line.starts_with(&expected), format!("ada reads {line}"))
}

fn header<'a>(frame: &'a str, name: &str) -> &'a str {
    let mut headers = frame
        .split(['\n', '¶'])
        .filter_map(|line| line.split_once("::"));
    headers.find(|(key, _)| *key == name).unwrap_or_default().1
}

fn body(frame: &str) -> &str {
    frame.split("\n¶").nth(2).unwrap_or_default()
}

async fn sabc(hosts: &mut Hosts) -> Outcome {
    let connect = async |host, id| -> Outcome<_> {
        let mut client = Native::connect(hosts, host, "sabc").await?;
        client
            .write(&format!("CONNECT\n¶client-id::{id}\n¶\0"))
            .await?;
        let session = header(&client.until(0).await?, "session-id").to_owned();
        Ok((client, format!("MESSAGE\n¶session-id::{session}")))
    };
    let ((mut ada, hers), (mut bob, his)) = tokio::try_join!(connect(A, "ada"), connect(B, "bob"))?;
    hosts.tell(format!(
        "ada of {A} sends \"Hola\" with the header to::bob@{B}"
    ))?;
    ada.write(&format!("{hers}\nmsg-id::1\nto::bob@{B}\n¶Hola\n¶\0"))
        .await?;
    let message = bob.until(0).await?;
    let (from, id) = (header(&message, "from"), header(&message, "msg-id"));
    hosts.check(
        from == format!("ada@{A}") && body(&message) == "Hola",
        format!("bob gets it with from::{from}"),
    )?;
    bob.write(&format!("{his}\nref-msg-id::{id}\n¶Buenas\n¶\0"))
        .await?;
    let response = ada.until(0).await?;
    hosts.check(
        header(&response, "ref-msg-id") == "1" && body(&response) == "Buenas",
        "his response, \"Buenas\", comes back under her message's id",
    )
}
