//! Transactions and migrations on SQLite and PostgreSQL for Amorphos hosts.
