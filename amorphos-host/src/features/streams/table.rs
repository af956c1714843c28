//! The streams that this replica serves, and their bounds. A stream is found only by its reader's
//! name together with its id, so no other host can reach it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use amorphos_core::{Failure, HostName};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::buffer::{Buffer, Written, write};
use super::wire::{LONGEST_HOLD, Pull};
use crate::base::meter::{Charge, Meter, Total};
use crate::rpc::{Engine, Host};

/// How long a pull waits if it is not for the next part. When a stream goes quiet, its reader is
/// thus soon down to one pull.
const SHORT_HOLD: Duration = Duration::from_secs(1);

/// How things stand with the streams of a host, or in a cluster of this replica.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StreamStats {
    /// Streams that it serves now.
    pub served: usize,
    /// Streams that it reads now.
    pub read: usize,
    /// Bytes that it keeps until readers confirm them, as counted against the limits.
    pub buffered_bytes: usize,
    /// Items that its handlers have made.
    pub items_made: u64,
    /// Items that it has read.
    pub items_read: u64,
}

impl Host {
    /// How things stand with its streams.
    pub fn stream_stats(&self) -> StreamStats {
        let table = self.streams();
        StreamStats {
            served: table.streams.used(),
            read: table.read.load(Relaxed),
            buffered_bytes: table.bytes.used(),
            items_made: table.items_made.load(Relaxed),
            items_read: table.items_read.load(Relaxed),
        }
    }

    pub(super) fn streams(&self) -> &Arc<Table> {
        self.part()
    }
}

/// One stream, as its task and its pulls share it.
pub(super) struct Served {
    pub(super) buffer: watch::Sender<Buffer>,
    pub(super) last_pulled: Mutex<Instant>,
    pub(super) closed: CancellationToken,
}

/// The streams of one reading host, and its shares of the limits.
struct Reader {
    by_id: HashMap<String, Arc<Served>>,
    streams: Arc<Meter>,
    bytes: Arc<Meter>,
}

pub(super) struct Table {
    engine: Arc<Engine>,
    readers: Mutex<HashMap<HostName, Reader>>,
    streams: Arc<Total>,
    bytes: Arc<Total>,
    pub(super) read: AtomicUsize,
    pub(super) items_made: AtomicU64,
    pub(super) items_read: AtomicU64,
}

/// A stream's place in the table. Dropping this removes it.
pub(super) struct Entry {
    pub(super) stream: Arc<Served>,
    table: Arc<Table>,
    key: (HostName, String),
    _counted: Charge,
}

pub(super) fn unknown_stream() -> Failure {
    let reason = "there is no such stream: its host has restarted, or has given it up";
    Failure::new("unknown-stream", reason)
}

impl Table {
    pub(super) fn new(engine: &Arc<Engine>) -> Self {
        let limits = &engine.limits;
        Self {
            engine: engine.clone(),
            readers: Mutex::default(),
            streams: Total::new("running-total / 4", limits.running_total.div_ceil(4)),
            bytes: Total::new("queued-bytes-total", limits.queued_bytes_total),
            read: AtomicUsize::new(0),
            items_made: AtomicU64::new(0),
            items_read: AtomicU64::new(0),
        }
    }

    /// A new reader's shares of the streams and of the bytes. They leave room for its calls.
    fn shares(&self, host: &HostName) -> (Arc<Meter>, Arc<Meter>) {
        let limits = &self.engine.limits;
        // Local streams stand for many users, so only the totals hold them.
        let (running, bytes) = match *host == self.engine.name {
            true => (limits.running_total, limits.queued_bytes_total),
            false => (limits.running_per_peer, limits.queued_bytes_per_peer),
        };
        (
            Meter::new("running-per-peer / 4", running.div_ceil(4), &self.streams),
            Meter::new("queued-bytes-per-peer / 2", bytes / 2, &self.bytes),
        )
    }

    /// Makes a place for a stream of items of up to `item_bytes`. Gives `None` if it has one already.
    pub(super) fn add(
        self: &Arc<Self>,
        host: &HostName,
        id: String,
        item_bytes: usize,
    ) -> Result<Option<Entry>, Failure> {
        let mut readers = self.readers.lock();
        let (streams, bytes) = match readers.get(host) {
            Some(reader) if reader.by_id.contains_key(&id) => return Ok(None),
            Some(reader) => (reader.streams.clone(), reader.bytes.clone()),
            None => self.shares(host),
        };
        let counted = streams
            .take(1)
            .map_err(|full| Failure::overloaded(format!("too many streams are open: {full}")))?;
        let stream = Arc::new(Served {
            buffer: watch::Sender::new(Buffer::new(item_bytes, bytes.clone())),
            last_pulled: Mutex::new(Instant::now()),
            closed: CancellationToken::new(),
        });
        let reader = readers.entry(host.clone()).or_insert_with(|| Reader {
            by_id: HashMap::new(),
            streams,
            bytes,
        });
        reader.by_id.insert(id.clone(), stream.clone());
        Ok(Some(Entry {
            stream,
            table: self.clone(),
            key: (host.clone(), id),
            _counted: counted,
        }))
    }

    pub(super) fn find(&self, host: &HostName, id: &str) -> Option<Arc<Served>> {
        self.readers.lock().get(host)?.by_id.get(id).cloned()
    }

    /// Answers a pull by `host`, as soon as there is something to say.
    pub(super) async fn pull(&self, host: &HostName, pull: Pull) -> Result<Written, Failure> {
        let stream = self.find(host, &pull.id).ok_or_else(unknown_stream)?;
        *stream.last_pulled.lock() = Instant::now();
        let buffer = &stream.buffer;
        buffer.send_if_modified(|buffer| buffer.confirm(pull.had, pull.room));
        let Some(number) = pull.part else {
            return Ok(write("", ""));
        };
        let hold = match number == pull.had {
            true => LONGEST_HOLD,
            false => SHORT_HOLD,
        };
        let mut changes = buffer.subscribe();
        let ready = timeout(hold, changes.wait_for(|buffer| buffer.has(number)));
        let is_late = ready.await.is_err();
        let mut part = None;
        // A late pull cuts the parts before its own too, and their pulls must hear of that.
        buffer.send_if_modified(|buffer| {
            part = Some(buffer.part(number));
            is_late
        });
        part.expect("the closure has run")
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let ((host, id), mut readers) = (&self.key, self.table.readers.lock());
        if let Some(reader) = readers.get_mut(host) {
            reader.by_id.remove(id);
            if reader.by_id.is_empty() {
                readers.remove(host);
            }
        }
        // Answers the pulls that still wait.
        let abort = |buffer: &mut Buffer| buffer.abort(unknown_stream());
        self.stream.buffer.send_modify(abort);
    }
}
