//! Reads the engine's columns. Times are stored as Unix seconds, and a damaged row is an internal
//! failure.

use std::time::{SystemTime, UNIX_EPOCH};

use amorphos::Failure;
use amorphos::store::Row;

pub(super) const DAY: i64 = 24 * 3600;

pub(super) fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.map_or(0, |elapsed| elapsed.as_secs().cast_signed())
}

/// A text column as a name, a host or a text.
pub(super) fn parsed<T: std::str::FromStr>(row: &Row, column: usize) -> Result<T, Failure> {
    row.get::<String>(column)?.parse().map_err(|_| {
        tracing::error!(column, "a row of Mira's tables is damaged");
        Failure::internal()
    })
}

pub(super) fn first_column<T: std::str::FromStr>(rows: &[Row]) -> Result<Vec<T>, Failure> {
    rows.iter().map(|row| parsed(row, 0)).collect()
}

/// Refuses one more of something, of which `count` is a row that says how many there are.
pub(super) fn check_room(count: &Row, most: u32, limit: &str) -> Result<(), Failure> {
    match count.get::<i64>(0)? < most.into() {
        true => Ok(()),
        false => Err(Failure::too_large(format!(
            "the limit {limit} of {most} is reached"
        ))),
    }
}
