//! The tables of feeds. A host that neither publishes nor follows has none of them.

use amorphos_store::Schema;

pub(crate) const SCHEMA: Schema = Schema::new("amorphos-feeds", &[include_str!("1.sql")]);
