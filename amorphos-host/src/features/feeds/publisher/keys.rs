//! Idempotency keys. A key stands for the first events published under it, and for no other content.
//!
//! The keys are kept, and forgotten after 7 days, in the table that has those of sends. A prefix
//! keeps the two sets apart.

use amorphos_store::{Transaction, sql};

use super::log::{self, NewEvents};
use crate::base::{Error, ErrorKind, ids};
use crate::storage::StoredTime;

const KEY_BYTES: usize = 512;

/// A key, with the content that it was given for.
pub(super) struct Key {
    given: String,
    /// A hash of the feed, the topic and the payloads.
    content: String,
}

impl Key {
    pub(super) fn new(given: String, feed: &str, events: &NewEvents) -> Result<Self, Error> {
        let refuse = |kind| {
            let message = format!("an idempotency key has 1 to {KEY_BYTES} bytes");
            Err(Error::new(kind, message))
        };
        match given.len() {
            0 => return refuse(ErrorKind::Invalid),
            1..=KEY_BYTES => {}
            _ => return refuse(ErrorKind::TooLarge),
        }
        let payloads = Vec::from_iter(
            events
                .payloads
                .iter()
                .flatten()
                .map(|payload| payload.as_str()),
        );
        let content = serde_json::json!([feed, events.topic, payloads]).to_string();
        let content = ids::hex(&ids::fingerprint(&content));
        Ok(Self { given, content })
    }

    fn stored(&self) -> String {
        format!("\0publish\0{}", self.given)
    }

    fn conflict(&self) -> Error {
        let key = &self.given;
        let message = format!("the idempotency key {key:?} was used for another event");
        let error = Error::new(ErrorKind::Invalid, message).with_code("idempotency-conflict");
        error.with_advice("use a new key for new content")
    }

    /// The number of the last event that was published under this key, if it has been used.
    pub(super) async fn find(
        &self,
        transaction: &mut Transaction,
        feed: &str,
        topic: &str,
    ) -> Result<Option<u64>, Error> {
        // A repeat waits here for a first try that is still under way. Publishing takes this lock
        // anyway, so keys add no lock that could deadlock with it.
        log::lock(transaction, feed, topic).await?;
        let query =
            sql("SELECT content, CAST(id AS BIGINT) FROM amorphos_send_keys WHERE send_key = $1");
        let query = query.bind(self.stored());
        match transaction.fetch_optional(query).await? {
            Some(row) if row.get::<String>(0)? != self.content => Err(self.conflict()),
            Some(row) => Ok(Some(row.get::<i64>(1)?.cast_unsigned())),
            None => Ok(None),
        }
    }

    pub(super) async fn store(
        &self,
        transaction: &mut Transaction,
        last: u64,
        now: StoredTime,
    ) -> Result<(), Error> {
        let insert = sql("INSERT INTO amorphos_send_keys VALUES ($1, $2, $3, $4)");
        let insert = insert.bind(self.stored()).bind(&self.content);
        let insert = insert.bind(last.to_string()).bind(now.running_seconds());
        match transaction.execute(insert).await {
            // It was used in another topic at the same time.
            Err(amorphos_store::Error::Constraint { .. }) => Err(self.conflict()),
            outcome => Ok(outcome.map(drop)?),
        }
    }
}
