//! Logs a command's standard error, a line at a time. One run can add only so much to the log.

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::output::printable;

const MOST_BYTES: u64 = 16 << 10;
const MOST_LINES: usize = 100;

pub(super) struct ErrorOutput<'a> {
    service: &'a str,
    unfinished: Vec<u8>,
    lines: usize,
    is_cut: bool,
}

impl<'a> ErrorOutput<'a> {
    pub(super) fn new(service: &'a str) -> Self {
        Self {
            service,
            unfinished: Vec::new(),
            lines: 0,
            is_cut: false,
        }
    }

    /// Reads to the end, also past what is logged, so that the program is not held up.
    pub(super) async fn read(&mut self, pipe: impl AsyncRead + Unpin) {
        let mut start = pipe.take(MOST_BYTES);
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
        let line = Vec::from_iter(self.unfinished.drain(..bytes));
        self.lines += 1;
        self.is_cut |= self.lines > MOST_LINES;
        if self.lines <= MOST_LINES {
            let line = printable(String::from_utf8_lossy(&line).trim_end());
            tracing::info!(
                service = self.service,
                line,
                "a [[service]] wrote to standard error"
            );
        }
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
