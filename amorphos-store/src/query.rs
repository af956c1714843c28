//! Statements with their parameters. Data is always a parameter, and never part of the text.

use crate::Value;

/// Starts a statement.
///
/// The text is `'static` so that data cannot end up in it: write `$1`, `$2`… and
/// [`bind`](Query::bind) the values. Columns are `BIGINT`, `TEXT` or `BYTEA`. Write as for
/// PostgreSQL; `BIGSERIAL PRIMARY KEY`, `= ANY($n)`, `= ANY(ARRAY(SELECT …))` and
/// `FOR UPDATE [SKIP LOCKED]` are translated for SQLite, and
/// everything else must be SQL that both understand.
pub fn sql(text: &'static str) -> Query {
    Query::new(Text::Static(text))
}

/// A statement and its parameters, made by [`sql`].
#[derive(Clone)]
#[must_use = "a query does nothing until a store or a transaction runs it"]
pub struct Query {
    pub(crate) text: Text,
    pub(crate) values: Vec<Value>,
}

#[derive(Clone, Debug)]
pub(crate) enum Text {
    /// One statement in the common dialect.
    Static(&'static str),
    /// One statement already in the dialect of the database that will run it.
    Native(String),
    /// Statements in the common dialect that run once, so are not worth keeping prepared. They take
    /// no parameters, and on PostgreSQL give no rows.
    Script(String),
}

/// What a transaction may need more time for than PostgreSQL usually gives it.
pub(crate) enum Long {
    /// Work that grows with the size of a table.
    Statements,
    /// Waiting for the next statement, as in a copy over a slow link.
    Pauses,
}

impl Query {
    pub(crate) fn new(text: Text) -> Self {
        Self {
            text,
            values: Vec::new(),
        }
    }

    pub(crate) fn script(text: impl Into<String>) -> Self {
        Self::new(Text::Script(text.into()))
    }

    /// Supplies the next parameter: `$1` first, then `$2`, and so on.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }
}

/// Leaves out the parameters, which may be secret.
impl std::fmt::Debug for Query {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Query")
            .field("text", &self.text)
            .finish_non_exhaustive()
    }
}
