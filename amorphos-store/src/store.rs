//! The handle to a database. Each method hides which database it is, or says that it needs one.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::completion::to_completion;
#[cfg(feature = "postgres")]
use crate::postgres::Postgres;
use crate::sqlite::{self, Sqlite};
use crate::transaction::Open;
use crate::{Error, Query, Row, Schema, Transaction, copy, row, sql};

/// A SQLite or PostgreSQL database. Clones are cheap and share their connections.
#[derive(Clone)]
pub struct Store(Database);

#[derive(Clone)]
enum Database {
    Sqlite(Arc<Sqlite>),
    #[cfg(feature = "postgres")]
    Postgres(Arc<Postgres>),
}

impl Store {
    /// Opens `amorphos.db` in `dir`, creating both if need be, for the owner's eyes only.
    ///
    /// The folder is locked until the store is closed or dropped; meanwhile opening it again gives
    /// [`Error::InUse`]. A folder whose data has [moved](Self::mark_moved_to) is refused, and so is
    /// a file that was put beside another's log.
    pub async fn sqlite(dir: impl AsRef<Path>) -> Result<Self, Error> {
        sqlite::refuse_if_moved(dir.as_ref())?;
        Self::sqlite_even_if_moved(dir).await
    }

    /// Like [`sqlite`](Self::sqlite), for copying or backing up data that may be out of date.
    pub async fn sqlite_even_if_moved(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let sqlite = Sqlite::open(dir.as_ref()).await?;
        Ok(Self(Database::Sqlite(Arc::new(sqlite))))
    }

    /// Makes a copy of `backup` the database in `dir`, which nobody may have open.
    ///
    /// The whole backup is checked before anything changes. The database that it replaces, if there
    /// is one, is kept with its log in a new folder within `dir`, which is returned.
    pub async fn restore_sqlite(
        dir: impl AsRef<Path>,
        backup: impl AsRef<Path>,
    ) -> Result<Option<PathBuf>, Error> {
        to_completion(sqlite::restore(dir.as_ref().into(), backup.as_ref().into())).await
    }

    /// Whether `dir` already holds a SQLite store. It creates nothing and takes no lock.
    pub fn sqlite_exists(dir: &Path) -> bool {
        dir.join(sqlite::FILE_NAME).exists()
    }

    /// Connects to PostgreSQL, given `postgres://user:password@host:port/database`.
    ///
    /// The server must be up now. Later outages give [`Error::Unreachable`] while they last.
    /// Without the cargo feature `postgres` this always fails.
    pub async fn postgres(url: &str) -> Result<Self, Error> {
        Self::postgres_with_connections(url, 16).await
    }

    /// Like [`postgres`](Self::postgres), with at most `connections` in place of 16.
    ///
    /// Of two or more, one is kept for asking the server how it is.
    pub async fn postgres_with_connections(url: &str, connections: u32) -> Result<Self, Error> {
        #[cfg(feature = "postgres")]
        {
            let postgres = Postgres::connect(url, connections).await?;
            Ok(Self(Database::Postgres(Arc::new(postgres))))
        }
        #[cfg(not(feature = "postgres"))]
        {
            let _ = (url, connections);
            Err(Error::Other(
                "this build cannot use PostgreSQL; turn on the cargo feature `postgres`".into(),
            ))
        }
    }

    /// Gives what [`postgres_with_connections`](Self::postgres_with_connections) would refuse
    /// before it dials.
    #[cfg(feature = "postgres")]
    pub fn check_postgres(url: &str, connections: u32) -> Result<(), Error> {
        Postgres::check(url, connections)
    }

    /// A SQLite store for tests, unsynced, in a folder that is deleted with it.
    ///
    /// Its statements block the calling thread. Tokio's paused clock therefore stands still while
    /// they run, and a seeded simulation takes the same course every time.
    pub async fn temporary() -> Result<Self, Error> {
        Ok(Self(Database::Sqlite(Arc::new(Sqlite::temporary().await?))))
    }

    /// Whether other processes may be using this database too, which is so on PostgreSQL.
    pub fn is_shared(&self) -> bool {
        self.as_sqlite().is_none()
    }

    /// Applies the migrations of `schema` that the database lacks, all or none.
    ///
    /// Safe to call from several replicas at once. Gives [`Error::Newer`] if the database is ahead.
    pub async fn migrate(&self, schema: &Schema) -> Result<(), Error> {
        schema.apply(self.begin().await?, self.place()).await
    }

    /// Whether the database has tables of `schema`. Asking writes nothing, and gives
    /// [`Error::Newer`] if the database is ahead.
    pub async fn has(&self, schema: &Schema) -> Result<bool, Error> {
        let any = match self.is_shared() {
            true => sql("SELECT 1 WHERE to_regclass('amorphos_schemas') IS NOT NULL"),
            false => sql("SELECT 1 FROM sqlite_schema WHERE name = 'amorphos_schemas'"),
        };
        if self.fetch_optional(any).await?.is_none() {
            return Ok(false);
        }
        let applied = self.fetch_one(schema.count_applied()).await?;
        Ok(schema.version(&applied, self.place())? > 0)
    }

    /// Reads committed data, without waiting for writers. The statement must not write.
    pub async fn fetch_all(&self, query: Query) -> Result<Vec<Row>, Error> {
        crate::held_reads::until_released().await;
        match &self.0 {
            Database::Sqlite(sqlite) => sqlite.read(query).await,
            #[cfg(feature = "postgres")]
            Database::Postgres(postgres) => Ok(postgres.read(query).await?.rows),
        }
    }

    /// Like [`fetch_all`](Self::fetch_all), but gives only the first row.
    pub async fn fetch_optional(&self, query: Query) -> Result<Option<Row>, Error> {
        Ok(self.fetch_all(query).await?.into_iter().next())
    }

    /// Like [`fetch_optional`](Self::fetch_optional), but fails if there is no row.
    pub async fn fetch_one(&self, query: Query) -> Result<Row, Error> {
        row::required(self.fetch_optional(query).await?)
    }

    /// Runs and commits one statement, and returns how many rows it inserted, updated or deleted.
    pub async fn execute(&self, query: Query) -> Result<u64, Error> {
        match &self.0 {
            Database::Sqlite(_) => {
                let mut tx = self.begin().await?;
                let changed = tx.execute(query).await?;
                tx.commit().await?;
                Ok(changed)
            }
            #[cfg(feature = "postgres")]
            Database::Postgres(postgres) => Ok(postgres.write(query).await?.changed),
        }
    }

    /// Begins a transaction. On SQLite this waits for the transactions begun before it.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        Ok(Transaction::new(match &self.0 {
            Database::Sqlite(sqlite) => Open::Sqlite(sqlite.begin().await?),
            #[cfg(feature = "postgres")]
            Database::Postgres(postgres) => Open::Postgres(Box::new(postgres.begin().await?)),
        }))
    }

    /// Checks that the database answers.
    pub async fn ping(&self) -> Result<(), Error> {
        self.fetch_all(sql("SELECT 1")).await.map(drop)
    }

    /// Checks that the database can take new work, and gives the cause if it cannot.
    ///
    /// SQLite must answer and [have room](Self::check_room). PostgreSQL must answer, allow writes,
    /// and have the synchronous standby that its commits wait for, if they do.
    pub async fn check_ready(&self) -> Result<(), Error> {
        match &self.0 {
            Database::Sqlite(_) => self.check_room(0).and(self.ping().await),
            #[cfg(feature = "postgres")]
            Database::Postgres(postgres) => postgres.ready().await,
        }
    }

    /// Gives [`Error::Full`] unless the disk can take `bytes` of new work and still have room to
    /// delete rows and store small results. Ask before adding to a backlog, so that it can drain.
    ///
    /// It runs no statement, and may be called within a transaction. PostgreSQL does not tell its
    /// free space, so there it always succeeds.
    pub fn check_room(&self, bytes: usize) -> Result<(), Error> {
        self.as_sqlite()
            .map_or(Ok(()), |sqlite| sqlite.check_room(bytes as u64))
    }

    /// Writes a snapshot of a SQLite store to a new file, while writes go on.
    ///
    /// The file appears complete or not at all, and an existing one is never replaced. See
    /// [`restore_sqlite`](Self::restore_sqlite).
    pub async fn backup(&self, file: impl AsRef<Path>) -> Result<(), Error> {
        match self.as_sqlite() {
            Some(sqlite) => sqlite.backup(file.as_ref()).await,
            None => Err(Error::Other(format!(
                "cannot back up {} to a file from here; use pg_dump",
                self.place()
            ))),
        }
    }

    /// Copies a snapshot of this SQLite store into a PostgreSQL database that has no tables.
    ///
    /// Every schema is copied, known to this program or not, in one transaction. Returns each
    /// table's name and number of rows. Writes made after the copy starts are left behind.
    pub async fn copy_to(&self, target: &Store) -> Result<Vec<(String, u64)>, Error> {
        match self.as_sqlite() {
            Some(source) if target.is_shared() => {
                copy::copy(source, target.begin().await?, target.place()).await
            }
            _ => Err(Error::Other(format!(
                "cannot copy {} to {}: a copy goes from SQLite to PostgreSQL",
                self.place(),
                target.place()
            ))),
        }
    }

    /// Records that this SQLite store's data now lives in `target`.
    ///
    /// [`sqlite`](Self::sqlite) then refuses the folder until its file `moved-to-postgres` is deleted.
    pub fn mark_moved_to(&self, target: &Store) -> Result<(), Error> {
        match self.as_sqlite() {
            Some(sqlite) => sqlite.mark_moved_to(target.place()),
            None => Err(Error::Other(format!(
                "{} has no folder to mark",
                self.place()
            ))),
        }
    }

    /// Lets open transactions finish, closes the connections and unlocks the folder.
    ///
    /// From then on every clone gives [`Error::Closed`].
    pub async fn close(&self) {
        match &self.0 {
            Database::Sqlite(sqlite) => sqlite.close().await,
            #[cfg(feature = "postgres")]
            Database::Postgres(postgres) => postgres.close().await,
        }
    }

    fn place(&self) -> &str {
        match &self.0 {
            Database::Sqlite(sqlite) => sqlite.place(),
            #[cfg(feature = "postgres")]
            Database::Postgres(postgres) => postgres.place(),
        }
    }

    fn as_sqlite(&self) -> Option<&Sqlite> {
        match &self.0 {
            Database::Sqlite(sqlite) => Some(sqlite),
            #[cfg(feature = "postgres")]
            Database::Postgres(_) => None,
        }
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.place()).finish()
    }
}
