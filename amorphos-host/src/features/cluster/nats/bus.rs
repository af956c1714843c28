//! The bus as the rest of the host sees it, and the task that pings the other replicas. A replica
//! stamps the database only while its own pings come back.

use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Error, Schema, Store, sql};
use async_trait::async_trait;
use bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::link::Link;
use super::parts::{PING, Sender};
use super::status::{PATIENCE, Status};
use super::upkeep;
use crate::base::{Bus, ErrorKind, clock};
use crate::features::cluster::settings::Nats;
use crate::rpc::Engine;

/// `stamp` is in Unix seconds.
const SCHEMA: Schema = Schema::new(
    "amorphos-cluster",
    &["CREATE TABLE amorphos_replicas (id TEXT PRIMARY KEY, stamp BIGINT NOT NULL)"],
);
const PING_EVERY: Duration = Duration::from_secs(2);
const KEEP_STAMPS_SECONDS: i64 = 3600;

pub(crate) struct NatsBus(Arc<Status>);

impl NatsBus {
    pub(crate) async fn connect(
        engine: &Engine,
        nats: &Nats,
        store: &Store,
    ) -> Result<Self, String> {
        let Engine {
            name,
            replicas,
            tasks,
            ..
        } = engine;
        let sender = Sender::new(name, replicas.id());
        let link = Link::open(nats, &[], &sender).await?;
        let status = Arc::new(Status::new(sender, link.client.clone()));
        tasks.spawn(upkeep::run(
            Arc::clone(&status),
            nats.clone(),
            replicas.clone(),
            link,
        ));
        tasks.spawn(ping(Arc::clone(&status), prepare(store).await));
        Ok(Self(status))
    }
}

#[async_trait]
impl Bus for NatsBus {
    fn trouble(&self) -> Option<String> {
        if let Some(cause) = &*self.0.down.lock() {
            return Some(format!("NATS is down: {cause}"));
        }
        let count = self.0.others.lock().count;
        count.is_cut_off().then(|| count.cause())
    }

    async fn publish(
        &self,
        replica: Option<&str>,
        topic: &str,
        note: Bytes,
    ) -> Result<(), crate::base::Error> {
        let failed = |error| format!("cannot publish to NATS: {error}");
        let published = self.0.publish(replica, topic, note).await;
        published.map_err(|error| crate::base::Error::new(ErrorKind::Unavailable, failed(error)))
    }

    async fn close(&self) {
        *self.0.down.lock() = Some("this host has stopped".into());
        let Some(client) = self.0.client.write().await.take() else {
            return;
        };
        // Draining only queues a command, so it does not wait for what was published.
        _ = timeout(PATIENCE, client.flush()).await;
        _ = timeout(PATIENCE, client.drain()).await;
    }
}

/// A role that may not create the table can still run a replica.
async fn prepare(store: &Store) -> Option<Store> {
    let prepared = async {
        store.migrate(&SCHEMA).await?;
        let old = sql("DELETE FROM amorphos_replicas WHERE stamp < $1");
        store
            .execute(old.bind(clock::seconds() - KEEP_STAMPS_SECONDS))
            .await
    };
    if let Err(error) = prepared.await {
        tracing::warn!(%error, "a missing route between NATS servers may go unnoticed");
        return error.is_transient().then(|| store.clone());
    }
    Some(store.clone())
}

async fn ping(status: Arc<Status>, store: Option<Store>) {
    let us = &status.sender.replica;
    loop {
        let came_back = std::mem::take(&mut status.others.lock().heard_ourselves);
        _ = status.publish(None, PING, Bytes::new()).await;
        // Without stamps nothing is known, and nobody is missed.
        let stamps = match &store {
            Some(store) if came_back => exchange_stamps(store, us).await.unwrap_or_default(),
            _ => Vec::new(),
        };
        {
            let mut others = status.others.lock();
            let missed = others.count.missed;
            others.round(stamps);
            if others.count.missed > missed {
                tracing::warn!("{}", others.count.cause());
            }
        }
        sleep(PING_EVERY).await;
    }
}

async fn exchange_stamps(store: &Store, us: &str) -> Result<Vec<(String, i64)>, Error> {
    let stamp = sql("INSERT INTO amorphos_replicas (id, stamp) VALUES ($1, $2) \
        ON CONFLICT (id) DO UPDATE SET stamp = excluded.stamp");
    store.execute(stamp.bind(us).bind(clock::seconds())).await?;
    let others = sql("SELECT id, stamp FROM amorphos_replicas WHERE id <> $1").bind(us);
    let rows = store.fetch_all(others).await?;
    rows.iter()
        .map(|row| Ok((row.get(0)?, row.get(1)?)))
        .collect()
}
