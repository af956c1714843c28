//! Giving free pages back to the disk, a step at a time, once a backlog has stopped draining.
//!
//! That needs a map of pages, which a file from the first release lacks. Such a file is rewritten
//! with one, once, at a time when there is little in it to rewrite.
//!
//! A *purge* takes the same steps at once, because free pages and the log still hold deleted data.

use std::time::Duration;

use super::connection::Connection;
use super::space::DiskSpace;
use crate::{Error, Query, sql};

/// How long after a commit, and after each other, the free pages are counted.
pub(super) const COUNT_EVERY: Duration = Duration::from_secs(1);
const STEP_BYTES: u64 = 1 << 20;
/// A file with no more than this in use is rewritten at once, in memory.
const REWRITE_AT_ONCE: u64 = 16 << 20;
/// With more than this in use, it is rewritten only at a start, since writes must wait for it.
const REWRITE_WHILE_RUNNING: u64 = 256 << 20;

#[derive(Default)]
pub(super) struct Shrinker {
    phase: Phase,
    last_free: u64,
    rewrite_failed: bool,
    /// Now and then SQLite leaves a copy of a row that it moves in the unused part of a page. Only a
    /// rewrite removes those, so one follows a purge if the file is small.
    has_purged: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Watching,
    Shrinking,
    /// The file is cut short only at a checkpoint, which readers can put off.
    Checkpointing,
}

/// In bytes.
struct Usage {
    page: u64,
    used: u64,
    free: u64,
    has_map: bool,
}

impl Usage {
    async fn read(connection: &mut Connection, space: &DiskSpace) -> Result<Self, Error> {
        let counts = sql("SELECT * FROM pragma_page_size, pragma_page_count,
            pragma_freelist_count, pragma_auto_vacuum");
        let row = connection.run(counts).await?.one()?;
        let number = |index| row.get(index).map(i64::unsigned_abs);
        let (page, free) = (number(0)?, number(2)?);
        space.set_reusable(free * page);
        Ok(Self {
            page,
            used: number(1)?.saturating_sub(free) * page,
            free: free * page,
            has_map: number(3)? != 0,
        })
    }
}

impl Shrinker {
    pub(super) async fn start(
        connection: &mut Connection,
        space: &DiskSpace,
    ) -> Result<Self, Error> {
        let (mut shrinker, usage) = (Self::default(), Usage::read(connection, space).await?);
        if !usage.has_map && usage.used > REWRITE_WHILE_RUNNING && usage.free >= usage.used / 4 {
            shrinker.rewrite(connection, space, usage.used).await;
        }
        Ok(shrinker)
    }

    /// Gives back free pages and empties the log, outside any transaction. What is too much to do at
    /// once, or is put off by a reader, is left to [`step`](Self::step).
    pub(super) async fn purge(
        &mut self,
        connection: &mut Connection,
        space: &DiskSpace,
    ) -> Result<(), Error> {
        (self.phase, self.has_purged) = (Phase::Checkpointing, true);
        let usage = Usage::read(connection, space).await?;
        let pages = space.unit().div_ceil(usage.page);
        let script = format!("PRAGMA secure_delete = FAST; PRAGMA incremental_vacuum({pages})");
        connection.run(Query::script(script)).await?;
        if connection.empty_log().await? {
            self.phase = Phase::Watching;
        }
        if usage.has_map && usage.free > space.unit() {
            self.phase = Phase::Shrinking;
        }
        Ok(())
    }

    /// Does a little work outside any transaction, and says how soon to do more, if there is any.
    pub(super) async fn step(
        &mut self,
        connection: &mut Connection,
        space: &DiskSpace,
    ) -> Result<Option<Duration>, Error> {
        let usage = Usage::read(connection, space).await?;
        let last_free = std::mem::replace(&mut self.last_free, usage.free);
        // Pages moved during a drain would mostly be ones that are about to be freed.
        let steady = usage.free.abs_diff(last_free) < STEP_BYTES;
        let worthwhile = usage.free > space.unit().max(usage.used / 16);
        match std::mem::take(&mut self.phase) {
            Phase::Shrinking if usage.free > 0 => {
                let pages = STEP_BYTES.min(space.unit() / 4).div_ceil(usage.page);
                let step = format!("PRAGMA incremental_vacuum({pages})");
                connection.run(Query::script(step)).await?;
                self.phase = Phase::Shrinking;
                return Ok(Some(Duration::ZERO));
            }
            Phase::Shrinking | Phase::Checkpointing => {
                if !connection.empty_log().await? {
                    self.phase = Phase::Checkpointing;
                }
            }
            Phase::Watching if self.has_purged => {
                self.has_purged = false;
                if usage.used <= REWRITE_AT_ONCE {
                    self.rewrite(connection, space, usage.used).await;
                }
                return Ok(Some(COUNT_EVERY));
            }
            Phase::Watching if worthwhile && !steady => return Ok(Some(COUNT_EVERY)),
            Phase::Watching if usage.has_map && worthwhile => {
                self.phase = Phase::Shrinking;
                return Ok(Some(Duration::ZERO));
            }
            Phase::Watching if usage.has_map => {}
            Phase::Watching => {
                let drained = usage.used <= REWRITE_WHILE_RUNNING && usage.free >= usage.used / 4;
                if usage.used <= REWRITE_AT_ONCE || drained {
                    self.rewrite(connection, space, usage.used).await;
                }
            }
        }
        Ok((self.phase != Phase::Watching || self.has_purged).then_some(COUNT_EVERY))
    }

    async fn rewrite(&mut self, connection: &mut Connection, space: &DiskSpace, used: u64) {
        // The new file is built in the temporary store, and goes through the log.
        let (temporary, copies) = match used <= REWRITE_AT_ONCE {
            true => ("MEMORY", 1),
            false => ("FILE", 2),
        };
        if self.rewrite_failed || space.available() < copies * used + space.unit() {
            return;
        }
        tracing::info!(bytes = used, "rewriting the database");
        let rewrite =
            format!("PRAGMA temp_store = {temporary}; PRAGMA auto_vacuum = INCREMENTAL; VACUUM");
        if let Err(error) = connection.run(Query::script(rewrite)).await {
            tracing::warn!(%error, "cannot rewrite the database; it will not shrink until a restart");
            self.rewrite_failed = true;
        }
        _ = connection
            .run(Query::script("PRAGMA temp_store = MEMORY"))
            .await;
        self.phase = Phase::Checkpointing;
    }
}
