//! Notes over core NATS.
//!
//! The subject is `amorphos.HOST.REPLICA`, or `amorphos.HOST.all`, where `HOST` is a hash of the
//! host's name, so that several hosts can share a server. A note is cut into parts that fit the
//! server's message limit. Each starts with the line `SENDER NUMBER INDEX COUNT TOPIC`.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, Event, ServerAddr};
use bytes::Bytes;
use futures_util::StreamExt;
use lru::LruCache;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio::time::timeout;

use super::{Nats, Replicas};
use crate::{Host, ids, net};

const PATIENCE: Duration = Duration::from_secs(2);
/// Notes that may be half-received at once.
const MOST_PARTIAL: NonZeroUsize = NonZeroUsize::new(64).expect("not zero");

pub(super) struct Bus {
    client: Client,
    prefix: String,
    replica: String,
    notes: AtomicU64,
}

impl Bus {
    pub(super) async fn connect(host: &Host, nats: &Nats) -> Result<Self, String> {
        let servers = nats
            .url
            .split(',')
            .map(|url| url.trim().parse())
            .collect::<Result<Vec<ServerAddr>, _>>();
        let servers = servers.map_err(|_| "the NATS URL is not valid: write nats://HOST:PORT")?;
        let place = format!("NATS at {}:{}", servers[0].host(), servers[0].port());
        let client = options(nats, &servers[0])
            .await?
            .name(format!("amorphos {}", host.name()))
            .connect(servers)
            .await;
        let client = client.map_err(|error| format!("cannot connect to {place}: {error}; check that it is up, and `nats` under [cluster]"))?;

        let prefix = format!(
            "amorphos.{}",
            ids::hex(&ids::fingerprint(host.name().as_str()))
        );
        let replicas = host.replicas();
        let subscribe = async {
            let own = client
                .subscribe(format!("{prefix}.{}", replicas.id()))
                .await?;
            let all = client.subscribe(format!("{prefix}.all")).await?;
            timeout(PATIENCE * 5, client.flush()).await??;
            Ok::<_, async_nats::Error>([own, all])
        };
        for subscriber in subscribe
            .await
            .map_err(|error| format!("cannot subscribe on {place}: {error}"))?
        {
            host.spawn(listen(replicas.clone(), subscriber));
        }
        Ok(Self {
            client,
            prefix,
            replica: replicas.id().to_owned(),
            notes: AtomicU64::new(0),
        })
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    pub(super) async fn publish(
        &self,
        replica: Option<&str>,
        topic: &str,
        note: Bytes,
    ) -> Result<(), String> {
        let subject = format!("{}.{}", self.prefix, replica.unwrap_or("all"));
        let (number, topic) = (
            self.notes.fetch_add(1, Ordering::Relaxed),
            utf8_percent_encode(topic, NON_ALPHANUMERIC).to_string(),
        );
        let size = self
            .client
            .max_payload()
            .saturating_sub(topic.len() + 96)
            .max(1);
        let count = note.len().div_ceil(size).max(1);
        for index in 0..count {
            let mut part =
                format!("{} {number} {index} {count} {topic}\n", self.replica).into_bytes();
            part.extend_from_slice(&note[index * size..note.len().min((index + 1) * size)]);
            let published =
                timeout(PATIENCE, self.client.publish(subject.clone(), part.into())).await;
            published
                .map_err(|_| "it is not reading")?
                .map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    pub(super) async fn close(&self) {
        _ = timeout(PATIENCE, self.client.drain()).await;
    }
}

async fn options(nats: &Nats, server: &ServerAddr) -> Result<ConnectOptions, String> {
    let options = ConnectOptions::new()
        .no_echo()
        .ping_interval(Duration::from_secs(2))
        .reconnect_delay_callback(|attempts| {
            Duration::from_millis(100) * attempts.saturating_sub(1).min(10) as u32
        })
        .tls_client_config(net::client_config(
            &nats.trusted,
            nats.certificate.as_ref(),
        )?)
        .event_callback(|event| async move {
            match event {
                Event::Connected => tracing::info!("connected to NATS"),
                Event::Disconnected | Event::SlowConsumer(_) | Event::ServerError(_) => {
                    tracing::warn!(%event, "trouble with NATS")
                }
                _ => tracing::debug!(%event, "NATS"),
            }
        });
    // A TLS configuration alone would make the client refuse a plain `nats://` server.
    let plain = nats.trusted.is_empty()
        && nats.certificate.is_none()
        && !nats.url.to_ascii_lowercase().contains("tls://");
    let options = match plain {
        true => options.tls_optional(),
        false => options,
    };
    // The client does not read credentials from the URL by itself.
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let options = match (server.username(), server.password()) {
        (Some(user), Some(password)) => options.user_and_password(decode(user), decode(password)),
        (Some(token), None) => options.token(decode(token)),
        (None, _) => options,
    };
    match &nats.credentials {
        Some(path) => options
            .credentials_file(path)
            .await
            .map_err(|error| format!("cannot use {}: {error}", path.display())),
        None => Ok(options),
    }
}

async fn listen(replicas: Replicas, mut subscriber: async_nats::Subscriber) {
    let mut partial = LruCache::new(MOST_PARTIAL);
    while let Some(message) = subscriber.next().await {
        if let Some((topic, note)) = assemble(&mut partial, &message.payload) {
            replicas.deliver(&topic, &note);
        }
    }
}

/// Adds a part to its note, and returns the note once it is whole. One that misses a part is lost.
fn assemble(
    partial: &mut LruCache<String, (usize, Vec<u8>)>,
    part: &Bytes,
) -> Option<(String, Bytes)> {
    let end = part.iter().position(|byte| *byte == b'\n')?;
    let mut words = str::from_utf8(&part[..end]).ok()?.splitn(5, ' ');
    let key = format!("{} {}", words.next()?, words.next()?);
    let (index, count): (usize, usize) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
    let (next, mut note) = partial.pop(&key).unwrap_or_default();
    if index != next {
        return None;
    }
    note.extend_from_slice(&part[end + 1..]);
    if index + 1 < count {
        partial.put(key, (index + 1, note));
        return None;
    }
    Some((
        percent_decode_str(words.next()?)
            .decode_utf8()
            .ok()?
            .into_owned(),
        note.into(),
    ))
}
