//! A bare connection, whose methods block. Values are bound by the number in `$n`, or in order for `?`.
//!
//! No other file names SQLite's library, so `absent.rs` can take this one's place in a build without it.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;
use rusqlite::{Batch, Connection, OpenFlags, Result, Statement};

use super::space::CANNOT_GROW_LOG_INDEX;
use crate::row::{Cell, Output};
use crate::value::Kind;
use crate::{Error, Row, Value};

pub(super) struct Raw {
    connection: Connection,
    place: String,
}

impl Raw {
    pub(super) fn open(path: &Path, writes: bool) -> Result<Self, Error> {
        let place = path.display().to_string();
        let connection = open(path, writes).map_err(|error| classify(&place, error))?;
        Ok(Self { connection, place })
    }

    pub(super) fn in_transaction(&self) -> bool {
        !self.connection.is_autocommit()
    }

    /// Runs one statement or several. One that is to be kept is compiled only once.
    pub(super) fn run(&self, text: &str, values: &[Value], is_kept: bool) -> Result<Output, Error> {
        run(&self.connection, text, values, is_kept).map_err(|error| classify(&self.place, error))
    }

    /// Steps through a result for as long as `take` wants more.
    pub(super) fn each_row(&self, text: &str, take: impl FnMut(Row) -> bool) -> Result<(), Error> {
        let statement = self.connection.prepare(text);
        let outcome = statement.and_then(|mut statement| each_row(&mut statement, take));
        outcome.map_err(|error| classify(&self.place, error))
    }

    pub(super) fn close(self) {
        if let Err((_, error)) = self.connection.close() {
            tracing::warn!(%error, "a database connection did not close cleanly");
        }
    }
}

fn open(path: &Path, writes: bool) -> Result<Connection> {
    let access = match writes {
        true => OpenFlags::SQLITE_OPEN_READ_WRITE,
        false => OpenFlags::SQLITE_OPEN_READ_ONLY,
    };
    let raw = Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    raw.set_prepared_statement_cache_capacity(256);
    // A plan that has looked at a bound value is made anew for each run, with the write lock held.
    raw.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, writes)?;
    raw.busy_timeout(Duration::from_secs(5))?;
    Ok(raw)
}

fn run(raw: &Connection, text: &str, values: &[Value], is_kept: bool) -> Result<Output> {
    let mut rows = Vec::new();
    let mut run = |statement: &mut Statement<'_>| {
        bind(statement, values)?;
        each_row(statement, |row| {
            rows.push(row);
            true
        })
    };
    match is_kept.then(|| raw.prepare_cached(text)) {
        None | Some(Err(rusqlite::Error::MultipleStatement)) => {
            let mut statements = Batch::new(raw, text);
            while let Some(mut statement) = statements.next()? {
                run(&mut statement)?;
            }
        }
        Some(statement) => run(&mut *statement?)?,
    }
    Ok(Output {
        rows,
        changed: raw.changes(),
    })
}

fn each_row(statement: &mut Statement<'_>, mut take: impl FnMut(Row) -> bool) -> Result<()> {
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        let cells = (0..row.as_ref().column_count()).map(|index| cell(row, index));
        if !take(Row(cells.collect::<Result<_>>()?)) {
            break;
        }
    }
    Ok(())
}

fn cell(row: &rusqlite::Row<'_>, index: usize) -> Result<Cell> {
    Ok(match row.get_ref(index)? {
        ValueRef::Null => Cell::Null,
        ValueRef::Integer(number) => Cell::Integer(number),
        ValueRef::Text(_) => Cell::Text(row.get(index)?),
        ValueRef::Blob(bytes) => Cell::Bytes(bytes.to_vec()),
        ValueRef::Real(_) => Cell::Unsupported("REAL".into()),
    })
}

/// A parameter without a value is NULL.
fn bind(statement: &mut Statement<'_>, values: &[Value]) -> Result<()> {
    for place in 1..=statement.parameter_count() {
        let number = match statement.parameter_name(place) {
            Some(name) => name[1..]
                .parse()
                .map_err(|_| rusqlite::Error::InvalidParameterName(name.into()))?,
            None => place,
        };
        match values.get(number.wrapping_sub(1)).map(|value| &value.0) {
            Some(Kind::Integer(number)) => statement.raw_bind_parameter(place, number),
            Some(Kind::Text(text)) => statement.raw_bind_parameter(place, text),
            Some(Kind::Bytes(bytes)) => statement.raw_bind_parameter(place, bytes),
            Some(Kind::Integers(list)) => {
                statement.raw_bind_parameter(place, json(list.as_slice().into()))
            }
            Some(Kind::Texts(list)) => {
                statement.raw_bind_parameter(place, json(list.as_slice().into()))
            }
            None => Ok(()),
        }?;
    }
    Ok(())
}

fn json(list: serde_json::Value) -> String {
    list.to_string()
}

fn classify(place: &str, error: rusqlite::Error) -> Error {
    const BUSY: i32 = 5;
    const LOCKED: i32 = 6;
    const IO: i32 = 10;
    const CORRUPT: i32 = 11;
    const FULL: i32 = 13;
    const CANNOT_OPEN: i32 = 14;
    const CONSTRAINT: i32 = 19;
    const NOT_A_DATABASE: i32 = 26;
    const LOG_INDEX_SIZE: i32 = IO | (19 << 8);

    let place = place.to_owned();
    let (code, detail) = match error {
        rusqlite::Error::SqliteFailure(error, Some(detail))
        | rusqlite::Error::SqlInputError {
            error, msg: detail, ..
        } => (error.extended_code, detail),
        error => (
            error.sqlite_error().map_or(0, |error| error.extended_code),
            error.to_string(),
        ),
    };
    match (code & 0xff, code) {
        (FULL, _) => Error::Full { place, detail },
        (_, LOG_INDEX_SIZE) => Error::Full {
            place,
            detail: CANNOT_GROW_LOG_INDEX.to_owned(),
        },
        (CORRUPT | NOT_A_DATABASE, _) => Error::Damaged { place, detail },
        (BUSY | LOCKED, _) => Error::Busy { place, detail },
        (IO | CANNOT_OPEN, _) => Error::Unreachable { place, detail },
        (CONSTRAINT, _) => Error::Constraint { detail },
        _ => Error::Other(format!("a statement failed on {place}: {detail}")),
    }
}
