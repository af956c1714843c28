//! The two tables: this host's history of keys, and the keys that it has seen of other hosts. They
//! are a schema of their own, made at first use, so a release that knows nothing of them is not hindered.

use std::sync::Arc;

use amorphos_core::HostName;
use amorphos_store::{Schema, Store, sql};
use tokio::sync::OnceCell;

use crate::base::{Error, clock};
use crate::storage::Storage;

const SCHEMA: Schema = Schema::new(
    "amorphos-statements",
    &[
        "CREATE TABLE amorphos_statement_keys (id BIGINT PRIMARY KEY, history TEXT NOT NULL);
        CREATE TABLE amorphos_statement_issuers (
            host TEXT PRIMARY KEY, jwks TEXT NOT NULL, fetched_at BIGINT NOT NULL);
        CREATE INDEX amorphos_statement_issuers_by_age ON amorphos_statement_issuers (fetched_at)",
    ],
);
const MOST_ISSUERS: i64 = 10_000;

pub(super) struct Tables {
    pub(super) storage: Arc<Storage>,
    /// False for a host that has nowhere to put a database.
    pub(super) are_possible: bool,
    migrated: OnceCell<()>,
}

impl Tables {
    pub(super) fn new(storage: Arc<Storage>, has_data_dir: bool) -> Self {
        Self {
            are_possible: has_data_dir || storage.exists(),
            storage,
            migrated: OnceCell::new(),
        }
    }

    async fn store(&self) -> Result<&Store, Error> {
        let store = self.storage.store().await?;
        let migrate = || store.migrate(&SCHEMA);
        self.migrated.get_or_try_init(migrate).await?;
        Ok(store)
    }

    /// The stored history, if there is one. Asking makes neither a database nor a table.
    pub(super) async fn history(&self) -> Result<Option<String>, Error> {
        if !self.migrated.initialized() {
            let made = sql("SELECT 1 FROM amorphos_schemas WHERE name = $1").bind(SCHEMA.name());
            let Some(store) = self.storage.opened() else {
                return Ok(None);
            };
            if store.fetch_optional(made).await?.is_none() {
                return Ok(None);
            }
        }
        let query = sql("SELECT history FROM amorphos_statement_keys");
        let row = self.store().await?.fetch_optional(query).await?;
        Ok(row.map(|row| row.get(0)).transpose()?)
    }

    /// Gives `false` if the history is no longer `old`, because another replica came first.
    pub(super) async fn replace_history(&self, old: &str, new: &str) -> Result<bool, Error> {
        let replace = sql(
            "INSERT INTO amorphos_statement_keys VALUES (1, $1) ON CONFLICT (id) \
            DO UPDATE SET history = $1 WHERE amorphos_statement_keys.history = $2",
        );
        let store = self.store().await?;
        Ok(store.execute(replace.bind(new).bind(old)).await? > 0)
    }

    pub(super) async fn jwks_of(&self, host: &HostName) -> Result<Option<String>, Error> {
        let query = sql("SELECT jwks FROM amorphos_statement_issuers WHERE host = $1");
        let store = self.store().await?;
        let row = store.fetch_optional(query.bind(host.as_str())).await?;
        Ok(row.map(|row| row.get(0)).transpose()?)
    }

    /// Keeps keys that were fetched `age` milliseconds ago, unless another replica has stored later
    /// ones. A stored time that is still to come is from a wrong clock, and does not count.
    pub(super) async fn keep_jwks(
        &self,
        host: &HostName,
        jwks: &str,
        age: i64,
    ) -> Result<(), Error> {
        let keep = sql(
            "INSERT INTO amorphos_statement_issuers AS kept VALUES ($1, $2, $3) ON CONFLICT (host) \
            DO UPDATE SET jwks = $2, fetched_at = $3 WHERE kept.fetched_at <= $3 OR kept.fetched_at > $4",
        );
        let (store, now) = (self.store().await?, clock::millis());
        let keep = keep
            .bind(host.as_str())
            .bind(jwks)
            .bind(now - age)
            .bind(now);
        Ok(store.execute(keep).await.map(drop)?)
    }

    /// Forgets the hosts that were fetched longest ago, if there are too many.
    pub(super) async fn prune_issuers(&self) -> Result<(), Error> {
        let prune = sql(
            "DELETE FROM amorphos_statement_issuers WHERE host = ANY(ARRAY(SELECT host \
            FROM amorphos_statement_issuers ORDER BY fetched_at DESC LIMIT 1000 OFFSET $1))",
        );
        let store = self.store().await?;
        Ok(store.execute(prune.bind(MOST_ISSUERS)).await.map(drop)?)
    }
}
