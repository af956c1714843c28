//! One connection to NATS. It is handed over only once the server has carried a note of ours on
//! each of our subjects, and it is replaced, never redialled, so that each reads its login afresh.

use std::time::Duration;

use async_nats::{Client, ConnectOptions, Event, ServerAddr, ServerError};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::login;
use super::parts::{PING, Sender};
use crate::features::cluster::settings::Nats;

const PROOF_LIMIT: Duration = Duration::from_secs(10);

pub(super) enum Incoming {
    Part(Bytes),
    /// The server will soon shut down.
    LameDuck,
    /// The connection is of no more use, for this reason.
    Lost(String),
}

pub(super) struct Link {
    pub(super) client: Client,
    parts: BoxStream<'static, Bytes>,
    events: mpsc::UnboundedReceiver<Event>,
    /// Every subject of the host, for advice.
    subjects: String,
}

impl Link {
    /// Dials the servers in `nats`, and failing those the ones that a server has `announced`.
    pub(super) async fn open(
        nats: &Nats,
        announced: &[String],
        sender: &Sender,
    ) -> Result<Self, String> {
        let (servers, options) = login::prepare(nats).await?;
        let place = format!("NATS at {}:{}", servers[0].host(), servers[0].port());
        let others = login::others(&servers, announced);
        let mut dialled = Self::dial(servers, options, sender).await;
        for (server, name) in others {
            if dialled.is_ok() {
                break;
            }
            let options = login::prepare(nats).await?.1;
            let options = match name {
                Some(name) => options.tls_server_name(name),
                None => options,
            };
            dialled = Self::dial(vec![server], options, sender).await.or(dialled);
        }
        let mut link = dialled.map_err(|error| {
            let error = error.to_string();
            format!("cannot connect to {place}: {error}; {}", advice(&error))
        })?;
        let silent = format!(
            "it carried no note in {PROOF_LIMIT:?}; {}",
            link.permissions()
        );
        let proof = timeout(PROOF_LIMIT, link.prove(sender)).await;
        let proof = proof.unwrap_or(Err(silent));
        proof.map_err(|error| format!("cannot use {place}: {error}"))?;
        Ok(link)
    }

    async fn dial(
        servers: Vec<ServerAddr>,
        options: ConnectOptions,
        sender: &Sender,
    ) -> Result<Self, async_nats::Error> {
        let (report, events) = mpsc::unbounded_channel();
        let client = options
            .name(format!("amorphos {}", sender.host))
            .ping_interval(Duration::from_secs(2))
            // This counts the first attempts too.
            .max_reconnects(servers.len())
            .event_callback(move |event| {
                _ = report.send(event);
                async {}
            })
            .connect(servers)
            .await?;
        let own = client
            .subscribe(sender.subject(Some(&sender.replica)))
            .await?;
        let all = client.subscribe(sender.subject(None)).await?;
        Ok(Self {
            client,
            parts: stream::select(own, all)
                .map(|message| message.payload)
                .boxed(),
            events,
            subjects: sender.subject(Some(">")),
        })
    }

    /// A replica's id is random, so what is allowed for ours is allowed for any other's.
    async fn prove(&mut self, sender: &Sender) -> Result<(), String> {
        let mut awaited = Vec::new();
        for to in [Some(sender.replica.as_str()), None] {
            awaited.extend(
                sender
                    .split(PING, Bytes::new(), usize::MAX)
                    .map(|ping| (to, ping)),
            );
        }
        for (to, ping) in &awaited {
            let published = self.client.publish(sender.subject(*to), ping.clone()).await;
            published.map_err(|error| error.to_string())?;
        }
        let mut early = Vec::new();
        while !awaited.is_empty() {
            match self.next().await {
                Incoming::Part(part) => {
                    awaited.retain(|(_, ping)| *ping != part);
                    early.push(part);
                }
                Incoming::LameDuck => return Err("it is shutting down".into()),
                Incoming::Lost(cause) => return Err(cause),
            }
        }
        let rest = std::mem::replace(&mut self.parts, stream::empty().boxed());
        self.parts = stream::iter(early).chain(rest).boxed();
        Ok(())
    }

    /// Nothing is lost if this is cancelled.
    pub(super) async fn next(&mut self) -> Incoming {
        let lost = || Incoming::Lost("the connection was lost".into());
        loop {
            let event = tokio::select! {
                // Parts first, so that those which came before a loss are delivered.
                biased;
                part = self.parts.next() => return part.map_or_else(lost, Incoming::Part),
                event = self.events.recv() => event,
            };
            match event {
                None | Some(Event::Disconnected | Event::Closed) => return lost(),
                Some(Event::LameDuckMode) => return Incoming::LameDuck,
                Some(Event::ServerError(ServerError::Other(error)))
                    if error.contains("Permissions Violation") =>
                {
                    return Incoming::Lost(format!("{error}; {}", self.permissions()));
                }
                Some(event @ (Event::SlowConsumer(_) | Event::ServerError(_))) => {
                    tracing::warn!(%event, "trouble with NATS");
                }
                Some(event) => tracing::debug!(%event, "NATS"),
            }
        }
    }

    fn permissions(&self) -> String {
        format!(
            "allow its user to publish and subscribe to {}",
            self.subjects
        )
    }
}

fn advice(error: &str) -> &'static str {
    if error.contains("UnsupportedCertVersion") {
        "its certificate is of X.509 version 1; reissue it as version 3, with a subjectAltName"
    } else if error.contains("invalid peer certificate") {
        "check its certificate, and `ca` under [cluster]"
    } else if error.contains("alert") {
        "check `cert` and `key` under [cluster]"
    } else if error.contains("authorization") {
        "check the login in `nats`, or `credentials`, under [cluster]"
    } else {
        "check that it is up, and `nats` under [cluster]"
    }
}
