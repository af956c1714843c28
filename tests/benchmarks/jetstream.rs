//! Durable messages through NATS JetStream: tasks publish with ids to a file stream, and a consumer
//! commits each batch as SQLite rows and then acknowledges it.

use std::process::Stdio;
use std::time::Instant;

use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, stream};
use futures_util::StreamExt;

use crate::hosts::{self, SENDERS, post};
use crate::process::Killed;
use crate::rivals::{Certificates, nats_server};

/// Messages per second, until the last row is committed. Syncing needs nats-server 2.10.
pub(crate) async fn rate(each: usize, is_synced: bool) -> f64 {
    let (folder, certificates) = (hosts::folder(), Certificates::new());
    let address = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let sync = if is_synced {
        "sync_interval: always"
    } else {
        ""
    };
    let settings = format!(
        "listen: {address}\ntls {{cert_file: cert.pem, key_file: key.pem}}\njetstream {{\nstore_dir: streams\n{sync}\n}}\n"
    );
    for (file, text) in [
        ("nats.conf", &settings),
        ("cert.pem", &certificates.issued.certificate),
        ("key.pem", &certificates.issued.key),
    ] {
        std::fs::write(folder.path().join(file), text).unwrap();
    }
    let check = nats_server()
        .args(["-t", "-c", "nats.conf"])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(
        check.status.success(),
        "put nats-server 2.10 or later first in PATH: {check:?}"
    );
    let _server = Killed(
        nats_server()
            .args(["-c", "nats.conf"])
            .current_dir(&folder)
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let connect = async || {
        let options =
            async_nats::ConnectOptions::new().tls_client_config(certificates.client.clone());
        jetstream::new(
            options
                .retry_on_initial_connect()
                .connect(format!("tls://{address}"))
                .await
                .unwrap(),
        )
    };
    let (publisher, receiver) = (connect().await, connect().await);
    let config = stream::Config {
        name: "posts".into(),
        ..Default::default()
    };
    let stream = receiver.create_stream(config).await.unwrap();
    let config = pull::Config {
        durable_name: Some("rows".into()),
        ack_policy: AckPolicy::All,
        max_ack_pending: 8192,
        ..Default::default()
    };
    let consumer = stream.create_consumer(config).await.unwrap();
    let mut batches = consumer
        .stream()
        .max_messages_per_batch(2048)
        .messages()
        .await
        .unwrap()
        .ready_chunks(2048);
    let mut database = hosts::bare_database(&folder);
    publisher.query_account().await.unwrap();

    let started = Instant::now();
    for sender in 0..SENDERS {
        let publisher = publisher.clone();
        tokio::spawn(async move {
            for number in 0..each {
                let message =
                    PublishMessage::build().payload(serde_json::to_vec(&post()).unwrap().into());
                let published = publisher
                    .send_publish("posts", message.message_id(format!("{sender}-{number}")));
                published.await.unwrap().await.unwrap();
            }
        });
    }
    let mut written = 0;
    while written < SENDERS * each {
        let batch: Vec<_> = batches
            .next()
            .await
            .unwrap()
            .into_iter()
            .map(Result::unwrap)
            .collect();
        let posts: Vec<amorphos_example::Post> = batch
            .iter()
            .map(|message| serde_json::from_slice(&message.payload).unwrap())
            .collect();
        let commit = move || {
            let transaction = database.transaction().unwrap();
            for post in posts {
                transaction
                    .prepare_cached("INSERT INTO texts VALUES (?)")
                    .unwrap()
                    .execute([post.text])
                    .unwrap();
            }
            transaction.commit().unwrap();
            database
        };
        database = tokio::task::spawn_blocking(commit).await.unwrap();
        written += batch.len();
        batch.last().unwrap().ack().await.unwrap();
    }
    written as f64 / started.elapsed().as_secs_f64()
}
