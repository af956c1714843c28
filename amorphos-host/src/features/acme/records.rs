//! The account, the certificate and its schedule, in the database. Of the replicas that would take
//! the same step, only the one whose write finds the schedule unchanged does.

use amorphos_store::{Error, Query, Schema, Store, sql};
use tokio::sync::Mutex;

use super::schedule::{Schedule, Seconds};

const SCHEMA: Schema = Schema::new("amorphos-acme", &[include_str!("1.sql")]);
/// Apart from the rest, so that a replica of a release without this table still starts.
const ORDERS: Schema = Schema::new("amorphos-acme-orders", &[include_str!("orders-1.sql")]);

/// A certificate with its chain, and its key, as PEM.
#[derive(Clone, PartialEq)]
pub(super) struct Issued {
    pub(super) chain: String,
    pub(super) key: String,
}

/// An order whose certificate may have been issued, and the key that was made for it.
pub(super) struct OpenOrder {
    pub(super) url: String,
    pub(super) key: String,
    pub(super) placed_at: Seconds,
}

#[derive(Default)]
pub(super) struct Record {
    pub(super) version: i64,
    pub(super) schedule: Schedule,
    pub(super) issued: Option<Issued>,
}

/// Those of one name with one authority.
pub(super) struct Records {
    store: Store,
    name: String,
    directory: String,
    /// Anyone can ask for the challenge, so such questions take one connection at most.
    asking: Mutex<()>,
}

impl Records {
    pub(super) async fn open(store: Store, name: &str, directory: &str) -> Result<Self, Error> {
        store.migrate(&SCHEMA).await?;
        store.migrate(&ORDERS).await?;
        Ok(Self {
            store,
            name: name.into(),
            directory: directory.into(),
            asking: Mutex::default(),
        })
    }

    fn about(&self, statement: &'static str) -> Query {
        sql(statement).bind(&self.name).bind(&self.directory)
    }

    pub(super) async fn load(&self) -> Result<Record, Error> {
        let select = self.about(
            "SELECT version, schedule, chain, private_key FROM amorphos_acme_certificates
             WHERE name = $1 AND directory = $2",
        );
        let Some(row) = self.store.fetch_optional(select).await? else {
            return Ok(Record::default());
        };
        let pair = row
            .get::<Option<String>>(2)?
            .zip(row.get::<Option<String>>(3)?);
        Ok(Record {
            version: row.get(0)?,
            schedule: serde_json::from_str(&row.get::<String>(1)?).unwrap_or_default(),
            issued: pair.map(|(chain, key)| Issued { chain, key }),
        })
    }

    /// What other authorities have issued for the name.
    pub(super) async fn earlier(&self) -> Result<Vec<Issued>, Error> {
        let select = self.about(
            "SELECT chain, private_key FROM amorphos_acme_certificates
             WHERE name = $1 AND directory <> $2 AND chain IS NOT NULL",
        );
        let rows = self.store.fetch_all(select).await?.into_iter();
        rows.map(|row| {
            let (chain, key) = (row.get(0)?, row.get(1)?);
            Ok(Issued { chain, key })
        })
        .collect()
    }

    /// Stores the schedule of `record`, unless another replica has changed it since it was loaded.
    pub(super) async fn advance(&self, record: &mut Record) -> Result<bool, Error> {
        let write = self.about(
            "INSERT INTO amorphos_acme_certificates (name, directory, version, schedule)
             VALUES ($1, $2, $3 + 1, $4) ON CONFLICT (name, directory) DO UPDATE
             SET version = excluded.version, schedule = excluded.schedule
             WHERE amorphos_acme_certificates.version = $3",
        );
        let write = write.bind(record.version).bind(json(&record.schedule));
        let is_ours = self.store.execute(write).await? == 1;
        record.version += i64::from(is_ours);
        Ok(is_ours)
    }

    /// A certificate is kept whatever others have done meanwhile.
    pub(super) async fn keep(&self, issued: &Issued, schedule: &Schedule) -> Result<(), Error> {
        let update = self.about(
            "UPDATE amorphos_acme_certificates
             SET version = version + 1, schedule = $3, chain = $4, private_key = $5, challenge = NULL
             WHERE name = $1 AND directory = $2",
        );
        let update = update.bind(json(schedule)).bind(&issued.chain);
        let close =
            self.about("DELETE FROM amorphos_acme_orders WHERE name = $1 AND directory = $2");
        let mut transaction = self.store.begin().await?;
        transaction.execute(update.bind(&issued.key)).await?;
        transaction.execute(close).await?;
        transaction.commit().await
    }

    pub(super) async fn open_order(&self) -> Result<Option<OpenOrder>, Error> {
        let select = self.about(
            "SELECT url, private_key, placed_at FROM amorphos_acme_orders
             WHERE name = $1 AND directory = $2",
        );
        let Some(row) = self.store.fetch_optional(select).await? else {
            return Ok(None);
        };
        Ok(Some(OpenOrder {
            url: row.get(0)?,
            key: row.get(1)?,
            placed_at: row.get(2)?,
        }))
    }

    pub(super) async fn keep_order(&self, order: OpenOrder) -> Result<(), Error> {
        let write = self.about(
            "INSERT INTO amorphos_acme_orders VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (name, directory) DO UPDATE
             SET url = excluded.url, private_key = excluded.private_key, placed_at = excluded.placed_at",
        );
        let write = write.bind(order.url).bind(order.key).bind(order.placed_at);
        self.store.execute(write).await.map(drop)
    }

    /// Stores the answer to a challenge, for whichever replica the authority reaches.
    pub(super) async fn offer(&self, digest: &[u8]) -> Result<(), Error> {
        let update = self.about(
            "UPDATE amorphos_acme_certificates SET challenge = $3 WHERE name = $1 AND directory = $2",
        );
        self.store
            .execute(update.bind(digest.to_vec()))
            .await
            .map(drop)
    }

    /// The SHA-256 of the key authorization of the order that is under way, at any replica.
    pub(super) async fn challenge(&self) -> Option<[u8; 32]> {
        let _alone = self.asking.lock().await;
        let select = self.about(
            "SELECT challenge FROM amorphos_acme_certificates WHERE name = $1 AND directory = $2",
        );
        let row = self.store.fetch_optional(select).await.ok()??;
        row.get::<Option<Vec<u8>>>(0).ok()??.try_into().ok()
    }

    /// The contact that the authority has, and the credentials.
    pub(super) async fn account(&self) -> Result<Option<(String, String)>, Error> {
        let select =
            sql("SELECT contact, credentials FROM amorphos_acme_accounts WHERE directory = $1");
        let row = self
            .store
            .fetch_optional(select.bind(&self.directory))
            .await?;
        row.map(|row| Ok((row.get(0)?, row.get(1)?))).transpose()
    }

    pub(super) async fn keep_account(&self, contact: &str, credentials: &str) -> Result<(), Error> {
        let write = sql(
            "INSERT INTO amorphos_acme_accounts VALUES ($1, $2, $3) ON CONFLICT (directory)
             DO UPDATE SET contact = excluded.contact, credentials = excluded.credentials",
        );
        let write = write.bind(&self.directory).bind(contact).bind(credentials);
        self.store.execute(write).await.map(drop)
    }
}

fn json(schedule: &Schedule) -> String {
    serde_json::to_string(schedule).expect("a schedule is numbers and text")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn of_two_replicas_with_the_same_record_one_advances_it() {
        let store = Store::temporary().await.unwrap();
        let records = Records::open(store, "a.example", "https://ca.example");
        let records = records.await.unwrap();
        for _ in 0..2 {
            let mut first = records.load().await.unwrap();
            let mut second = records.load().await.unwrap();
            assert!(records.advance(&mut first).await.unwrap());
            assert!(!records.advance(&mut second).await.unwrap());
            assert!(records.advance(&mut first).await.unwrap());
        }
    }
}
