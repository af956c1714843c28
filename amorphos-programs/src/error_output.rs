//! Logs a command's standard error, a line at a time. One run can add only so much to the log.

use tokio::io::{AsyncRead, AsyncReadExt};

const MOST_BYTES: usize = 16 << 10;
const MOST_LINES: usize = 100;

pub(crate) struct ErrorOutput<'a> {
    service: &'a str,
    unfinished: Vec<u8>,
    lines: usize,
    /// What those lines take in the log, where one byte of the program's may become six.
    bytes: usize,
    is_cut: bool,
}

impl<'a> ErrorOutput<'a> {
    pub(crate) fn new(service: &'a str) -> Self {
        Self {
            service,
            unfinished: Vec::new(),
            lines: 0,
            bytes: 0,
            is_cut: false,
        }
    }

    /// Reads to the end, also past what is logged, so that the program is not held up.
    pub(crate) async fn read(&mut self, pipe: impl AsyncRead + Unpin) {
        let mut start = pipe.take(MOST_BYTES as u64);
        while let Ok(1..) = start.read_buf(&mut self.unfinished).await {
            while let Some(end) = self.unfinished.iter().position(|byte| *byte == b'\n') {
                self.log(end + 1);
            }
        }
        let (mut rest, mut ignored) = (start.into_inner(), vec![0; 64 << 10]);
        while let Ok(1..) = rest.read(&mut ignored).await {
            self.is_cut = true;
        }
    }

    fn log(&mut self, bytes: usize) {
        let written = Vec::from_iter(self.unfinished.drain(..bytes));
        self.lines += 1;
        if self.lines > MOST_LINES || self.bytes > MOST_BYTES {
            self.is_cut = true;
            return;
        }
        let mut line = String::new();
        for c in String::from_utf8_lossy(&written).trim_end().chars() {
            let shown = shown(c);
            // The log escapes each value once more, as it puts it in quotes.
            self.bytes += format!("{shown:?}").len() - 2;
            if self.bytes > MOST_BYTES {
                self.is_cut = true;
                break;
            }
            line += &shown;
        }
        tracing::info!(
            service = self.service,
            line,
            "a [[service]] wrote to standard error"
        );
    }
}

/// Escapes what a terminal would act on, or would reorder or break the line for.
fn shown(c: char) -> String {
    let reorders =
        matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    match c.is_control() || reorders {
        true => c.escape_default().collect(),
        false => c.into(),
    }
}

impl Drop for ErrorOutput<'_> {
    fn drop(&mut self) {
        if !self.unfinished.is_empty() {
            self.log(self.unfinished.len());
        }
        if self.is_cut {
            tracing::warn!(
                service = self.service,
                "a [[service]] wrote over {MOST_LINES} lines or {} KiB to standard error; the rest is dropped",
                MOST_BYTES >> 10
            );
        }
    }
}
