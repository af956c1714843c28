//! Notes over core NATS.
//!
//! The subject is `amorphos.HOST.REPLICA`, or `amorphos.HOST.all`, where `HOST` is a hash of the
//! host's name, so that several hosts can share a server. A note is cut into parts that fit the
//! server's message limit. Each starts with the line `SENDER NUMBER INDEX COUNT TOPIC`.

mod login;

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use amorphos_core::HostName;
use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, Event, Request};
use bytes::Bytes;
use futures_util::StreamExt;
use lru::LruCache;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio::time::timeout;

use super::Nats;
use super::topics::Topics;
use crate::base::{Tasks, ids};

const PATIENCE: Duration = Duration::from_secs(2);
/// Notes that may be half-received at once. A replica sends one such at a time.
const MOST_PARTIAL: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");

pub(super) struct Bus {
    client: Client,
    prefix: String,
    replica: String,
    notes: AtomicU64,
    /// Held while the parts of a long note go out.
    long_note: tokio::sync::Mutex<()>,
}

impl Bus {
    pub(super) async fn connect(
        name: &HostName,
        replica: &str,
        nats: &Nats,
        topics: &Topics,
        tasks: &Tasks,
    ) -> Result<Self, String> {
        let (servers, options) = login::prepare(nats).await?;
        let place = format!("NATS at {}:{}", servers[0].host(), servers[0].port());
        let client = steady(options)
            .name(format!("amorphos {name}"))
            .connect(servers)
            .await;
        let client = client.map_err(|error| format!("cannot connect to {place}: {error}; check that it is up, and `nats` under [cluster]"))?;

        let prefix = format!("amorphos.{}", ids::hex(&ids::fingerprint(name.as_str())));

        let subscribe = async {
            let own = client.subscribe(format!("{prefix}.{replica}")).await?;
            let all = client.subscribe(format!("{prefix}.all")).await?;
            // A flush only writes. The server's word that nobody answers this request comes after
            // it has taken the subscriptions, so no note sent from then on misses us.
            let probe = Request::new().inbox(format!("{prefix}.{replica}.ready"));
            let probe = client.send_request(format!("{prefix}.nobody"), probe);
            _ = timeout(PATIENCE, probe).await;
            Ok::<_, async_nats::Error>([own, all])
        };
        for subscriber in subscribe
            .await
            .map_err(|error| format!("cannot subscribe on {place}: {error}"))?
        {
            tasks.spawn(listen(topics.clone(), subscriber));
        }
        Ok(Self {
            client,
            prefix,
            replica: replica.to_owned(),
            notes: AtomicU64::new(0),
            long_note: Default::default(),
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
        let _turn = match count {
            1 => None,
            _ => Some(self.long_note.lock().await),
        };
        if !self.is_connected() {
            // Those who waited for their turn must not each wait out a dead server.
            return Err("it is down".into());
        }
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
        // Draining only queues a command, so it does not wait for what was published.
        _ = timeout(PATIENCE, self.client.flush()).await;
        _ = timeout(PATIENCE, self.client.drain()).await;
    }
}

/// Notices a lost server within seconds, and redials it for ever.
fn steady(options: ConnectOptions) -> ConnectOptions {
    options
        .no_echo()
        .ping_interval(Duration::from_secs(2))
        .reconnect_delay_callback(|attempts| {
            Duration::from_millis(100) * attempts.saturating_sub(1).min(10) as u32
        })
        .event_callback(|event| async move {
            match event {
                Event::Connected => tracing::info!("connected to NATS"),
                Event::Disconnected | Event::SlowConsumer(_) | Event::ServerError(_) => {
                    tracing::warn!(%event, "trouble with NATS")
                }
                _ => tracing::debug!(%event, "NATS"),
            }
        })
}

async fn listen(topics: Topics, mut subscriber: async_nats::Subscriber) {
    let mut partial = LruCache::new(MOST_PARTIAL);
    while let Some(message) = subscriber.next().await {
        if let Some((topic, note)) = assemble(&mut partial, &message.payload) {
            topics.deliver(&topic, &note);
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
