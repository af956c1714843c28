//! Keeps out of the log what is recorded in a span only for its export, such as `otel.kind`.

use std::fmt;

use tracing::span::Record;
use tracing_subscriber::field::RecordFields;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FormatFields, FormattedFields};

/// Shows the fields that a span is made with, and none that are recorded later.
pub(super) struct FirstFields<F>(pub(super) F);

impl<'w, F: FormatFields<'w>> FormatFields<'w> for FirstFields<F> {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'w>, fields: R) -> fmt::Result {
        self.0.format_fields(writer, fields)
    }

    fn add_fields(&self, _: &'w mut FormattedFields<Self>, _: &Record<'_>) -> fmt::Result {
        Ok(())
    }
}
