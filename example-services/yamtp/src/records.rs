//! The page `/records.yamtp`: JSON values under keys, in the host's store. PUT never changes a
//! record, UPDATE never creates one, and DELETE only marks it.

use amorphos::Failure;
use amorphos::store::{Query, Schema, sql};
use serde_json::Value;

use crate::service::NAME;
use crate::{Method, Outcome, Page, PageCall};

const KEY_BYTES: usize = 512;
const VALUE_BYTES: usize = 64 << 10;
const NO_RECORD: &str = "there is no record with this key";

/// A deleted record keeps its row, and a later one of the same key gets another.
pub(crate) const SCHEMA: Schema = Schema::new(
    NAME,
    &["CREATE TABLE yamtp_records (
    seq BIGINT PRIMARY KEY,
    name TEXT NOT NULL,
    json TEXT NOT NULL,
    deleted BIGINT NOT NULL
);
CREATE UNIQUE INDEX yamtp_records_live ON yamtp_records (name) WHERE deleted = 0"],
);

pub(crate) fn page(most: u32) -> Page {
    Page::new()
        .on(Method::Get, get)
        .on(Method::Put, move |call| put(call, most))
        .on(Method::Update, async |call: PageCall| {
            let update = sql("UPDATE yamtp_records SET json = $2 WHERE name = $1 AND deleted = 0");
            change(&call, update.bind(key(&call)?).bind(value(&call)?)).await
        })
        .on(Method::Delete, async |call: PageCall| {
            let delete =
                sql("UPDATE yamtp_records SET deleted = 1 WHERE name = $1 AND deleted = 0");
            change(&call, delete.bind(key(&call)?)).await
        })
}

fn key(call: &PageCall) -> Result<&str, Failure> {
    let key = call.message()["key"].as_str();
    key.filter(|key| (1..=KEY_BYTES).contains(&key.len()))
        .ok_or_else(|| {
            Failure::invalid_payload(format!(
                "the message must be an object whose key is a string of 1 to {KEY_BYTES} bytes"
            ))
        })
}

fn value(call: &PageCall) -> Result<String, Failure> {
    let value = call.request.message.get("value").map(ToString::to_string);
    let json = value.ok_or_else(|| Failure::invalid_payload("the message has no value"))?;
    if json.len() > VALUE_BYTES {
        return Err(Failure::too_large(format!(
            "the value has {} bytes as JSON, over the limit of {VALUE_BYTES}",
            json.len()
        )));
    }
    Ok(json)
}

fn find(key: &str) -> Query {
    sql("SELECT json FROM yamtp_records WHERE name = $1 AND deleted = 0").bind(key)
}

async fn get(call: PageCall) -> Result<Outcome, Failure> {
    let Some(row) = call
        .context()
        .store()?
        .fetch_optional(find(key(&call)?))
        .await?
    else {
        return Ok(Outcome::fail(NO_RECORD));
    };
    Outcome::pass_json(&row.get::<String>(0)?)
}

async fn put(call: PageCall, most: u32) -> Result<Outcome, Failure> {
    let (key, json) = (key(&call)?, value(&call)?);
    let mut tx = call.context().transaction().await?;
    tx.lock("yamtp-records").await?;
    if tx.fetch_optional(find(key)).await?.is_some() {
        return Ok(Outcome::fail("a record with this key exists"));
    }
    let count: i64 = tx
        .fetch_one(sql("SELECT COALESCE(MAX(seq), 0) FROM yamtp_records"))
        .await?
        .get(0)?;
    if count >= most.into() {
        return Ok(Outcome::fail(format!(
            "the limit max-records of {most} is reached"
        )));
    }
    let insert = sql("INSERT INTO yamtp_records (seq, name, json, deleted) VALUES ($1, $2, $3, 0)");
    tx.execute(insert.bind(count + 1).bind(key).bind(json))
        .await?;
    Ok(Outcome::pass(Value::Null))
}

async fn change(call: &PageCall, statement: Query) -> Result<Outcome, Failure> {
    Ok(
        match call
            .context()
            .transaction()
            .await?
            .execute(statement)
            .await?
        {
            0 => Outcome::fail(NO_RECORD),
            _ => Outcome::pass(Value::Null),
        },
    )
}
