//! Runs SQL on a bare connection, and blocks meanwhile. Values are bound by the number in `$n`, or in
//! order for `?`.

use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;
use rusqlite::{Batch, Connection, Error, Result, Statement};

use crate::row::{Cell, Output};
use crate::value::Kind;
use crate::{Row, Value};

/// Runs one statement or several. One that is to be `kept` is compiled only once.
pub(super) fn run(raw: &Connection, text: &str, values: &[Value], is_kept: bool) -> Result<Output> {
    let mut rows = Vec::new();
    let mut run = |statement: &mut Statement<'_>| {
        bind(statement, values)?;
        each_row(statement, |row| {
            rows.push(row);
            true
        })
    };
    match is_kept.then(|| raw.prepare_cached(text)) {
        None | Some(Err(Error::MultipleStatement)) => {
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

/// Steps through a result for as long as `take` wants more.
pub(super) fn each_row(
    statement: &mut Statement<'_>,
    mut take: impl FnMut(Row) -> bool,
) -> Result<()> {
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
                .map_err(|_| Error::InvalidParameterName(name.into()))?,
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
