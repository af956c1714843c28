//! A protocol's accounts in the store. A password is kept only as its hash, and a failed login
//! never tells whether the name exists.

use std::sync::{Arc, Once};

use amorphos::Failure;
use amorphos::store::{Query, Row, Store, Transaction, sql};

use crate::backoff::Backoff;
use crate::names::{normalised, spellings};
use crate::password::{Hashed, Hasher};

const NAME_BYTES: usize = 64;
const PASSWORD_BYTES: usize = 1024;
const MOST_ACCOUNTS: i64 = 100_000;

/// One protocol's accounts, in the tables of [`SCHEMA`](crate::SCHEMA). Clones share one bounded
/// queue for hashing and one record of failed logins, so a service keeps one in its state.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let store = amorphos::store::Store::temporary().await?;
/// store.migrate(&amorphos_bridge::SCHEMA).await?;
/// let accounts = amorphos_bridge::Accounts::new("exon");
/// accounts.add(&store, "ada", "correct horse").await?;
/// assert!(accounts.verify(&store, "ada", "correct horse").await?.is_some());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Accounts {
    protocol: &'static str,
    name_rule: fn(&str) -> Result<(), Failure>,
    hasher: Hasher,
    backoff: Backoff,
    warned: Arc<Once>,
}

/// An account that existed when it was looked up.
#[derive(Clone, Debug)]
pub struct Account {
    id: i64,
    name: String,
    /// Its password then, so that a login which a new one overtakes opens no session.
    pub(crate) password: Hashed,
}

impl PartialEq for Account {
    fn eq(&self, other: &Self) -> bool {
        (self.id, &self.name) == (other.id, &other.name)
    }
}

impl Eq for Account {}

impl Account {
    /// A number that no other account ever has, even one of the same name.
    pub fn id(&self) -> i64 {
        self.id
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// From the columns `id`, `name` and `hash`.
    fn read(row: &Row) -> Result<Self, Failure> {
        Ok(Self {
            id: row.get(0)?,
            name: row.get(1)?,
            password: Hashed(row.get(2)?),
        })
    }
}

impl Accounts {
    /// The accounts of `protocol`. A name has 1 to 64 bytes, no control characters and no outer
    /// spaces, and its case counts. Names and passwords compare in Unicode NFC.
    pub fn new(protocol: &'static str) -> Self {
        Self {
            protocol,
            name_rule: |_| Ok(()),
            hasher: Hasher::new(),
            backoff: Backoff::default(),
            warned: Arc::new(Once::new()),
        }
    }

    /// Also has new names pass `rule`, for a protocol that cannot carry every name.
    #[must_use]
    pub fn name_rule(mut self, rule: fn(&str) -> Result<(), Failure>) -> Self {
        self.name_rule = rule;
        self
    }

    /// Adds an account. A name in use fails with the code `name-taken`. A password has 1 to 1,024
    /// bytes and no control characters.
    pub async fn add(&self, store: &Store, name: &str, password: &str) -> Result<Account, Failure> {
        let hashed = self.hash(password).await?;
        let mut tx = store.begin().await?;
        let account = self.insert(&mut tx, name, &hashed).await?;
        tx.commit().await?;
        Ok(account)
    }

    /// The slow half of [`add`](Self::add), to do before a transaction begins.
    pub async fn hash(&self, password: &str) -> Result<Hashed, Failure> {
        check_text("password", password, PASSWORD_BYTES)?;
        self.hasher.hash(&normalised(password)).await
    }

    /// The other half, within `tx`. A `name-taken` leaves `tx` usable.
    pub async fn insert(
        &self,
        tx: &mut Transaction,
        name: &str,
        password: &Hashed,
    ) -> Result<Account, Failure> {
        let (same, name) = (self.named(name), &*normalised(name));
        check_text("user name", name, NAME_BYTES)?;
        if name.trim() != name {
            return Err(Failure::invalid_payload(
                "a user name cannot start or end with a space",
            ));
        }
        (self.name_rule)(name)?;
        lock(tx, self.protocol).await?;
        let count = sql("SELECT COUNT(*) FROM bridge_accounts WHERE protocol = $1");
        if tx
            .fetch_one(count.bind(self.protocol))
            .await?
            .get::<i64>(0)?
            >= MOST_ACCOUNTS
        {
            return Err(Failure::too_large(format!(
                "{} has the limit of {MOST_ACCOUNTS} accounts",
                self.protocol
            )));
        }
        if tx.fetch_optional(same).await?.is_some() {
            let reason = format!("{} already has a user {name:?}", self.protocol);
            return Err(Failure::new("name-taken", reason));
        }
        let insert = sql(
            "INSERT INTO bridge_accounts (protocol, name, hash) VALUES ($1, $2, $3) RETURNING id, name, hash",
        );
        let insert = insert.bind(self.protocol).bind(name).bind(&password.0);
        Account::read(&tx.fetch_one(insert).await?)
    }

    /// Replaces an account's password, and ends its sessions. Says whether there is such an account.
    ///
    /// The account keeps its [id](Account::id), and so whatever else it has. Clients that are
    /// connected lose their logins too.
    pub async fn set_password(
        &self,
        store: &Store,
        name: &str,
        password: &str,
    ) -> Result<bool, Failure> {
        let hashed = self.hash(password).await?;
        let update = sql("UPDATE bridge_accounts SET hash = $1 WHERE id = $2").bind(hashed.0);
        self.change(store, name, update).await
    }

    /// Removes an account and ends its sessions. Says whether there was one.
    pub async fn remove(&self, store: &Store, name: &str) -> Result<bool, Failure> {
        self.change(
            store,
            name,
            sql("DELETE FROM bridge_accounts WHERE id = $1"),
        )
        .await
    }

    /// Runs `statement` with the account's id as its last parameter, and ends the account's sessions.
    async fn change(&self, store: &Store, name: &str, statement: Query) -> Result<bool, Failure> {
        let Some(account) = self.find(store, name).await? else {
            return Ok(false);
        };
        let mut tx = store.begin().await?;
        lock(&mut tx, self.protocol).await?;
        let sessions =
            sql("DELETE FROM bridge_sessions WHERE protocol = $1 AND name = $2 AND account = $3");
        tx.execute(
            sessions
                .bind(self.protocol)
                .bind(account.name)
                .bind(account.id),
        )
        .await?;
        let changed = tx.execute(statement.bind(account.id)).await? > 0;
        tx.commit().await?;
        Ok(changed)
    }

    /// Every account, by name.
    pub async fn list(&self, store: &Store) -> Result<Vec<Account>, Failure> {
        let query = sql("SELECT id, name, hash FROM bridge_accounts WHERE protocol = $1");
        let rows = store.fetch_all(query.bind(self.protocol)).await?;
        let mut accounts = rows
            .iter()
            .map(Account::read)
            .collect::<Result<Vec<_>, _>>()?;
        accounts.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(accounts)
    }

    /// The account called `name`, in whichever Unicode form. Of several, which only the first release
    /// could make, it is the one that is spelt exactly so.
    pub async fn find(&self, store: &Store, name: &str) -> Result<Option<Account>, Failure> {
        let rows = store.fetch_all(self.named(name)).await?;
        let accounts = rows
            .iter()
            .map(Account::read)
            .collect::<Result<Vec<_>, _>>()?;
        if accounts.len() > 1 {
            self.warned.call_once(|| tracing::warn!(
                protocol = self.protocol,
                name,
                "several accounts have this name in different Unicode forms; each answers only to its own, until the others are removed"
            ));
        }
        let composed = normalised(name);
        let distance =
            |account: &Account| (account.name != name, account.name != composed, account.id);
        Ok(accounts.into_iter().min_by_key(distance))
    }

    fn named(&self, name: &str) -> Query {
        // No form of a name is over three times as long as another.
        let forms = match name.len() <= 3 * NAME_BYTES {
            true => spellings(name),
            false => Vec::new(),
        };
        let query = sql(
            "SELECT id, name, hash FROM bridge_accounts WHERE protocol = $1 AND name = ANY($2)",
        );
        query.bind(self.protocol).bind(forms)
    }

    /// The account, if the password is its own. An unknown name and a wrong password take the same
    /// work, and then 0.5 to 2 s more, during which other logins of that name wait. So call this
    /// before a transaction begins. It fails with `overloaded` while 64 passwords are waiting to be
    /// hashed, or if the name's turn is over 4 s away.
    pub async fn verify(
        &self,
        store: &Store,
        name: &str,
        password: &str,
    ) -> Result<Option<Account>, Failure> {
        let paced = normalised(name);
        self.backoff.check(&paced)?;
        let account = self.find(store, name).await?;
        let hash = account.as_ref().map(|account| account.password.0.as_str());
        let composed = normalised(password);
        // The first release hashed a password as it was typed.
        let is_right = password.len() <= 3 * PASSWORD_BYTES
            && (self.hasher.matches(&composed, hash).await?
                || (composed != password && self.hasher.matches(password, hash).await?));
        self.backoff.pace(&paced, is_right).await?;
        Ok(account.filter(|_| is_right))
    }
}

/// Orders the changes to one protocol's accounts and sessions.
pub(crate) async fn lock(tx: &mut Transaction, protocol: &str) -> Result<(), Failure> {
    Ok(tx.lock(&format!("bridge-logins/{protocol}")).await?)
}

fn check_text(what: &str, text: &str, most: usize) -> Result<(), Failure> {
    if text.is_empty() || text.len() > most || text.contains(char::is_control) {
        return Err(Failure::invalid_payload(format!(
            "a {what} has 1 to {most} bytes and no control characters"
        )));
    }
    Ok(())
}
