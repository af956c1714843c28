//! Idempotency keys. A key stands for the first message stored under it, and for no other content.

use std::collections::HashMap;

use amorphos_store::{Query, Row, Transaction, Value, sql};

use super::NewMessage;
use crate::base::{Error, ErrorKind, ids};
use crate::storage::StoredTime;

/// The content and message id of each key that is in use.
#[derive(Default)]
pub(super) struct Keys {
    known: HashMap<String, (String, String)>,
    new: Vec<String>,
}

fn content(message: &NewMessage) -> String {
    let NewMessage {
        request,
        order_key,
        delay,
        batch_length,
        ..
    } = message;
    let parts = (
        request.sender(),
        request.to().to_string(),
        order_key,
        batch_length,
        delay.as_millis() as u64,
        request.payload().as_str(),
    );
    ids::hex(&ids::fingerprint(&serde_json::json!(parts).to_string()))
}

impl NewMessage {
    pub(super) fn id(&self) -> &str {
        self.request.id()
    }

    pub(super) fn has_key(&self) -> bool {
        self.idempotency_key.is_some()
    }

    /// Whether it has the key and content of `other`.
    pub(super) fn repeats(&self, other: &Self) -> bool {
        self.idempotency_key == other.idempotency_key && content(self) == content(other)
    }
}

impl Keys {
    /// The query for the keys of `messages`, if they have any.
    pub(super) fn query<'a>(messages: impl Iterator<Item = &'a NewMessage>) -> Option<Query> {
        let keys: Vec<_> = messages
            .filter_map(|message| message.idempotency_key.clone())
            .collect();
        let query = sql(
            "SELECT k.value, (SELECT content FROM amorphos_send_keys WHERE send_key = k.value), \
            (SELECT id FROM amorphos_send_keys WHERE send_key = k.value) FROM (SELECT unnest($1) AS value) AS k",
        );
        (!keys.is_empty()).then(|| query.bind(keys))
    }

    pub(super) fn read(rows: Vec<Row>) -> Result<Self, amorphos_store::Error> {
        let mut keys = Self::default();
        for row in rows {
            if let (Some(content), Some(id)) = (row.get(1)?, row.get(2)?) {
                keys.known.insert(row.get(0)?, (content, id));
            }
        }
        Ok(keys)
    }

    /// Takes the repeats out of `batch`, and gives the id of every message. After an error none of
    /// the batch's keys is taken.
    pub(super) fn sift(&mut self, batch: &mut Vec<NewMessage>) -> Result<Vec<String>, Error> {
        let (before, mut ids) = (self.new.len(), Vec::new());
        for message in batch.iter() {
            let mut id = message.request.id().to_owned();
            if let Some(key) = &message.idempotency_key {
                let ours = content(message);
                let (first, first_id) = self.known.entry(key.clone()).or_insert_with(|| {
                    self.new.push(key.clone());
                    (ours.clone(), id)
                });
                if *first != ours {
                    let message = format!(
                        "the idempotency key {key:?} was used for another message, {first_id}"
                    );
                    self.new
                        .drain(before..)
                        .for_each(|key| _ = self.known.remove(&key));
                    let error =
                        Error::new(ErrorKind::Invalid, message).with_code("idempotency-conflict");
                    return Err(error.with_advice("use a new key for new content"));
                }
                id = first_id.clone();
            }
            ids.push(id);
        }
        let mut given = ids.iter();
        batch.retain(|message| given.next().is_some_and(|id| id == message.request.id()));
        Ok(ids)
    }

    pub(super) async fn store(
        self,
        transaction: &mut Transaction,
        now: StoredTime,
    ) -> Result<(), amorphos_store::Error> {
        let row = |key: &String| {
            let (content, id) = &self.known[key];
            vec![
                Value::from(key),
                content.into(),
                id.into(),
                now.running_seconds().into(),
            ]
        };
        let rows = self.new.iter().map(row).collect();
        transaction
            .insert(
                "amorphos_send_keys",
                &["send_key", "content", "id", "stored_at"],
                rows,
            )
            .await
    }
}
