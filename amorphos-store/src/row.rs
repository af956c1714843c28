//! Results of statements. A column is read as the type that it holds, and never converted.

use crate::Error;
use crate::value::unescape;

/// One row of a result.
#[derive(Clone, Debug)]
pub struct Row(pub(crate) Vec<Cell>);

/// A column as the database holds it, with text still escaped.
#[derive(Clone, Debug)]
pub(crate) enum Cell {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
    /// A type outside the dialect, by name. It is an error only if somebody reads it.
    Unsupported(String),
}

impl Row {
    /// Reads a column, counting from 0.
    ///
    /// Fails if there is no such column or it holds another type. Only an `Option` reads `NULL`.
    pub fn get<T: FromColumn>(&self, index: usize) -> Result<T, Error> {
        T::read(self, index).ok_or_else(|| {
            let found = match self.0.get(index) {
                None => "missing from the result",
                Some(Cell::Null) => "NULL",
                Some(Cell::Integer(_)) => "BIGINT",
                Some(Cell::Text(_)) => "TEXT",
                Some(Cell::Bytes(_)) => "BYTEA",
                Some(Cell::Unsupported(name)) => name,
            };
            let wanted = std::any::type_name::<T>();
            Error::Other(format!(
                "cannot read column {index} as {wanted}: it is {found}"
            ))
        })
    }
}

/// What [`Row::get`] can read: `i64`, `bool`, `String`, `Vec<u8>`, and an `Option` of each.
pub trait FromColumn: sealed::Read {}

impl<T: sealed::Read> FromColumn for T {}

mod sealed {
    pub trait Read: Sized {
        fn read(row: &super::Row, index: usize) -> Option<Self>;
    }
}

macro_rules! columns {
    ($($type:ty: $cell:pat => $value:expr,)*) => {$(
        impl sealed::Read for $type {
            fn read(row: &Row, index: usize) -> Option<Self> {
                match row.0.get(index)? {
                    $cell => Some($value),
                    _ => None,
                }
            }
        }
    )*};
}

columns! {
    i64: Cell::Integer(number) => *number,
    bool: Cell::Integer(number) => *number != 0,
    String: Cell::Text(text) => unescape(text),
    Vec<u8>: Cell::Bytes(bytes) => bytes.clone(),
}

impl<T: sealed::Read> sealed::Read for Option<T> {
    fn read(row: &Row, index: usize) -> Option<Self> {
        match row.0.get(index)? {
            Cell::Null => Some(None),
            _ => T::read(row, index).map(Some),
        }
    }
}

/// Everything a statement gave back.
#[derive(Default)]
pub(crate) struct Output {
    pub(crate) rows: Vec<Row>,
    pub(crate) changed: u64,
}

impl Output {
    /// The last row, which must be there.
    pub(crate) fn one(mut self) -> Result<Row, Error> {
        required(self.rows.pop())
    }
}

pub(crate) fn required(row: Option<Row>) -> Result<Row, Error> {
    row.ok_or_else(|| Error::Other("a statement that must return a row returned none".into()))
}
