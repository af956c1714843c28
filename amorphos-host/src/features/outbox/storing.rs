//! Puts messages in the outbox. None is reported as stored before its commit is synced.

use std::collections::BTreeMap;
use std::time::Duration;

use amorphos_core::HostName;
use amorphos_store::Transaction;
use tokio::sync::{mpsc, oneshot};

use super::keys::Keys;
use super::message::ServiceName;
use super::reports::Report;
use super::{NewMessage, Senders, table};
use crate::base::Error;
use crate::storage;

/// Sends that wait together are stored together, up to this many.
const MOST_PER_COMMIT: usize = 512;

/// The id of each message in a batch.
pub(super) type Stored = Result<Vec<String>, Error>;

/// Messages that are stored all or not at all, and who waits for that.
pub(super) struct Batch(
    pub(super) Vec<NewMessage>,
    pub(super) oneshot::Sender<Stored>,
);

/// Stores batches for as long as it runs.
pub(super) async fn store_batches(senders: Senders, mut incoming: mpsc::UnboundedReceiver<Batch>) {
    let mut received = Vec::new();
    while incoming.recv_many(&mut received, MOST_PER_COMMIT).await > 0 {
        let (batches, waiting): (Vec<_>, Vec<_>) = received
            .drain(..)
            .map(|Batch(messages, done)| (messages, done))
            .unzip();
        let store = async {
            let mut transaction = senders.parts.storage.begin().await?;
            let stored = write(&senders, &mut transaction, batches).await?;
            storage::commit(transaction).await?;
            Ok(stored)
        };
        let stored = store
            .await
            .unwrap_or_else(|error: Error| vec![Err(error); waiting.len()]);
        waiting
            .into_iter()
            .zip(stored)
            .for_each(|(done, stored)| _ = done.send(stored));
    }
}

/// Writes batches within `transaction`. They are sent once that commits.
pub(super) async fn write(
    senders: &Senders,
    transaction: &mut Transaction,
    batches: Vec<Vec<NewMessage>>,
) -> Result<Vec<Stored>, Error> {
    let (mut keys, now) = (Keys::default(), senders.parts.storage.now());
    if let Some(query) = Keys::query(batches.iter().flatten()) {
        table::lock_keys(transaction).await?;
        keys = Keys::read(transaction.fetch_all(query).await?)?;
    }
    // In order of name, which is how earlier releases take the locks of several peers.
    let mut by_peer: BTreeMap<HostName, Vec<NewMessage>> = BTreeMap::new();
    let mut stored = Vec::new();
    for mut batch in batches {
        let ids = keys.sift(&mut batch);
        for message in batch.into_iter().filter(|_| ids.is_ok()) {
            by_peer
                .entry(message.request.to().host().clone())
                .or_default()
                .push(message);
        }
        stored.push(ids);
    }
    // Refused while the backlog still has room to drain. A repeat takes none.
    if !by_peer.is_empty() {
        let bytes = by_peer
            .values()
            .flatten()
            .map(|message| message.request.payload().as_str().len());
        senders
            .parts
            .storage
            .store()
            .await?
            .check_room(bytes.sum::<usize>() as _)?;
    }
    keys.store(transaction, now).await?;
    let is_ordered =
        |messages: &&Vec<NewMessage>| messages.iter().any(|one| one.order_key.is_some());
    if by_peer.values().filter(is_ordered).count() > 1 {
        table::lock_keys(transaction).await?;
    }
    let (mut due, mut count) = (BTreeMap::new(), 0);
    for (peer, messages) in by_peer {
        table::insert(transaction, &peer, &messages, now).await?;
        count += messages.len();
        for message in messages {
            let first = due
                .entry((peer.clone(), ServiceName::of(message.request.to())))
                .or_insert(Duration::MAX);
            *first = message.delay.min(*first);
        }
    }
    let senders = senders.clone();
    transaction.after_commit(move || {
        senders.parts.engine.counters.stored(count);
        for ((peer, service), wait) in due {
            senders.report(&peer, Report::Due(service, wait));
        }
    });
    Ok(stored)
}
