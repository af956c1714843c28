//! Runs this crate's queries on one connection, and keeps the latest of them prepared. A parameter
//! has the type of its value, so no statement depends on what the server would infer.

use std::borrow::Cow;
use std::fmt;
use std::num::NonZeroUsize;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use lru::LruCache;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Statement};

use super::errors::Fault;
use crate::query::Text;
use crate::row::{Cell, Output};
use crate::value::Kind;
use crate::{Query, Row, Value};

const MOST_PREPARED: NonZeroUsize = NonZeroUsize::new(100).unwrap();

/// A statement's text, and the types of its parameters.
type Key = (Cow<'static, str>, Vec<Type>);
type Converted<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub(super) struct Statements {
    client: Client,
    prepared: LruCache<Key, Statement>,
}

impl Statements {
    pub(super) fn new(client: Client) -> Self {
        let prepared = LruCache::new(MOST_PREPARED);
        Self { client, prepared }
    }

    pub(super) async fn run(&mut self, query: Query) -> Result<Output, Fault> {
        let text = match query.text {
            Text::Static(text) => Cow::Borrowed(text),
            Text::Native(text) => Cow::Owned(text),
            Text::Script(text) => {
                self.client.batch_execute(&text).await?;
                return Ok(Output::default());
            }
        };
        let (parameters, types): (Vec<_>, _) = query.values.iter().map(parameter).unzip();
        let key = (text, types);
        let stale = match self.run_prepared(&key, &parameters).await {
            Err(fault) if is_stale(&fault) => fault,
            outcome => return outcome,
        };
        self.prepared.pop(&key);
        match self.run_prepared(&key, &parameters).await {
            // The first failure has aborted a transaction, and is the one that says why.
            Err(fault) if fault.is(SqlState::IN_FAILED_SQL_TRANSACTION) => Err(stale),
            outcome => outcome,
        }
    }

    async fn run_prepared(&mut self, key: &Key, values: &[Parameter<'_>]) -> Result<Output, Fault> {
        let statement = match self.prepared.get(key) {
            Some(statement) => statement.clone(),
            None => {
                let statement = self.client.prepare_typed(&key.0, &key.1).await?;
                self.prepared.put(key.clone(), statement.clone());
                statement
            }
        };
        let mut results = pin!(self.client.query_raw(&statement, values).await?);
        let mut rows = Vec::new();
        while let Some(row) = results.try_next().await? {
            let cells = (0..row.len()).map(|index| row.try_get(index));
            rows.push(Row(cells.collect::<Result<_, _>>()?));
        }
        let changed = results.rows_affected().unwrap_or(0);
        Ok(Output { rows, changed })
    }
}

/// Whether a statement must be prepared again: the server has forgotten it, or a migration has
/// changed the columns that it returns.
fn is_stale(fault: &Fault) -> bool {
    fault.is(SqlState::INVALID_SQL_STATEMENT_NAME)
        || (fault.is(SqlState::FEATURE_NOT_SUPPORTED)
            && matches!(fault, Fault::Server(error) if error.routine() == Some("RevalidateCachedQuery")))
}

/// Hides a value from `Debug`. The driver logs parameters, and ours include private keys.
struct Parameter<'a>(&'a (dyn ToSql + Sync));

fn parameter(value: &Value) -> (Parameter<'_>, Type) {
    match &value.0 {
        Kind::Integer(number) => (Parameter(number), Type::INT8),
        Kind::Text(text) => (Parameter(text), Type::TEXT),
        Kind::Bytes(bytes) => (Parameter(bytes), Type::BYTEA),
        Kind::Integers(list) => (Parameter(list), Type::INT8_ARRAY),
        Kind::Texts(list) => (Parameter(list), Type::TEXT_ARRAY),
    }
}

impl fmt::Debug for Parameter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("_")
    }
}

impl ToSql for Parameter<'_> {
    fn to_sql(&self, wanted: &Type, out: &mut BytesMut) -> Converted<IsNull> {
        self.0.to_sql_checked(wanted, out)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl FromSql<'_> for Cell {
    fn from_sql(found: &Type, raw: &[u8]) -> Converted<Self> {
        Ok(match *found {
            Type::INT8 => Self::Integer(i64::from_sql(found, raw)?),
            Type::INT4 => Self::Integer(i32::from_sql(found, raw)?.into()),
            Type::INT2 => Self::Integer(i16::from_sql(found, raw)?.into()),
            Type::BOOL => Self::Integer(bool::from_sql(found, raw)?.into()),
            Type::TEXT | Type::VARCHAR | Type::NAME => Self::Text(String::from_sql(found, raw)?),
            Type::BYTEA => Self::Bytes(raw.to_vec()),
            _ => Self::Unsupported(found.name().to_uppercase()),
        })
    }

    fn from_sql_null(_: &Type) -> Converted<Self> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_driver_cannot_log_a_value() {
        let value = Value::from("a private key");
        let (parameter, _) = parameter(&value);
        let as_the_driver_has_it: &dyn ToSql = &&parameter;
        assert_eq!(format!("{as_the_driver_has_it:?}"), "_");
    }
}
