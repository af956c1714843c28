//! Keeps the [`History`] in memory, in `statement-keys.json` and in the database. Each change merges
//! all three, so whichever is lost or restored is mended from the others. The private half is in the
//! file, unless replicas must share it or there is no folder.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::ProtocolInfo;
use async_trait::async_trait;
use aws_lc_rs::signature::Ed25519KeyPair;
use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::{Mutex, oneshot};
use tokio::time::{Instant, sleep_until};

use super::history::{FULL, History};
use super::key_set::{KeySet, PublicKey};
use super::tables::Tables;
use crate::base::{Error, ErrorKind, clock};
use crate::identity::key_store::write_secret_file;
use crate::rpc::{Engine, KeyHolder};

/// An empty note that says to read the history again.
const CHANGED_TOPIC: &str = "amorphos-statement-keys";

pub(super) struct OwnKeys {
    engine: Arc<Engine>,
    tables: Arc<Tables>,
    file: Option<PathBuf>,
    current: RwLock<Current>,
    changing: Mutex<()>,
}

#[derive(Default)]
struct Current {
    history: History,
    published: KeySet,
    signer: Option<Arc<Signer>>,
}

pub(super) struct Signer {
    pub(super) kid: String,
    pub(super) pair: Ed25519KeyPair,
    /// By then every replica publishes the key, even one that missed the note.
    signs_from: Instant,
}

fn unavailable(message: String) -> Error {
    Error::new(ErrorKind::Unavailable, message)
}

impl OwnKeys {
    pub(super) fn new(engine: Arc<Engine>, tables: Arc<Tables>, folder: Option<&Path>) -> Self {
        Self {
            engine,
            tables,
            file: folder.map(|folder| folder.join("statement-keys.json")),
            current: RwLock::default(),
            changing: Mutex::default(),
        }
    }

    pub(super) async fn load(self: &Arc<Self>) -> Result<(), Error> {
        if self.read_file().await?.is_some() || self.tables.history().await?.is_some() {
            self.change(|_| {}).await?;
        }
        Ok(())
    }

    /// Takes up what other replicas have changed.
    async fn catch_up(self: &Arc<Self>) -> Result<(), Error> {
        if self.tables.storage.is_shared()
            && let Some(stored) = self.tables.history().await?
            && stored != self.current.read().history.to_json(true)
        {
            self.change(|_| {}).await?;
        }
        Ok(())
    }

    pub(super) async fn follow_replicas(self: Arc<Self>) {
        let mut notes = self.engine.replicas.subscribe(CHANGED_TOPIC);
        let poll = self.tables.storage.poll_interval();
        while notes.note_or_timeout(poll).await {
            if let Err(error) = self.catch_up().await {
                tracing::debug!(%error, "cannot check for new keys for statements");
            }
        }
    }

    /// The key to sign with, which is made now if there is none.
    pub(super) async fn signer(self: &Arc<Self>) -> Result<Arc<Signer>, Error> {
        if !self.tables.are_possible {
            let message = "the keys for statements must outlast a restart: set `Config::data_dir`";
            return Err(unavailable(message.into()));
        }
        loop {
            self.catch_up().await?;
            let signer = self.current.read().signer.clone();
            match signer {
                Some(signer) if signer.signs_from <= Instant::now() => return Ok(signer),
                Some(signer) => sleep_until(signer.signs_from).await,
                None => {
                    let make = |history: &mut History| history.ensure_signer(clock::seconds());
                    self.change(make).await?;
                    if self.engine.is_published_by_copy {
                        tracing::warn!(
                            "made a key for statements; if this host's name serves a copy of the host information, publish it again"
                        );
                    }
                }
            }
        }
    }

    pub(super) fn signing_kid(&self) -> Option<String> {
        Some(self.current.read().signer.as_ref()?.kid.clone())
    }

    pub(super) async fn find(self: &Arc<Self>, kid: &str) -> Result<Option<PublicKey>, Error> {
        let find = || self.current.read().published.find(kid);
        if find().is_none() {
            self.catch_up().await?;
        }
        Ok(find())
    }

    /// In a task of its own, so that a caller who gives up leaves nothing half done.
    async fn change(
        self: &Arc<Self>,
        change: impl Fn(&mut History) + Send + Sync + 'static,
    ) -> Result<(), Error> {
        let (keys, (report, outcome)) = (self.clone(), oneshot::channel());
        let task = async move { _ = report.send(keys.merge_and_store(&change).await) };
        self.engine.tasks.spawn(task);
        outcome.await.unwrap_or_else(|_| Err(Error::stopped()))
    }

    async fn merge_and_store(&self, change: &(dyn Fn(&mut History) + Sync)) -> Result<(), Error> {
        let _one_at_a_time = self.changing.lock().await;
        let is_private_in_file = self.file.is_some() && !self.tables.storage.is_shared();
        loop {
            let (in_file, stored) = (self.read_file().await?, self.tables.history().await?);
            let mut history = self.current.read().history.clone();
            history.merge(in_file.clone().unwrap_or_default());
            if let Some(stored) = &stored {
                history.merge(History::parse(stored).map_err(|problem| {
                    unavailable(format!(
                        "cannot use the keys for statements in the database: {problem}"
                    ))
                })?);
            }
            change(&mut history);

            // The place that has the private half is written first, and decides.
            if is_private_in_file {
                self.write_file(in_file.as_ref(), history.to_json(true))
                    .await?;
                self.take_up(history.clone());
            }
            let (old, new) = (
                stored.unwrap_or_default(),
                history.to_json(!is_private_in_file),
            );
            if old != new {
                if !self.tables.replace_history(&old, &new).await? {
                    continue;
                }
                self.engine
                    .replicas
                    .tell_others(CHANGED_TOPIC, Bytes::new());
            }
            if !is_private_in_file {
                let public = history.to_json(false);
                self.take_up(history);
                if let Err(error) = self.write_file(in_file.as_ref(), public).await {
                    tracing::warn!(%error, "cannot keep a second copy of the keys for statements");
                }
            }
            return Ok(());
        }
    }

    fn take_up(&self, history: History) {
        let storage = &self.tables.storage;
        let notice = match storage.is_shared() {
            true => 2 * storage.poll_interval(),
            false => Duration::ZERO,
        };
        let signer = history.signer().and_then(|key| {
            // `made_at` is rounded down to a second.
            let age = clock::from_millis(clock::millis() - key.made_at.saturating_mul(1000) - 1000);
            Some(Arc::new(Signer {
                kid: key.kid.clone(),
                pair: key.pair()?,
                signs_from: Instant::now() + notice.saturating_sub(age),
            }))
        });
        *self.current.write() = Current {
            published: history.published(),
            history,
            signer,
        };
    }

    async fn read_file(&self) -> Result<Option<History>, Error> {
        let Some(path) = &self.file else {
            return Ok(None);
        };
        let shown = path.display();
        match tokio::fs::read_to_string(path).await {
            Ok(json) => History::parse(&json).map(Some).map_err(|problem| {
                unavailable(format!("cannot use the keys in {shown}: {problem}; restore the file, or remove it to go on from the public keys in the database"))
            }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(unavailable(format!("cannot read {shown}: {error}; check its owner and permissions"))),
        }
    }

    async fn write_file(&self, old: Option<&History>, json: String) -> Result<(), Error> {
        match &self.file {
            Some(path) if old.is_none_or(|old| old.to_json(true) != json) => {
                write_secret_file(path, json, true)
                    .await
                    .map_err(unavailable)
            }
            _ => Ok(()),
        }
    }
}

#[async_trait]
impl KeyHolder for OwnKeys {
    fn published(&self) -> Option<ProtocolInfo> {
        let current = self.current.read();
        (!current.history.is_empty()).then(|| current.published.to_entry())
    }

    async fn rotate(self: Arc<Self>, leaked: bool) -> Result<(), Error> {
        self.catch_up().await?;
        if self.current.read().history.is_empty() {
            return Ok(());
        }
        // The next key is usually made when it is needed, so that idle ones do not fill the list.
        // But a copy is published again after a rotation, and should have that key already.
        let makes_next = self.engine.is_published_by_copy;
        let rotate = move |history: &mut History| {
            if !history.close_open_keys(clock::seconds(), leaked) {
                tracing::warn!("the key for statements stays in use, since {FULL} are listed");
            }
            if makes_next {
                history.ensure_signer(clock::seconds());
            }
        };
        self.change(rotate).await
    }
}
