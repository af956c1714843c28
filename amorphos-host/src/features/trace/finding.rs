//! Reads what the tables say of one message.

use std::time::{SystemTime, UNIX_EPOCH};

use amorphos_core::HostName;
use amorphos_store::{Store, sql};

use crate::base::{Error, clock};
use crate::features::outbox::tries::{self, Try};

/// The most arrivals of one id that are read.
const MOST_ARRIVALS: i64 = 200;

/// One message, as its sender or its receiver saw it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trace {
    /// Where it stands.
    pub state: State,
    /// The host that sent it.
    pub from: HostName,
    /// Where it goes, as `host/protocol/service/action`.
    pub to: String,
    /// When the sender stored it. Only the sender knows.
    pub stored: Option<SystemTime>,
    /// Oldest first. The sender keeps the first ten, and then each that ended in a new way, as far as
    /// 4,000 characters go. The receiver counts only those that reached it.
    pub tries: Vec<Try>,
    /// How many there were in all, with one that is under way.
    pub attempts: u64,
    /// `ok`, or the code of the failure, once the sender has a final answer or the receiver has given any.
    pub code: Option<String>,
}

/// Where a message stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// This host sends it, and has no final answer yet.
    Pending,
    /// This host sent it, and it succeeded.
    Answered,
    /// This host sent it, and it is a dead letter.
    Dead,
    /// It came to this host.
    Received,
}

pub(super) async fn find(store: &Store, us: &HostName, id: &str) -> Result<Vec<Trace>, Error> {
    let sent = sent(store, us, id).await?;
    Ok(sent.into_iter().chain(received(store, id).await?).collect())
}

async fn sent(store: &Store, us: &HostName, id: &str) -> Result<Option<Trace>, Error> {
    // One statement, since an answer moves a message from one table to the other.
    let query = sql(
        "SELECT (SELECT state FROM amorphos_outbox WHERE id = $1), (SELECT attempts FROM amorphos_outbox WHERE id = $1), COALESCE(\
        (SELECT created_at || '\t' || host || '/' || protocol || '/' || service || '/' || action || '\n' || COALESCE(history, '') \
        FROM amorphos_outbox WHERE id = $1), (SELECT history FROM amorphos_receipts WHERE id = $1), '')",
    );
    let row = store.fetch_one(query.bind(id)).await?;
    let text: String = row.get(2)?;
    let Some((stored, rest)) = text.split_once('\t') else {
        return Ok(None);
    };
    let (to, history) = rest.split_once('\n').unwrap_or_default();
    let mut tries = tries::read(history);
    for answered in tries.iter_mut().filter(|tried| tried.code.is_some()) {
        answered.error = None;
    }
    let state = match row.get::<Option<String>>(0)?.as_deref() {
        None => State::Answered,
        Some("dead") => State::Dead,
        Some(_) => State::Pending,
    };
    let (attempts, last) = (row.get::<Option<i64>>(1)?, tries.last());
    Ok(Some(Trace {
        state,
        from: us.clone(),
        to: to.to_owned(),
        stored: stored.parse().ok().map(time),
        attempts: attempts.map_or(last.map_or(0, |last| last.number), i64::unsigned_abs),
        code: last
            .filter(|_| state != State::Pending)
            .and_then(|last| last.code.clone()),
        tries,
    }))
}

/// One for each host that has used the id.
async fn received(store: &Store, id: &str) -> Result<Vec<Trace>, Error> {
    let query = sql(
        "SELECT sender, address, answered_at, link, code FROM amorphos_arrivals WHERE id = $1 \
        ORDER BY answered_at DESC, seq DESC LIMIT $2",
    );
    let rows = store
        .fetch_all(query.bind(tries::field(id)).bind(MOST_ARRIVALS))
        .await?;
    let mut traces: Vec<Trace> = Vec::new();
    for row in rows.iter().rev() {
        let from: HostName = row.get::<String>(0)?.parse()?;
        let place = traces
            .iter()
            .position(|trace| trace.from == from)
            .unwrap_or(traces.len());
        if place == traces.len() {
            traces.push(Trace {
                state: State::Received,
                from,
                to: row.get(1)?,
                stored: None,
                tries: Vec::new(),
                attempts: 0,
                code: None,
            });
        }
        let trace = &mut traces[place];
        trace.attempts += 1;
        trace.code = row.get(4)?;
        trace.tries.push(Try {
            number: trace.attempts,
            at: time(row.get(2)?),
            link: row.get(3)?,
            code: trace.code.clone(),
            error: None,
        });
    }
    Ok(traces)
}

fn time(millis: i64) -> SystemTime {
    UNIX_EPOCH + clock::from_millis(millis)
}
