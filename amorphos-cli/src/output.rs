//! What commands print: lines, tables and progress. Another host's text cannot drive the terminal.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::outcome::Outcome;

/// Like `println!`, but a closed pipe is an error and not a panic.
macro_rules! say {
    ($($format:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($format)*)
    }};
}
pub(crate) use say;

/// Whether a terminal would act on `c`, or reorder or break the line because of it.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text from another host, made safe for one line of a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::new();
    for c in text.chars() {
        match is_unprintable(c) {
            true => safe.extend(c.escape_default()),
            false => safe.push(c),
        }
    }
    safe
}

/// Prints JSON that may be another host's. On a terminal, control characters become escapes that
/// mean the same; elsewhere it is left exactly as it came.
pub(crate) fn json_text(json: &str) -> io::Result<()> {
    if !io::IsTerminal::is_terminal(&io::stdout()) {
        return say!("{json}");
    }
    let safe = json
        .chars()
        .filter(|c| *c != '\r')
        .map(|c| match c > '~' && is_unprintable(c) {
            true => format!("\\u{:04x}", u32::from(c)),
            false => c.to_string(),
        });
    say!("{}", safe.collect::<String>())
}

pub(crate) fn json_line(item: &impl Serialize) -> Outcome {
    // Only a raw payload can hold a line break, and there it is white space.
    Ok(json_text(
        &serde_json::to_string(item)?.replace(['\r', '\n'], " "),
    )?)
}

/// A listing that may come a page at a time: a table, or JSON lines.
pub(crate) struct Listing<const N: usize> {
    json: bool,
    heading: Option<[String; N]>,
    widths: [usize; N],
}

impl<const N: usize> Listing<N> {
    pub(crate) fn new(json: bool, heading: [&str; N]) -> Self {
        Self {
            json,
            heading: Some(heading.map(Into::into)),
            widths: [0; N],
        }
    }

    pub(crate) fn print<T: Serialize>(
        &mut self,
        items: &[T],
        cells: impl Fn(&T) -> [String; N],
    ) -> Outcome {
        if self.json {
            return items.iter().try_for_each(json_line);
        }
        let rows = items
            .iter()
            .map(|item| cells(item).map(|cell| printable(&cell)));
        let rows: Vec<_> = self.heading.take().into_iter().chain(rows).collect();
        for row in &rows {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = cell.chars().count().clamp(*width, 256);
            }
        }
        let mut out = io::BufWriter::new(io::stdout().lock());
        for row in rows {
            let cells = row.iter().zip(self.widths);
            let line: String = cells
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect();
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(out.flush()?)
    }
}

pub(crate) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// Shows `template` on standard error until it is dropped, if that is a terminal.
pub(crate) fn progress(template: &str) -> ProgressBar {
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    restyle(&bar, template);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

pub(crate) fn restyle(bar: &ProgressBar, template: &str) {
    let style = ProgressStyle::with_template(&format!("{{spinner}} {template} {{elapsed}}"));
    bar.set_style(style.expect("the templates are constants"));
}
