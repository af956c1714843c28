//! The host's database: when it is opened, whose it is, and its clock. Nothing here reads a message.
//!
//! `schema/` has the tables that every database starts with. A new feature brings a schema of its
//! own, and migrates it at first use.

mod database;
mod keys;
mod moving;
mod owner;
mod pruning;
mod settings;
mod timeline;

use std::sync::Arc;

use amorphos_store::Store;
use async_trait::async_trait;
pub(crate) use database::{Storage, commit};
pub(crate) use keys::StoredKeys;
pub use moving::move_to_postgres;
pub(crate) use timeline::StoredTime;
#[cfg(test)]
pub(crate) use timeline::Timeline;

use crate::base::{Error, clock};
use crate::rpc::{Host, Lifecycle, Setup};

const PRUNE_ASSERTIONS: &str = "DELETE FROM amorphos_assertions WHERE id = ANY(ARRAY(\
    SELECT id FROM amorphos_assertions WHERE keep_until < $1 LIMIT 1000))";

pub(crate) fn install(setup: &mut Setup<'_>, storage: Arc<Storage>) {
    setup.spawn_at_start(storage.clone().keep_time());
    setup.spawn_at_start(
        storage
            .clone()
            .prune(PRUNE_ASSERTIONS, |_| clock::seconds()),
    );
    setup.parts.insert(storage);
}

impl Setup<'_> {
    pub(crate) fn storage(&self) -> Arc<Storage> {
        Arc::clone(self.part())
    }
}

impl Host {
    pub(crate) fn storage(&self) -> &Arc<Storage> {
        self.part()
    }

    /// The host's database, which is created now if this is the first need of it.
    pub async fn store(&self) -> Result<Store, Error> {
        self.storage().store().await.cloned()
    }
}

#[async_trait]
impl Lifecycle for Storage {
    async fn check_ready(&self) -> Result<(), Error> {
        match self.opened() {
            Some(store) => Ok(store.check_ready().await?),
            None => Ok(()),
        }
    }

    async fn close(&self) {
        self.save_and_close().await;
    }
}
