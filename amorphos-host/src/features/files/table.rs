//! The table of this host's own files. A file exists from the commit of its row until its end. The
//! table is made by the first `put`, and never because another host asks.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use amorphos_core::{HostName, HostPattern};
use amorphos_store::{Query, Row, Schema, Store, Transaction, sql};
use tokio::sync::SetOnce;

use super::reference::Reference;
use crate::base::{Error, clock};
use crate::storage::Storage;

/// `ends_at` is in steady time, so that a wrong clock deletes nothing while the host runs.
const SCHEMA: Schema = Schema::new(
    "amorphos-files",
    &["CREATE TABLE amorphos_files (
            number BIGSERIAL PRIMARY KEY, id TEXT NOT NULL UNIQUE, sha256 TEXT NOT NULL,
            bytes BIGINT NOT NULL, media_type TEXT, name TEXT, readers TEXT NOT NULL,
            stored_at BIGINT NOT NULL, ends_at BIGINT NOT NULL);
        CREATE INDEX amorphos_files_by_end ON amorphos_files (ends_at)"],
);
const NEVER: i64 = i64::MAX;

/// One of this host's own files.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoredFile {
    /// Its place in the [list](super::Files::list).
    pub number: u64,
    /// What other hosts need to fetch it.
    pub reference: Reference,
    /// The other hosts that may read it.
    pub readers: Vec<HostPattern>,
    /// When it was put.
    pub stored: SystemTime,
    /// When it will be removed, if it is [kept](super::Put::keep) only for a time.
    pub expires: Option<SystemTime>,
}

pub(super) struct Table {
    pub(super) storage: Arc<Storage>,
    pub(super) us: HostName,
    /// Set once this replica knows that the table is there.
    pub(super) made: SetOnce<()>,
}

fn joined(readers: &[HostPattern]) -> String {
    Vec::from_iter(readers.iter().map(ToString::to_string)).join(" ")
}

impl Table {
    pub(super) async fn make(&self) -> Result<(), Error> {
        if !self.made.initialized() {
            self.storage.store().await?.migrate(&SCHEMA).await?;
            _ = self.made.set(());
        }
        Ok(())
    }

    /// The store, if it has the table.
    pub(super) async fn existing(&self) -> Result<Option<&Store>, Error> {
        let Some(store) = self.storage.opened() else {
            return Ok(None);
        };
        if !self.made.initialized() {
            let known = sql("SELECT 1 FROM amorphos_schemas WHERE name = $1").bind(SCHEMA.name());
            match store.fetch_optional(known).await? {
                Some(_) => self.make().await?,
                None => return Ok(None),
            }
        }
        Ok(Some(store))
    }

    /// A query with the time as `$1`.
    fn timed(&self, text: &'static str) -> Query {
        sql(text).bind(self.storage.now().steady)
    }

    async fn select(&self, query: Query) -> Result<Vec<StoredFile>, Error> {
        let Some(store) = self.existing().await? else {
            return Ok(Vec::new());
        };
        let rows = store.fetch_all(query).await?;
        rows.iter().map(|row| self.read(row)).collect()
    }

    /// Says whether a row was changed.
    async fn change(&self, query: Query) -> Result<bool, Error> {
        match self.existing().await? {
            Some(store) => Ok(store.execute(query).await? > 0),
            None => Ok(false),
        }
    }

    fn read(&self, row: &Row) -> Result<StoredFile, Error> {
        let (readers, ends_at) = (row.get::<String>(6)?, row.get::<i64>(8)?);
        let readers = readers.split_whitespace().map(str::parse);
        let left = || clock::from_millis(ends_at - self.storage.now().steady);
        Ok(StoredFile {
            number: row.get::<i64>(0)?.cast_unsigned(),
            reference: Reference {
                host: self.us.clone(),
                id: row.get(1)?,
                sha256: row.get(2)?,
                bytes: row.get::<i64>(3)?.cast_unsigned(),
                media_type: row.get(4)?,
                name: row.get(5)?,
            },
            readers: readers.collect::<Result<_, _>>()?,
            stored: UNIX_EPOCH + clock::from_millis(row.get(7)?),
            expires: (ends_at != NEVER).then(|| SystemTime::now() + left()),
        })
    }

    pub(super) async fn find(&self, id: &str) -> Result<Option<StoredFile>, Error> {
        let query = self.timed("SELECT * FROM amorphos_files WHERE ends_at > $1 AND id = $2");
        Ok(self.select(query.bind(id)).await?.pop())
    }

    pub(super) async fn list(&self, after: i64, most: i64) -> Result<Vec<StoredFile>, Error> {
        let query = self.timed(
            "SELECT * FROM amorphos_files WHERE ends_at > $1 AND number > $2 ORDER BY number LIMIT $3",
        );
        self.select(query.bind(after).bind(most)).await
    }

    /// Some of the files that have ended, but whose bytes may still be there.
    pub(super) async fn ended(&self) -> Result<Vec<StoredFile>, Error> {
        let query = "SELECT * FROM amorphos_files WHERE ends_at <= $1 ORDER BY ends_at LIMIT 100";
        self.select(self.timed(query)).await
    }

    pub(super) async fn allow(&self, id: &str, readers: &[HostPattern]) -> Result<bool, Error> {
        let update = "UPDATE amorphos_files SET readers = $3 WHERE ends_at > $1 AND id = $2";
        let update = self.timed(update).bind(id).bind(joined(readers));
        self.change(update).await
    }

    pub(super) async fn end(&self, id: &str) -> Result<bool, Error> {
        let update = "UPDATE amorphos_files SET ends_at = 0 WHERE ends_at > $1 AND id = $2";
        self.change(self.timed(update).bind(id)).await
    }

    pub(super) async fn delete(&self, id: &str) -> Result<bool, Error> {
        let delete = sql("DELETE FROM amorphos_files WHERE id = $1");
        self.change(delete.bind(id)).await
    }

    pub(super) async fn insert(
        &self,
        transaction: &mut Transaction,
        file: &Reference,
        readers: &[HostPattern],
        keep: Option<Duration>,
    ) -> Result<(), Error> {
        let now = self.storage.now().steady;
        let ends_at = keep.map_or(NEVER, |keep| now.saturating_add(clock::as_millis(keep)));
        let insert = sql("INSERT INTO amorphos_files \
            (id, sha256, bytes, media_type, name, readers, stored_at, ends_at) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8)")
        .bind(&file.id)
        .bind(&file.sha256)
        .bind(file.bytes.cast_signed())
        .bind(file.media_type.clone())
        .bind(file.name.clone())
        .bind(joined(readers))
        .bind(clock::millis())
        .bind(ends_at);
        transaction.lock(&file.id).await?;
        Ok(transaction.execute(insert).await.map(drop)?)
    }

    /// Whether the row for `id` was committed. If a transaction has inserted it, this waits for that to end.
    pub(super) async fn was_committed(&self, id: &str) -> Result<bool, Error> {
        let mut transaction = self.storage.begin().await?;
        transaction.lock(id).await?;
        let query = sql("SELECT 1 FROM amorphos_files WHERE id = $1").bind(id);
        let row = transaction.fetch_optional(query).await?;
        transaction.commit().await?;
        Ok(row.is_some())
    }
}
