//! Hosts that the operator has shut out while the host runs. Blocks are stored, and hold at every
//! replica.
//!
//! A blocked host is treated as one on the deny list, except that sends to it are stored and wait.
//!
//! Each change stores a version, which reads `ID,ID-BEFORE,SIGN,PATTERN,PATTERN…`. A replica that has
//! the version before in force adds (`+`) or removes (`-`) just those patterns. Only one that has
//! missed a change reads the whole list.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use amorphos_core::{HostList, HostName, HostPattern};
use amorphos_store::{Transaction, Value, sql};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::base::{Error, ErrorKind, StartError, clock, ids, opaque_debug};
use crate::features::outbox::Outbox;
use crate::rpc::{Engine, Host, Setup};
use crate::storage::Storage;

const CHANGED_TOPIC: &str = "amorphos-blocks";
const REASON_BYTES: usize = 4096;
const LOOK_FOR_SENDS_EVERY: Duration = Duration::from_secs(5);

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
    /// The id of the version that is in force, or empty. Held while another is written or read.
    version: Arc<Mutex<String>>,
}

/// The lock on [`BlockParts::version`].
type InForce = OwnedMutexGuard<String>;

pub(super) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let blocks = Blocks(Arc::new(BlockParts {
        engine: setup.engine.clone(),
        storage: setup.storage(),
        outbox: setup.part::<Outbox>().clone(),
        version: Arc::default(),
    }));
    let unread = |error| StartError::Config(format!("cannot read the blocks: {error}"));
    blocks.load(blocks.lock().await).await.map_err(unread)?;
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
        let patterns: Vec<String> = reasons.keys().cloned().collect();
        let (in_force, mut transaction) = self.begin('+', &patterns).await?;
        let take_out = sql(
            "DELETE FROM amorphos_blocks WHERE pattern = ANY($1) RETURNING pattern, reason, blocked_at",
        );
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
        self.commit(in_force, transaction).await?;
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
        let (in_force, mut transaction) = self.begin('-', &patterns).await?;
        let delete = sql("DELETE FROM amorphos_blocks WHERE pattern = ANY($1)");
        let count = transaction.execute(delete.bind(patterns)).await?;
        self.commit(in_force, transaction).await?;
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

    /// Whether a block covers `host`.
    pub fn covers(&self, host: &HostName) -> bool {
        self.0.engine.admission.is_blocked(host)
    }

    /// How often this replica has turned away each blocked host, since it started or the block did.
    /// The names are as the callers claimed them, and only the first 1,000 are counted.
    pub fn refusals(&self) -> BTreeMap<HostName, u64> {
        self.0.engine.admission.refusals.lock().clone()
    }

    async fn lock(&self) -> InForce {
        self.0.version.clone().lock_owned().await
    }

    /// Writing the version first makes replicas take turns. Its id is random, so that a restore
    /// cannot repeat one.
    async fn begin(
        &self,
        sign: char,
        patterns: &[String],
    ) -> Result<(InForce, Transaction), Error> {
        let (in_force, mut transaction) = (self.lock().await, self.0.storage.begin().await?);
        let renew = sql(
            "INSERT INTO amorphos_blocks_version VALUES (1, $1 || $2) ON CONFLICT (only_row) \
            DO UPDATE SET version = $1 || substr(amorphos_blocks_version.version, 1, 16) || $2",
        );
        let id = ids::hex(&ids::random::<8>()) + ",";
        let change = format!(",{sign},{}", patterns.join(","));
        transaction.execute(renew.bind(id).bind(change)).await?;
        Ok((in_force, transaction))
    }

    async fn commit(&self, in_force: InForce, transaction: Transaction) -> Result<(), Error> {
        // A caller that stops waiting must not leave a stored block out of force.
        let (blocks, parts) = (self.clone(), &self.0);
        let (done, outcome) = tokio::sync::oneshot::channel();
        parts.engine.tasks.spawn(async move {
            let commit = async {
                transaction.commit().await?;
                blocks.load(in_force).await
            };
            _ = done.send(commit.await);
            // If this is lost, the others find out when they next look.
            blocks.0.engine.replicas.tell_others(CHANGED_TOPIC, "");
        });
        outcome.await.map_err(|_| Error::stopped())?
    }

    /// Puts in force what is stored.
    async fn load(&self, mut in_force: InForce) -> Result<(), Error> {
        let (parts, admission) = (&self.0, &self.0.engine.admission);
        let Some(store) = parts.storage.opened() else {
            return Ok(());
        };
        let newer =
            sql("SELECT version FROM amorphos_blocks_version WHERE substr(version, 1, 16) <> $1");
        let Some(row) = store.fetch_optional(newer.bind(&*in_force)).await? else {
            return Ok(());
        };
        let version: String = row.get(0)?;
        let fields: Vec<_> = version.split_terminator(',').collect();
        let maybe_ended = match &fields[..] {
            [_, before, sign, patterns @ ..] if *before == *in_force => {
                let patterns = patterns.iter().map(|pattern| pattern.parse());
                let patterns: Vec<HostPattern> = patterns.collect::<Result<_, _>>()?;
                admission.change_blocked(|blocked| match *sign {
                    "+" => patterns.iter().for_each(|new| blocked.insert(new.clone())),
                    _ => patterns.iter().for_each(|old| blocked.remove(old)),
                });
                HostList::from_iter(patterns)
            }
            _ => {
                let stored = self.list().await?.into_iter().map(|block| block.pattern);
                let stored = HostList::from_iter(stored);
                admission.change_blocked(|blocked| std::mem::replace(blocked, stored))
            }
        };
        parts.engine.peers.review_admission();
        (parts.outbox).hurry(|peer| maybe_ended.contains(peer) && admission.admits(peer));
        if in_force.is_empty() {
            // Begun here, so that a host that has never blocked anything pays nothing for it.
            parts.engine.tasks.spawn(self.clone().warn_of_sends());
        }
        *in_force = version.chars().take(16).collect();
        Ok(())
    }

    /// Takes up the changes of other replicas, for as long as it runs.
    async fn follow_replicas(self) {
        let BlockParts {
            engine, storage, ..
        } = &*self.0;
        let mut notes = engine.replicas.subscribe(CHANGED_TOPIC);
        while storage.is_shared() && notes.note_or_timeout(storage.poll_interval()).await {
            if let Err(error) = self.load(self.lock().await).await {
                tracing::debug!(%error, "cannot read the blocks");
            }
        }
    }

    /// Warns once of each blocked host that sends wait for, since they will expire.
    async fn warn_of_sends(self) {
        let mut warned = HashSet::new();
        while let Some(store) = self.0.storage.opened() {
            tokio::time::sleep(LOOK_FOR_SENDS_EVERY).await;
            let before = std::mem::take(&mut warned);
            // The outbox has tried to reach these, and been stopped by the block.
            let mut peers = self.0.engine.peers.all();
            peers.retain(|peer| self.covers(&peer.name) && peer.last_error().is_some());
            for peer in peers.iter().map(|peer| &peer.name) {
                let waiting = sql(
                    "SELECT 1 FROM amorphos_outbox WHERE host = $1 AND state <> 'dead' ORDER BY expires_at LIMIT 1",
                );
                if let Ok(Some(_)) = store.fetch_optional(waiting.bind(peer.as_str())).await
                    && warned.insert(peer.clone())
                    && !before.contains(peer)
                {
                    tracing::warn!(%peer, "sends wait for a blocked host, and will become dead letters; unblock it, or drop them");
                }
            }
        }
    }
}
