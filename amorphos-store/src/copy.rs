//! Copying a SQLite store into PostgreSQL: every table in one transaction, or nothing.

use std::mem;

use futures_util::TryStreamExt;

use crate::query::{Long, Text};
use crate::row::Cell;
use crate::schema::{CREATE_MIGRATIONS, MIGRATIONS_LOCK};
use crate::sqlite::{Connection, Sqlite};
use crate::transaction::CHUNK_ROWS;
use crate::value::Kind;
use crate::{Error, Query, Transaction, Value, sql};

/// Rows are sent on once they add up to this, however few they are.
const BATCH_BYTES: usize = 4 << 20;

pub(crate) async fn copy(
    source: &Sqlite,
    tx: Transaction,
    target: &str,
) -> Result<Vec<(String, u64)>, Error> {
    let mut snapshot = source.own_reader().await?;
    let outcome = copy_snapshot(&mut snapshot, tx, target).await;
    snapshot.close().await;
    outcome
}

async fn copy_snapshot(
    source: &mut Connection,
    mut tx: Transaction,
    target: &str,
) -> Result<Vec<(String, u64)>, Error> {
    source.run(sql("BEGIN")).await?;
    let list = sql("SELECT name FROM sqlite_schema
                    WHERE type = 'table' AND name NOT GLOB 'sqlite_*' ORDER BY name");
    let rows = source.run(list).await?.rows;
    let tables = rows
        .iter()
        .map(|row| row.get(0))
        .collect::<Result<Vec<String>, _>>()?;

    tx.allow_long(Long::Statements).await?;
    tx.allow_long(Long::Pauses).await?;
    tx.lock(MIGRATIONS_LOCK).await?;
    let any_table =
        sql("SELECT tablename FROM pg_tables WHERE schemaname = current_schema() LIMIT 1");
    if let Some(row) = tx.fetch_optional(any_table).await? {
        return Err(Error::Other(format!(
            "{target} is not empty: it has a table `{}`; copy into a new database",
            row.get::<String>(0)?
        )));
    }
    if tables.iter().any(|table| table == "amorphos_schemas") {
        tx.execute(sql(CREATE_MIGRATIONS)).await?;
        let migrations = sql("SELECT statements FROM amorphos_schemas ORDER BY id");
        for row in source.run(migrations).await?.rows {
            tx.execute(Query::script(row.get::<String>(0)?)).await?;
        }
    }

    // No order of tables and rows suits every set of foreign keys, so they are checked at the end.
    let foreign_keys = sql("SELECT
            format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname),
            format('ALTER TABLE %s ADD CONSTRAINT %I %s',
                   conrelid::regclass, conname, pg_get_constraintdef(c.oid))
        FROM pg_constraint c JOIN pg_namespace n ON n.oid = connamespace
        WHERE contype = 'f' AND nspname = current_schema()");
    let foreign_keys = tx.fetch_all(foreign_keys).await?;
    for key in &foreign_keys {
        tx.execute(Query::script(key.get::<String>(0)?)).await?;
    }
    let mut copied = Vec::new();
    for name in tables {
        let table = Table::describe(&mut tx, &name).await?;
        let count = table.fill(source, &mut tx).await?;
        table.advance_sequence(source, &mut tx).await?;
        copied.push((name, count));
    }
    for key in &foreign_keys {
        tx.execute(Query::script(key.get::<String>(1)?)).await?;
    }
    tx.commit().await?;
    Ok(copied)
}

/// A table as PostgreSQL sees it. SQLite ignores case, so the quoted names serve for both.
struct Table<'a> {
    name: &'a str,
    quoted: String,
    columns: Vec<Column>,
}

struct Column {
    quoted: String,
    data_type: String,
    sequence: Option<String>,
}

impl<'a> Table<'a> {
    async fn describe(tx: &mut Transaction, name: &'a str) -> Result<Self, Error> {
        let describe = sql(
            "SELECT table_name::text, column_name::text, data_type::text,
                pg_get_serial_sequence(format('%I.%I', table_schema, table_name), column_name)
            FROM information_schema.columns
            WHERE table_schema = current_schema() AND lower(table_name) = lower($1)
                AND is_generated = 'NEVER'
            ORDER BY ordinal_position",
        );
        let rows = tx.fetch_all(describe.bind(name)).await?;
        let Some(first) = rows.first() else {
            return Err(Error::Other(format!(
                "cannot copy table `{name}`, which no migration creates; \
                 drop it, or make it part of a schema"
            )));
        };
        let quote = |name: String| format!("\"{}\"", name.replace('"', "\"\""));
        let mut columns = Vec::new();
        for row in &rows {
            columns.push(Column {
                quoted: quote(row.get(1)?),
                data_type: row.get(2)?,
                sequence: row.get(3)?,
            });
        }
        Ok(Self {
            name,
            quoted: quote(first.get(0)?),
            columns,
        })
    }

    async fn fill(&self, source: &mut Connection, tx: &mut Transaction) -> Result<u64, Error> {
        let table = &self.quoted;
        // Rows that a migration inserted are in the source too, unless they were deleted since.
        tx.execute(Query::script(format!("DELETE FROM {table}")))
            .await?;

        let names: Vec<_> = self
            .columns
            .iter()
            .map(|column| column.quoted.as_str())
            .collect();
        let (width, names) = (names.len(), names.join(", "));
        let mut rows = source.stream(format!("SELECT {names} FROM {table}"))?;
        let (mut batch, mut bytes, mut read) = (Vec::new(), 0, 0);
        while let Some(row) = rows.try_next().await? {
            read += 1;
            let values = row.0.into_iter().zip(&self.columns);
            let values = values.map(|(cell, column)| self.convert(cell, column));
            let values = values.collect::<Result<Vec<_>, _>>()?;
            bytes += values.iter().map(|value| value.0.size()).sum::<usize>();
            batch.push(values);
            if batch.len() == CHUNK_ROWS || bytes >= BATCH_BYTES {
                tx.insert_into(table, &names, width, mem::take(&mut batch))
                    .await?;
                bytes = 0;
            }
        }
        tx.insert_into(table, &names, width, batch).await?;

        let count = Query::new(Text::Native(format!("SELECT COUNT(*) FROM {table}")));
        let arrived = tx.fetch_one(count).await?.get::<i64>(0)?.unsigned_abs();
        if arrived != read {
            return Err(Error::Other(format!(
                "table `{}` has {read} rows but its copy has {arrived}, so the copy was undone",
                self.name
            )));
        }
        Ok(read)
    }

    /// Text goes across still escaped, since both databases hold it so.
    fn convert(&self, cell: Cell, column: &Column) -> Result<Value, Error> {
        Ok(Value(match (cell, column.data_type.as_str()) {
            (Cell::Integer(number), "bigint" | "integer") => Kind::Integer(Some(number)),
            (Cell::Null, "bigint" | "integer") => Kind::Integer(None),
            (Cell::Text(text), "text") => Kind::Text(Some(text)),
            (Cell::Null, "text") => Kind::Text(None),
            (Cell::Bytes(bytes), "bytea") => Kind::Bytes(Some(bytes)),
            (Cell::Null, "bytea") => Kind::Bytes(None),
            (_, data_type) => {
                return Err(Error::Other(format!(
                    "cannot copy column {} of table `{}`, declared {data_type}: \
                     columns must be BIGINT, TEXT or BYTEA, and hold only that type",
                    column.quoted, self.name
                )));
            }
        }))
    }

    /// Goes by the highest id ever given out, since the row that had it may be gone.
    async fn advance_sequence(
        &self,
        source: &mut Connection,
        tx: &mut Transaction,
    ) -> Result<(), Error> {
        for sequence in self
            .columns
            .iter()
            .filter_map(|column| column.sequence.as_ref())
        {
            let highest = sql("SELECT seq FROM sqlite_sequence WHERE name = $1 AND seq > 0");
            if let Some(row) = source.run(highest.bind(self.name)).await?.rows.first() {
                let advance = sql("SELECT setval($1::regclass, $2)").bind(sequence);
                tx.execute(advance.bind(row.get::<i64>(0)?)).await?;
            }
        }
        Ok(())
    }
}
