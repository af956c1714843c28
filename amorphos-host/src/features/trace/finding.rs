//! Reads what the tables say of one message.

use std::time::{SystemTime, UNIX_EPOCH};

use amorphos_core::HostName;
use amorphos_store::{Store, sql};

use crate::base::{Error, clock};
use crate::features::outbox::Outbox;
use crate::features::outbox::tries::{self, Try};

/// The most arrivals of one id that are read.
const MOST_ARRIVALS: i64 = 200;

/// One message, as its sender or its receiver saw it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trace {
    /// Its id.
    pub id: String,
    /// The id of the dead letter that it took the place of, if it was found by way of that.
    pub replaces: Option<String>,
    /// Where it stands.
    pub state: State,
    /// The id of the message of its order key that must end before this one can.
    pub behind: Option<String>,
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
    let mut traces = Vec::new();
    // One message's id may well be the idempotency key of another.
    let under_key = id_under(store, id).await?;
    for first in [id.to_owned()].into_iter().chain(under_key) {
        let (mut latest, mut replaces) = (first, None);
        while let Some(next) = id_under(store, &Outbox::successor_key(&latest)).await? {
            replaces.get_or_insert(latest);
            latest = next;
        }
        let found = sent(store, us, &latest).await?;
        traces.extend(found.map(|trace| Trace { replaces, ..trace }));
    }
    traces.extend(received(store, id).await?);
    Ok(traces)
}

async fn id_under(store: &Store, key: &str) -> Result<Option<String>, Error> {
    let query = sql("SELECT id FROM amorphos_send_keys WHERE send_key = $1");
    let row = store.fetch_optional(query.bind(key)).await?;
    Ok(row.map(|row| row.get(0)).transpose()?)
}

async fn sent(store: &Store, us: &HostName, id: &str) -> Result<Option<Trace>, Error> {
    // One statement, since an answer moves a message from one table to the other.
    let query = sql(
        "SELECT (SELECT state FROM amorphos_outbox WHERE id = $1), (SELECT attempts FROM amorphos_outbox WHERE id = $1), COALESCE(\
        (SELECT created_at || '\t' || host || '/' || protocol || '/' || service || '/' || action || '\n' || COALESCE(history, '') \
        FROM amorphos_outbox WHERE id = $1), (SELECT history FROM amorphos_receipts WHERE id = $1), ''), \
        (SELECT (SELECT id FROM amorphos_outbox WHERE host = own.host AND order_key = own.order_key AND state = 'ready' \
        ORDER BY seq LIMIT 1) FROM amorphos_outbox AS own WHERE own.id = $1 AND own.state || '' = 'held')",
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
        id: id.to_owned(),
        replaces: None,
        state,
        behind: row.get(3)?,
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
                id: id.to_owned(),
                replaces: None,
                state: State::Received,
                behind: None,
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
