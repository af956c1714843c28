//! Hosts that the operator has shut out while the host runs. Blocks are stored, and hold at every
//! replica.
//!
//! A blocked host is treated as one on the deny list, except that sends to it are stored and wait.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use amorphos_core::{HostList, HostPattern};
use amorphos_store::{Store, Transaction, Value, sql};
use tokio::sync::Mutex;

use crate::base::{Error, ErrorKind, StartError, clock, ids, opaque_debug};
use crate::features::outbox::Outbox;
use crate::rpc::{Engine, Host, Setup};
use crate::storage::Storage;

const CHANGED_TOPIC: &str = "amorphos-blocks";
const REASON_BYTES: usize = 4096;

/// A pattern of hosts that is blocked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Block {
    /// The hosts.
    pub pattern: HostPattern,
    /// Why, for the operator. The blocked hosts are not told.
    pub reason: Option<String>,
    /// When it was first blocked.
    pub since: SystemTime,
}

/// A host's blocks.
#[derive(Clone)]
pub struct Blocks(Arc<BlockParts>);

opaque_debug!(Blocks);

struct BlockParts {
    engine: Arc<Engine>,
    storage: Arc<Storage>,
    outbox: Outbox,
    /// The version that is in force. Held while another is read.
    version: Mutex<Option<String>>,
}

pub(super) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let blocks = Blocks(Arc::new(BlockParts {
        engine: setup.engine.clone(),
        storage: setup.storage(),
        outbox: setup.part::<Outbox>().clone(),
        version: Mutex::default(),
    }));
    let unread = |error| StartError::Config(format!("cannot read the blocks: {error}"));
    blocks.load().await.map_err(unread)?;
    setup.spawn_at_start(blocks.clone().follow_replicas());
    setup.parts.insert(blocks);
    Ok(())
}

impl Host {
    /// The hosts that are shut out beside those of the deny list.
    pub fn blocks(&self) -> Blocks {
        self.part::<Blocks>().clone()
    }
}

impl Blocks {
    /// Blocks patterns, each with its reason, all or none. Their links end at once. Returns how many
    /// were not blocked before; the others take the new reason, if there is one.
    ///
    /// ```no_run
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// host.blocks().add([("*.spam.example".parse()?, Some("floods".into()))]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn add(
        &self,
        blocks: impl IntoIterator<Item = (HostPattern, Option<String>)>,
    ) -> Result<u64, Error> {
        let mut reasons = BTreeMap::<String, Option<String>>::new();
        for (pattern, reason) in blocks {
            if reason
                .as_ref()
                .is_some_and(|reason| reason.len() > REASON_BYTES)
            {
                let message = format!("the reason for {pattern} is over {REASON_BYTES} bytes");
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
            let known = reasons.entry(pattern.to_string()).or_default();
            *known = reason.or(known.take());
        }
        let mut transaction = self.begin().await?;
        let take_out = sql(
            "DELETE FROM amorphos_blocks WHERE pattern = ANY($1) RETURNING pattern, reason, blocked_at",
        );
        let patterns: Vec<String> = reasons.keys().cloned().collect();
        let mut rows: Vec<Vec<Value>> = Vec::new();
        for old in transaction.fetch_all(take_out.bind(patterns)).await? {
            let pattern: String = old.get(0)?;
            let reason = reasons.remove(&pattern).flatten().or(old.get(1)?);
            rows.push(vec![
                pattern.into(),
                reason.into(),
                old.get::<i64>(2)?.into(),
            ]);
        }
        let (new, now) = (reasons.len() as u64, clock::millis());
        rows.extend(
            reasons
                .into_iter()
                .map(|(pattern, reason)| vec![pattern.into(), reason.into(), now.into()]),
        );
        transaction
            .insert(
                "amorphos_blocks",
                &["pattern", "reason", "blocked_at"],
                rows,
            )
            .await?;
        self.commit(transaction).await?;
        Ok(new)
    }

    /// Ends the blocks with exactly these patterns, and returns how many there were. What waited for
    /// their hosts is sent at once.
    pub async fn remove(
        &self,
        patterns: impl IntoIterator<Item = HostPattern>,
    ) -> Result<u64, Error> {
        let patterns: Vec<_> = patterns
            .into_iter()
            .map(|pattern| pattern.to_string())
            .collect();
        let mut transaction = self.begin().await?;
        let delete = sql("DELETE FROM amorphos_blocks WHERE pattern = ANY($1)");
        let count = transaction.execute(delete.bind(patterns)).await?;
        self.commit(transaction).await?;
        Ok(count)
    }

    /// Every block, by its pattern's text.
    pub async fn list(&self) -> Result<Vec<Block>, Error> {
        let Some(store) = self.0.storage.opened() else {
            return Ok(Vec::new());
        };
        let mut blocks = Vec::new();
        for row in store
            .fetch_all(sql(
                "SELECT pattern, reason, blocked_at FROM amorphos_blocks",
            ))
            .await?
        {
            blocks.push(Block {
                pattern: row.get::<String>(0)?.parse()?,
                reason: row.get(1)?,
                since: UNIX_EPOCH + clock::from_millis(row.get(2)?),
            });
        }
        blocks.sort_by_cached_key(|block| block.pattern.to_string());
        Ok(blocks)
    }

    /// Writing the version first makes changes take turns. It is random, so that a restore cannot repeat one.
    async fn begin(&self) -> Result<Transaction, Error> {
        let mut transaction = self.0.storage.begin().await?;
        let renew = sql(
            "INSERT INTO amorphos_blocks_version VALUES (1, $1) ON CONFLICT (only_row) DO UPDATE SET version = $1",
        );
        transaction
            .execute(renew.bind(ids::hex(&ids::random::<8>())))
            .await?;
        Ok(transaction)
    }

    async fn commit(&self, transaction: Transaction) -> Result<(), Error> {
        // A caller that stops waiting must not leave a stored block out of force.
        let (blocks, parts) = (self.clone(), &self.0);
        let (done, outcome) = tokio::sync::oneshot::channel();
        parts.engine.tasks.spawn(async move {
            let commit = async {
                transaction.commit().await?;
                blocks.load().await
            };
            _ = done.send(commit.await);
            // If this is lost, the others find out when they next look.
            blocks.0.engine.replicas.tell_others(CHANGED_TOPIC, "");
        });
        outcome.await.map_err(|_| Error::stopped())?
    }

    /// Puts in force what is stored.
    async fn load(&self) -> Result<(), Error> {
        let parts = &self.0;
        let Some(store) = parts.storage.opened() else {
            return Ok(());
        };
        let mut in_force = parts.version.lock().await;
        let stored = version(store).await?;
        if stored != *in_force {
            let blocked: HostList = self
                .list()
                .await?
                .into_iter()
                .map(|block| block.pattern)
                .collect();
            let before = parts.engine.admission.replace_blocked(blocked.clone());
            parts.engine.peers.review_admission();
            parts
                .outbox
                .hurry(|peer| before.contains(peer) && !blocked.contains(peer));
            *in_force = stored;
        }
        Ok(())
    }

    /// Takes up the changes of other replicas, for as long as it runs.
    async fn follow_replicas(self) {
        let BlockParts {
            engine, storage, ..
        } = &*self.0;
        let mut notes = engine.replicas.subscribe(CHANGED_TOPIC);
        while storage.is_shared() && notes.note_or_timeout(storage.poll_interval()).await {
            if let Err(error) = self.load().await {
                tracing::debug!(%error, "cannot read the blocks");
            }
        }
    }
}

async fn version(store: &Store) -> Result<Option<String>, Error> {
    let row = store
        .fetch_optional(sql("SELECT version FROM amorphos_blocks_version"))
        .await?;
    Ok(row.map(|row| row.get(0)).transpose()?)
}
