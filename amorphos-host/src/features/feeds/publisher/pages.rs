//! Reads the logs of topics. A page follows its cursor without a gap, or says that it does not, and
//! no more is loaded than fits in it.

use std::collections::HashMap;

use amorphos_core::{Failure, TraceContext};
use amorphos_store::{Error, Row, Store, sql};

use super::log::{ERASES, Log, REMOVED};
use crate::features::feeds::wire::{
    Cursor, EVENT_OVERHEAD, Entry, PAGE_OVERHEAD, Page, Read, UNKNOWN_CURSOR,
};

/// How much a page may hold.
#[derive(Clone, Copy)]
pub(super) struct PageSize {
    pub(super) events: u64,
    pub(super) bytes: usize,
}

fn cursor(row: &Row, number: usize, tag: usize) -> Result<Cursor, Error> {
    Ok(Cursor {
        number: row.get::<i64>(number)?.cast_unsigned(),
        tag: row.get(tag)?,
    })
}

fn trace(row: &Row, column: usize) -> Result<Option<TraceContext>, Error> {
    Ok(row
        .get::<Option<String>>(column)?
        .and_then(|text| text.parse().ok()))
}

/// The newest cursor of each of these topics that has any event.
pub(super) async fn heads(
    store: &Store,
    feed: &str,
    topics: Vec<String>,
) -> Result<HashMap<String, Cursor>, Error> {
    // One look-up for each topic, whatever the statistics say of the feed.
    let query = sql("SELECT k.value, \
        (SELECT CAST(head AS TEXT) || ' ' || tag FROM amorphos_topics WHERE feed = $1 AND topic = k.value) \
        FROM (SELECT unnest($2) AS value) AS k");
    let mut heads = HashMap::new();
    for row in store.fetch_all(query.bind(feed).bind(topics)).await? {
        let head = row.get::<Option<String>>(1)?.and_then(|head| {
            let (number, tag) = head.split_once(' ')?;
            Some(Cursor {
                number: number.parse().ok()?,
                tag: tag.to_owned(),
            })
        });
        if let Some(head) = head {
            heads.insert(row.get(0)?, head);
        }
    }
    Ok(heads)
}

/// Answers a read whose limits have been checked.
pub(super) async fn page(
    store: &Store,
    feed: &str,
    read: &Read,
    room: PageSize,
    now: i64,
) -> Result<Page, Failure> {
    // Retention may pass the cursor between two statements, and the next try then says so.
    for _ in 0..4 {
        let topic = Topic::find(store, feed, &read.topic).await?;
        let mut page = match read.within_ms {
            Some(within) => topic.lately(within, now).await?,
            None if read.cursors.is_empty() => topic.resume(&[Cursor::default()]).await?,
            None => topic.resume(&read.cursors).await?,
        };
        if let Some(events) = topic.events(&page, room).await? {
            page.head = topic.head.number;
            page.cursor = events.last().map_or(page.after.clone(), Entry::cursor);
            page.events = events;
            return Ok(page);
        }
    }
    Err(Failure::unavailable(
        "events are being removed faster than they can be read",
    ))
}

struct Topic<'a> {
    store: &'a Store,
    log: Log,
    head: Cursor,
}

impl<'a> Topic<'a> {
    /// One that was never published in is empty.
    async fn find(store: &'a Store, feed: &str, topic: &str) -> Result<Self, Error> {
        let query = sql(
            "SELECT id, head, removed, tag FROM amorphos_topics WHERE feed = $1 AND topic = $2",
        );
        let (log, head) = match store.fetch_optional(query.bind(feed).bind(topic)).await? {
            Some(row) => (Log::read(&row)?, cursor(&row, 1, 3)?),
            None => Default::default(),
        };
        Ok(Self { store, log, head })
    }

    /// The cursors that the log has at these numbers, newest first.
    async fn cursors(&self, numbers: Vec<i64>) -> Result<Vec<Cursor>, Error> {
        let query = sql("SELECT k.value, \
            (SELECT tag FROM amorphos_events WHERE topic_id = $1 AND number = k.value) \
            FROM (SELECT unnest($2) AS value) AS k ORDER BY 1 DESC");
        let rows = self.store.fetch_all(query.bind(self.log.id).bind(numbers));
        let mut cursors = Vec::new();
        for row in rows.await? {
            if row.get::<Option<String>>(1)?.is_some() {
                cursors.push(cursor(&row, 0, 1)?);
            }
        }
        Ok(cursors)
    }

    /// An empty page after the first of `offered` that holds.
    async fn resume(&self, offered: &[Cursor]) -> Result<Page, Failure> {
        let after = |after, expired| Page {
            after,
            expired,
            ..Page::default()
        };
        if offered.first() == Some(&self.head) {
            return Ok(after(self.head.clone(), None));
        }
        let removed = self.log.removed.cast_unsigned();
        let numbers = offered.iter().map(|cursor| cursor.number).chain([removed]);
        let known = self
            .cursors(numbers.map(u64::cast_signed).collect())
            .await?;
        for cursor in offered {
            if cursor.number < removed {
                // Without its tag, the check of the events that follow has the read tried again.
                let last_removed = known.iter().find(|known| known.number == removed);
                let last_removed = last_removed.cloned().unwrap_or(Cursor {
                    number: removed,
                    tag: String::new(),
                });
                return Ok(after(last_removed, Some(removed + 1)));
            }
            if *cursor == Cursor::default() || known.contains(cursor) {
                return Ok(after(cursor.clone(), None));
            }
        }
        Err(Failure::new(
            UNKNOWN_CURSOR,
            "no cursor given is a place in this topic; give earlier ones, or none to read from the start",
        ))
    }

    async fn is_since(&self, number: i64, since: i64) -> Result<bool, Error> {
        let query = sql(
            "SELECT 1 FROM amorphos_events WHERE topic_id = $1 AND number = $2 AND stored_at >= $3",
        );
        let query = query.bind(self.log.id).bind(number).bind(since);
        Ok(self.store.fetch_optional(query).await?.is_some())
    }

    /// An empty page before the events of the last `within` milliseconds.
    async fn lately(&self, within: u64, now: i64) -> Result<Page, Error> {
        let since = now.saturating_sub_unsigned(within);
        let (mut old, mut last) = (self.log.removed, self.log.head);
        if within == 0 {
            old = last;
        }
        while old < last {
            let middle = old + (last - old + 1) / 2;
            match self.is_since(middle, since).await? {
                true => last = middle - 1,
                false => old = middle,
            }
        }
        // The row of the last removed event keeps its time.
        let has_expired =
            within > 0 && old > 0 && old == self.log.removed && self.is_since(old, since).await?;
        let steps = (0..53).map(|power| old - (1 << power));
        let numbers = [old].into_iter().chain(steps).filter(|number| *number > 0);
        let mut earlier = self.cursors(numbers.collect()).await?;
        let mut after = Cursor {
            number: old.cast_unsigned(),
            tag: String::new(),
        };
        if earlier.first().is_some_and(|at| at.number == after.number) {
            after = earlier.remove(0);
        }
        Ok(Page {
            after,
            earlier,
            expired: has_expired.then_some(old.cast_unsigned() + 1),
            ..Page::default()
        })
    }

    /// The events that fit in `page`, or `None` if the log is no longer as it was found.
    async fn events(&self, page: &Page, room: PageSize) -> Result<Option<Vec<Entry>>, Error> {
        let after = &page.after;
        if *after == self.head {
            return Ok(Some(Vec::new()));
        }
        let first = after.number.cast_signed();
        let most = self.log.head.min(first + room.events.cast_signed());
        let range = |text, last: i64| sql(text).bind(self.log.id).bind(first).bind(last);
        let sizes = range(
            "SELECT bytes, trace FROM amorphos_events WHERE topic_id = $1 AND number > $2 AND number <= $3 ORDER BY number",
            most,
        );
        let cursors = page.earlier.len() * EVENT_OVERHEAD;
        let mut left = room.bytes.checked_sub(PAGE_OVERHEAD + cursors);
        // The last event that fits may have no room for its `tracestate`, and then goes without.
        let (mut last, mut last_with_state) = (first, first.cast_unsigned());
        for row in self.store.fetch_all(sizes).await? {
            let bytes = usize::try_from(row.get::<i64>(0)?).unwrap_or(0);
            left = left.and_then(|left| left.checked_sub(bytes + EVENT_OVERHEAD));
            last += i64::from(left.is_some());
            if let Some(state) = trace(&row, 1)?.as_ref().and_then(TraceContext::state) {
                let member = serde_json::json!({"tracestate": state}).to_string();
                left = left.and_then(|left| left.checked_sub(member.len()));
            }
            last_with_state += u64::from(left.is_some());
        }
        // One that is too large by itself is named, so that the reader can decide to pass it.
        let is_too_large = last == first && cursors == 0 && most > first;
        let count = usize::try_from(last - first).unwrap_or(0) + usize::from(is_too_large);
        // The cursor's own row comes too, so that one statement shows that these follow it.
        let events = range(
            "SELECT number, tag, bytes, trace, CASE WHEN number > $2 THEN payload END FROM amorphos_events \
            WHERE topic_id = $1 AND number >= $2 AND number <= $3 ORDER BY number",
            first + count as i64,
        );
        let rows = self.store.fetch_all(events).await?;
        let rows = match rows.split_first() {
            _ if first == 0 => &rows[..],
            Some((own, rest)) if cursor(own, 0, 1)? == *after => rest,
            _ => return Ok(None),
        };
        let mut events = Vec::with_capacity(count);
        for row in rows {
            let (Cursor { number, tag }, bytes) = (cursor(row, 0, 1)?, row.get::<i64>(2)?);
            if bytes == REMOVED {
                return Ok(None);
            }
            let payload = row.get::<Option<String>>(4)?;
            let payload = payload.map(|json| json.parse()).transpose();
            let payload = payload
                .map_err(|_| Error::Other(format!("stored event {number} is not a JSON object")))?;
            let mark = row.get::<Option<String>>(3)?;
            let erases = mark.and_then(|mark| mark.strip_prefix(ERASES)?.parse().ok());
            let trace = trace(row, 3)?;
            let state = trace.as_ref().and_then(TraceContext::state);
            events.push(Entry {
                number,
                tag,
                erased: payload.is_none(),
                erases,
                too_large: (is_too_large && payload.is_some()).then_some(bytes.cast_unsigned()),
                payload: payload.filter(|_| !is_too_large),
                traceparent: trace.as_ref().map(|trace| trace.parent().to_string()),
                tracestate: state
                    .filter(|_| number <= last_with_state)
                    .map(str::to_owned),
            });
        }
        Ok(Some(events).filter(|events| events.len() == count))
    }
}
