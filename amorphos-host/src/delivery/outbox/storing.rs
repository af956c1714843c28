//! Puts messages in the outbox. None is reported as stored before its commit is synced.

use std::collections::BTreeMap;

use amorphos_core::HostName;
use amorphos_store::Transaction;
use tokio::sync::{mpsc, oneshot};

use super::reports::Report;
use super::{NewMessage, Senders, table};
use crate::base::Error;

/// Sends that wait together are stored together, up to this many.
const MOST_PER_COMMIT: usize = 512;

/// Messages that are stored all or not at all, and who waits for that.
pub(super) struct Batch(
    pub(super) Vec<NewMessage>,
    pub(super) oneshot::Sender<Result<(), Error>>,
);

/// Stores batches for as long as it runs.
pub(super) async fn store_batches(senders: Senders, mut incoming: mpsc::UnboundedReceiver<Batch>) {
    let mut batches = Vec::new();
    while incoming.recv_many(&mut batches, MOST_PER_COMMIT).await > 0 {
        let (messages, waiting): (Vec<_>, Vec<_>) = batches
            .drain(..)
            .map(|Batch(messages, done)| (messages, done))
            .unzip();
        let messages: Vec<_> = messages.into_iter().flatten().collect();
        let store = async {
            let mut transaction = senders.parts.storage.store().await?.begin().await?;
            let announce = write(&senders, &mut transaction, &messages).await?;
            transaction.commit().await.map_err(|error| match error {
                // The commit may have gone through with only its acknowledgement lost.
                amorphos_store::Error::Unreachable { .. } => {
                    Error::from(error).possibly_delivered()
                }
                error => error.into(),
            })?;
            announce();
            Ok(())
        };
        let outcome = store.await;
        waiting
            .into_iter()
            .for_each(|done| _ = done.send(outcome.clone()));
    }
}

/// Writes messages within `transaction`. Call what this returns after the commit.
pub(super) async fn write(
    senders: &Senders,
    transaction: &mut Transaction,
    messages: &[NewMessage],
) -> Result<impl FnOnce() + use<>, amorphos_store::Error> {
    // In order of name, so that two transactions never wait for each other's locks.
    let mut by_peer: BTreeMap<&HostName, Vec<&NewMessage>> = BTreeMap::new();
    for message in messages {
        by_peer
            .entry(message.request.to().host())
            .or_default()
            .push(message);
    }
    for (peer, messages) in &by_peer {
        table::insert(transaction, peer, messages).await?;
    }
    let destinations: Vec<_> = by_peer.into_keys().cloned().collect();
    let (senders, count) = (senders.clone(), messages.len());
    Ok(move || {
        senders.parts.counters.stored(count);
        destinations
            .iter()
            .for_each(|peer| senders.report(peer, Report::Stored));
    })
}
