//! Transactions and migrations on SQLite and PostgreSQL for Amorphos hosts.
//!
//! A crate that stores something declares a [`Schema`] and writes its statements once, with
//! [`sql`]. They then run on either database.
//!
//! ```
//! use amorphos_store::{Schema, Store, sql};
//!
//! const NOTES: Schema = Schema::new(
//!     "notes",
//!     &["CREATE TABLE notes (id BIGSERIAL PRIMARY KEY, text TEXT NOT NULL)"],
//! );
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), amorphos_store::Error> {
//! let store = Store::temporary().await?;
//! store.migrate(&NOTES).await?;
//!
//! let mut tx = store.begin().await?;
//! tx.execute(sql("INSERT INTO notes (text) VALUES ($1)").bind("hello")).await?;
//! tx.commit().await?;
//!
//! let row = store.fetch_one(sql("SELECT text FROM notes")).await?;
//! assert_eq!(row.get::<String>(0)?, "hello");
//! # Ok(())
//! # }
//! ```
//!
//! `RUSTFLAGS="--cfg amorphos_no_sqlite"` leaves SQLite out of the build. Opening a SQLite store is
//! then an error.

// Without SQLite, and perhaps without PostgreSQL too, parts of queries and rows have no user.
#![cfg_attr(amorphos_no_sqlite, allow(dead_code))]

mod completion;
mod copy;
mod error;
mod held_reads;
#[cfg(feature = "postgres")]
mod postgres;
mod query;
mod row;
mod schema;
mod sqlite;
mod store;
mod transaction;
mod value;

pub use error::Error;
#[doc(hidden)]
pub use held_reads::holding_reads;
pub use query::{Query, sql};
pub use row::{FromColumn, Row};
pub use schema::Schema;
pub use store::Store;
pub use transaction::Transaction;
pub use value::Value;
