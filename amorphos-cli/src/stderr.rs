//! Standard error. Trouble with it never ends the process, and never holds up a running host: a
//! line that cannot be written is dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const MOST_QUEUED_BYTES: usize = 1 << 20;
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static IS_QUEUED: AtomicBool = AtomicBool::new(false);
static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    lines: VecDeque::new(),
    bytes: 0,
});
static QUEUE_CHANGED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Those of `lines`, and of the one that is being written.
    bytes: usize,
}

/// Like `eprintln!`, which panics if it cannot write.
macro_rules! note {
    ($($format:tt)*) => {
        $crate::stderr::write(format!("{}\n", format_args!($($format)*)).as_bytes())
    };
}
pub(crate) use note;

pub(crate) fn write(line: &[u8]) {
    if !IS_QUEUED.load(Ordering::Relaxed) {
        return write_now(line);
    }
    let mut queue = QUEUE.lock();
    if queue.bytes >= MOST_QUEUED_BYTES {
        DROPPED.fetch_add(1, Ordering::Relaxed);
        return;
    }
    queue.bytes += line.len();
    queue.lines.push_back(line.into());
    QUEUE_CHANGED.notify_all();
}

fn write_now(line: &[u8]) {
    if io::stderr().write_all(line).is_err() {
        DROPPED.fetch_add(1, Ordering::Relaxed);
    }
}

/// From now on a thread of its own does the writing, so that nothing else waits for a reader.
/// A file has no reader to wait for, and is written at once, so that a kill loses none of it.
pub(crate) fn never_wait() {
    if is_file() {
        return;
    }
    IS_QUEUED.store(true, Ordering::Relaxed);
    std::panic::set_hook(Box::new(|panic| {
        let trace = std::backtrace::Backtrace::capture();
        match trace.status() {
            std::backtrace::BacktraceStatus::Captured => note!("{panic}\n{trace}"),
            _ => note!("{panic}"),
        }
        // The process ends with its main thread.
        if std::thread::current().name() == Some("main") {
            flush();
        }
    }));
    std::thread::spawn(|| {
        let mut queue = QUEUE.lock();
        loop {
            match queue.lines.pop_front() {
                None => QUEUE_CHANGED.wait(&mut queue),
                Some(line) => {
                    parking_lot::MutexGuard::unlocked(&mut queue, || write_now(&line));
                    queue.bytes -= line.len();
                    QUEUE_CHANGED.notify_all();
                }
            }
        }
    });
}

fn is_file() -> bool {
    #[cfg(unix)]
    if let Ok(copy) = std::os::fd::AsFd::as_fd(&io::stderr()).try_clone_to_owned() {
        let about = std::fs::File::from(copy).metadata();
        return about.is_ok_and(|about| about.is_file());
    }
    false
}

/// Gives what is queued a moment to be written.
pub(crate) fn flush() {
    let deadline = Instant::now() + FLUSH_PATIENCE;
    QUEUE_CHANGED.wait_while_until(&mut QUEUE.lock(), |queue| queue.bytes > 0, deadline);
}

/// How many lines have been dropped since the start.
pub(crate) fn dropped() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

/// Whether a line written now would be dropped for lack of a reader.
pub(crate) fn is_backed_up() -> bool {
    QUEUE.lock().bytes > MOST_QUEUED_BYTES / 2
}

/// Takes a whole line at each write, as the log gives them.
pub(crate) struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
