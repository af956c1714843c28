//! Logins in the store. Only a token's hash is kept, and a token works only for the host that it
//! was given to.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use amorphos::store::{Query, Row, Store, Transaction, sql};
use amorphos::{Context, Failure, Host, HostName};
use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;

use crate::{Account, Limits, accounts, password};

/// One protocol's sessions, in the tables of [`SCHEMA`](crate::SCHEMA).
///
/// A session's token is 256 random bits, known only to the host that opened it. Its id is the
/// token's hash, which is all that is stored, and is safe to name in pushes and in the outbox.
#[derive(Clone, Debug)]
pub struct Sessions {
    protocol: &'static str,
    limits: Limits,
}

/// A session that had not expired when it was looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    id: String,
    host: HostName,
    user: String,
    account: Option<i64>,
    pub(crate) replica: String,
    expires: i64,
}

impl Session {
    /// The id of the session that has `token`.
    pub fn id_of(token: &str) -> String {
        BASE64.encode(digest(&SHA256, token.as_bytes()))
    }

    /// Its id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The host that opened it.
    pub fn host(&self) -> &HostName {
        &self.host
    }

    /// Whose it is.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// The [id](Account::id) of the user's account, unless the user is a guest.
    pub fn account(&self) -> Option<i64> {
        self.account
    }

    /// When it expires.
    pub fn expires(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.expires.unsigned_abs())
    }

    /// Ends it, apart from any transaction.
    pub async fn end(&self, store: &Store) -> Result<(), Failure> {
        let delete = sql("DELETE FROM bridge_sessions WHERE id = $1");
        store.execute(delete.bind(&self.id)).await?;
        Ok(())
    }

    fn read(row: &Row) -> Result<Self, Failure> {
        Ok(Self {
            id: row.get(0)?,
            host: row.get::<String>(1)?.parse()?,
            user: row.get(2)?,
            account: row.get(3)?,
            replica: row.get(4)?,
            expires: row.get(5)?,
        })
    }
}

fn millis(time: SystemTime) -> i64 {
    let elapsed = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_millis().try_into().unwrap_or(i64::MAX)
}

impl Sessions {
    /// The sessions of `protocol`.
    pub fn new(protocol: &'static str, limits: &Limits) -> Self {
        Self {
            protocol,
            limits: limits.clone(),
        }
    }

    /// Opens a session for the calling host, in the handler's transaction, and gives its token. Use a
    /// plain action: a durable one would store the token with its answer.
    pub async fn open<S>(
        &self,
        cx: &Context<S>,
        account: &Account,
    ) -> Result<(String, Session), Failure> {
        self.insert(cx, account.name(), Some(account)).await
    }

    /// Like [`open`](Self::open), for a user with no account here: an anonymous one, or an upstream's.
    pub async fn open_guest<S>(
        &self,
        cx: &Context<S>,
        user: &str,
    ) -> Result<(String, Session), Failure> {
        self.insert(cx, user, None).await
    }

    async fn insert<S>(
        &self,
        cx: &Context<S>,
        user: &str,
        account: Option<&Account>,
    ) -> Result<(String, Session), Failure> {
        let (token, now) = (BASE64.encode(password::random::<32>()?), SystemTime::now());
        let session = Session {
            id: Session::id_of(&token),
            host: cx.sender().host().clone(),
            user: user.to_owned(),
            account: account.map(Account::id),
            replica: cx.host().replicas().id().to_owned(),
            expires: millis(now + self.limits.session_lifetime),
        };
        let (protocol, host) = (self.protocol, session.host.as_str());
        let mut tx = cx.transaction().await?;
        accounts::lock(&mut tx, protocol).await?;
        if let Some(account) = account {
            let same = sql("SELECT id FROM bridge_accounts WHERE id = $1 AND hash = $2");
            let same = same.bind(account.id()).bind(&account.password.0);
            if tx.fetch_optional(same).await?.is_none() {
                return Err(Failure::forbidden(
                    "the account has just been removed, or given a new password",
                ));
            }
        }
        let expired = sql("DELETE FROM bridge_sessions WHERE protocol = $1 AND expires <= $2");
        tx.execute(expired.bind(protocol).bind(millis(now))).await?;
        let oldest = sql(
            "DELETE FROM bridge_sessions WHERE protocol = $1 AND host = $2 AND name = $3 AND seq NOT IN (\
            SELECT seq FROM bridge_sessions WHERE protocol = $1 AND host = $2 AND name = $3 ORDER BY seq DESC LIMIT $4)",
        );
        let kept = self.limits.sessions_per_user as i64 - 1;
        tx.execute(oldest.bind(protocol).bind(host).bind(user).bind(kept))
            .await?;
        let count = sql("SELECT COUNT(*) FROM bridge_sessions WHERE protocol = $1 AND host = $2");
        let count: i64 = tx
            .fetch_one(count.bind(protocol).bind(host))
            .await?
            .get(0)?;
        let most = self.limits.sessions_per_host;
        if count >= most as i64 {
            return Err(Failure::overloaded(format!(
                "{host} has reached the limit sessions-per-host of {most}"
            )));
        }
        let insert = sql(
            "INSERT INTO bridge_sessions (id, protocol, host, name, account, replica, expires) \
            VALUES ($1, $2, $3, $4, $5, $6, $7)",
        );
        let insert = insert
            .bind(&session.id)
            .bind(protocol)
            .bind(host)
            .bind(user);
        tx.execute(
            insert
                .bind(session.account)
                .bind(&session.replica)
                .bind(session.expires),
        )
        .await?;
        Ok((token, session))
    }

    /// The session that has `token`, if the calling host opened it.
    pub async fn find<S>(&self, cx: &Context<S>, token: &str) -> Result<Option<Session>, Failure> {
        let session = self.get(cx.store()?, &Session::id_of(token)).await?;
        Ok(session.filter(|session| session.host() == cx.sender().host()))
    }

    /// The session that has `id`, whoever opened it. An id proves nothing about who names it.
    pub async fn get(&self, store: &Store, id: &str) -> Result<Option<Session>, Failure> {
        let query = sql(
            "SELECT id, host, name, account, replica, expires FROM bridge_sessions \
            WHERE protocol = $1 AND id = $2 AND expires > $3",
        );
        Ok(self.unexpired(store, query, id).await?.pop())
    }

    /// Whether `session` is known to have ended. While the store is down, it is not.
    pub async fn has_ended(&self, host: &Host, session: &Session) -> bool {
        let Ok(store) = host.store().await else {
            return false;
        };
        self.get(&store, session.id()).await == Ok(None)
    }

    /// Every session.
    pub async fn all(&self, store: &Store) -> Result<Vec<Session>, Failure> {
        let query = sql(
            "SELECT id, host, name, account, replica, expires FROM bridge_sessions \
            WHERE protocol = $1 AND expires > $2",
        );
        let query = query.bind(self.protocol).bind(millis(SystemTime::now()));
        let rows = store.fetch_all(query).await?;
        rows.iter().map(Session::read).collect()
    }

    /// The sessions of `user`, oldest first.
    pub async fn of_user(&self, store: &Store, user: &str) -> Result<Vec<Session>, Failure> {
        let query = sql(
            "SELECT id, host, name, account, replica, expires FROM bridge_sessions \
            WHERE protocol = $1 AND name = $2 AND expires > $3 ORDER BY seq",
        );
        self.unexpired(store, query, user).await
    }

    async fn unexpired(
        &self,
        store: &Store,
        query: Query,
        key: &str,
    ) -> Result<Vec<Session>, Failure> {
        let now = millis(SystemTime::now());
        let query = query.bind(self.protocol).bind(key).bind(now);
        let rows = store.fetch_all(query).await?;
        rows.iter().map(Session::read).collect()
    }

    /// Ends the session that has `id`, and says whether there was one.
    pub async fn close(&self, tx: &mut Transaction, id: &str) -> Result<bool, Failure> {
        let delete = sql("DELETE FROM bridge_sessions WHERE protocol = $1 AND id = $2");
        Ok(tx.execute(delete.bind(self.protocol).bind(id)).await? > 0)
    }
}
