//! Whose database it is, and its clock. No host starts on the data of another name unless told to.

use amorphos_core::HostName;
use amorphos_store::{Error, Row, Store, Transaction, sql};

use super::StoredTime;
use crate::base::{StartError, clock};

/// The longest that running replicas leave the clock unsaved, in milliseconds.
const USUAL_GAP: i64 = 30_000;

#[derive(Clone)]
pub(super) struct Owner {
    pub(super) name: HostName,
    pub(super) renamed_from: Option<HostName>,
}

fn time(row: &Row) -> Result<StoredTime, Error> {
    Ok(StoredTime {
        steady: row.get(0)?,
        downtime: row.get(1)?,
    })
}

impl Owner {
    /// Takes the database, and gives the time to go on from.
    pub(super) async fn claim(&self, store: &Store) -> Result<StoredTime, StartError> {
        let (us, wall) = (self.name.as_str(), clock::millis());
        let mut transaction = store.begin().await?;
        transaction.lock("amorphos-host").await?;
        let read = || sql("SELECT steady, downtime, wall, name FROM amorphos_host FOR UPDATE");
        let row = match transaction.fetch_optional(read()).await? {
            Some(row) => row,
            None => {
                self.first_claim(&mut transaction, store.is_shared(), wall)
                    .await?;
                transaction.fetch_one(read()).await?
            }
        };
        let owner: String = row.get(3)?;
        if owner != us {
            if self.renamed_from.as_ref().map(HostName::as_str) != Some(&owner) {
                return Err(StartError::Identity(format!(
                    "the database belongs to the host {owner}; give {us} a database of its own, or, \
                     to rename the host, set `renamed-from = \"{owner}\"` (`Config::renamed_from`)"
                )));
            }
            rename(&mut transaction, &owner, us).await?;
        }
        let usual = if store.is_shared() { USUAL_GAP } else { 0 };
        let now = time(&row)?.resumed(wall - row.get::<i64>(2)?, usual);
        let update =
            sql("UPDATE amorphos_host SET name = $1, steady = $2, downtime = $3, wall = $4");
        transaction
            .execute(
                update
                    .bind(us)
                    .bind(now.steady)
                    .bind(now.downtime)
                    .bind(wall),
            )
            .await?;
        transaction.commit().await?;
        Ok(now)
    }

    /// Data of format 1 has wall times, and a name only on PostgreSQL. A lone host is taken to have
    /// been off since it last dealt with a waiting message.
    async fn first_claim(
        &self,
        transaction: &mut Transaction,
        is_shared: bool,
        wall: i64,
    ) -> Result<(), Error> {
        let mut last_run = wall;
        if !is_shared {
            let latest = sql("SELECT MAX(due_at) FROM amorphos_outbox WHERE state = 'ready'");
            let latest: Option<i64> = transaction.fetch_one(latest).await?.get(0)?;
            last_run = latest.unwrap_or(wall);
        }
        let insert = sql(
            "INSERT INTO amorphos_host VALUES (1, COALESCE((SELECT name FROM amorphos_identity), $1), $2, $2, 0)",
        );
        let insert = insert.bind(self.name.as_str()).bind(last_run.min(wall));
        transaction.execute(insert).await.map(drop)
    }
}

/// A receiver knows a duplicate by its sender's name, so under the new one a message that has been
/// tried could take effect twice. The operator decides on those, and on the rest of their order keys.
async fn rename(transaction: &mut Transaction, from: &str, to: &str) -> Result<(), Error> {
    let reason = format!(
        "it waited when this host was renamed from {from}, and may have taken effect under that name"
    );
    let tried = sql(
        "UPDATE amorphos_outbox SET state = 'dead', last_error = $1 WHERE state <> 'dead' AND (attempts > 0 \
        OR (host, order_key) IN (SELECT host, order_key FROM amorphos_outbox WHERE state <> 'dead' AND attempts > 0))",
    );
    let dead_letters = transaction.execute(tried.bind(reason)).await?;
    let to_itself = sql("UPDATE amorphos_outbox SET host = $2 WHERE host = $1");
    transaction.execute(to_itself.bind(from).bind(to)).await?;
    transaction
        .execute(sql("UPDATE amorphos_identity SET name = $1").bind(to))
        .await?;
    tracing::warn!(
        from,
        to,
        dead_letters,
        "renamed the host; sends that had been tried are now dead letters"
    );
    Ok(())
}

/// Saves `now`, and gives the latest time that any replica has saved.
pub(super) async fn save_time(store: &Store, now: StoredTime) -> Result<StoredTime, Error> {
    let update = sql(
        "UPDATE amorphos_host SET steady = CASE WHEN steady > $1 THEN steady ELSE $1 END, wall = $2 \
        RETURNING steady, downtime",
    );
    let mut transaction = store.begin().await?;
    let row = transaction
        .fetch_one(update.bind(now.steady).bind(clock::millis()))
        .await?;
    transaction.commit().await?;
    time(&row)
}
