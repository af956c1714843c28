//! Versioned migrations. Those that are missing apply together or not at all, once.

use crate::query::Long;
use crate::{Error, Query, Row, Transaction, sql};

/// The SQL of each migration is kept so that a copy can rebuild tables of crates it has never seen.
pub(crate) const CREATE_MIGRATIONS: &str = "CREATE TABLE IF NOT EXISTS amorphos_schemas (
    id BIGSERIAL PRIMARY KEY,
    name TEXT NOT NULL,
    version BIGINT NOT NULL,
    statements TEXT NOT NULL,
    UNIQUE (name, version)
)";

/// One lock for all schemas, since they race to create `amorphos_schemas` too.
pub(crate) const MIGRATIONS_LOCK: &str = "amorphos_schemas";

/// A crate's tables, as the migrations that build them.
///
/// The schema's version is the number of migrations applied. Once released, a migration is never
/// edited or removed: append another.
#[derive(Clone, Copy, Debug)]
pub struct Schema {
    name: &'static str,
    migrations: &'static [&'static str],
}

impl Schema {
    /// Declares a schema. A migration may hold several statements, separated by semicolons.
    pub const fn new(name: &'static str, migrations: &'static [&'static str]) -> Self {
        Self { name, migrations }
    }

    /// The name under which the database records this schema's version.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    pub(crate) fn count_applied(&self) -> Query {
        sql("SELECT COUNT(*) FROM amorphos_schemas WHERE name = $1").bind(self.name)
    }

    /// Reads that count, and refuses a version that this program does not know.
    pub(crate) fn version(&self, applied: &Row, place: &str) -> Result<u64, Error> {
        let found = applied.get::<i64>(0)?.unsigned_abs();
        let known = self.migrations.len() as u64;
        if found > known {
            return Err(Error::Newer {
                place: place.to_owned(),
                schema: self.name,
                found,
                known,
            });
        }
        Ok(found)
    }

    pub(crate) async fn apply(&self, mut tx: Transaction, place: &str) -> Result<(), Error> {
        tx.allow_long(Long::Statements).await?;
        tx.lock(MIGRATIONS_LOCK).await?;
        // `IF NOT EXISTS` needs the right to create, even when there is nothing to create.
        let missing =
            sql("SELECT to_regclass(quote_ident(current_schema()) || '.amorphos_schemas') IS NULL");
        if tx.is_sqlite() || tx.fetch_one(missing).await?.get(0)? {
            tx.execute(sql(CREATE_MIGRATIONS)).await?;
        }
        let found = self.version(&tx.fetch_one(self.count_applied()).await?, place)?;
        for (version, &statements) in (1_i64..).zip(self.migrations).skip(found as usize) {
            let outcome = tx.execute(Query::script(statements)).await;
            outcome.map_err(|error| match error {
                Error::Other(_) | Error::Constraint { .. } => Error::Other(format!(
                    "migration {version} of schema `{}` failed and was undone: {error}",
                    self.name
                )),
                error => error,
            })?;
            let record =
                sql("INSERT INTO amorphos_schemas (name, version, statements) VALUES ($1, $2, $3)");
            tx.execute(record.bind(self.name).bind(version).bind(statements))
                .await?;
        }
        tx.commit().await
    }
}
