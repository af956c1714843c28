//! Making a statement.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostName, Payload};
use futures_util::future::BoxFuture;
use serde::Serialize;

use super::Statement;
use super::issuers::keys_in;
use super::jws::{Claims, LAST_TIME};
use super::own_keys::OwnKeys;
use super::verifying::{check_size, check_type};
use crate::base::{Error, ErrorKind, clock};
use crate::rpc::{Host, refuse_inside_transaction};

/// How long we wait to see what our own name serves.
const COPY_PATIENCE: Duration = Duration::from_secs(2);

/// A statement that is yet to be signed: await it. See [`Host::sign`].
#[derive(Debug)]
#[must_use = "nothing is signed until this is awaited"]
pub struct Signing<T> {
    host: Host,
    kind: String,
    payload: Result<Payload, Error>,
    audience: Option<HostName>,
    life: Option<Duration>,
    payload_type: PhantomData<fn() -> T>,
}

impl Host {
    /// Signs `payload`, which must come out as a JSON object. `kind` is the statement's type, which
    /// says what it is for, such as `blog/post`. Whoever holds the statement can read the payload.
    ///
    /// The first use makes a key, which needs a [`data_dir`](crate::Config::data_dir) or a database.
    /// On PostgreSQL a new key first signs after 4 s, once every replica publishes it. A handler
    /// must sign before it begins its transaction.
    pub fn sign<T: Serialize>(&self, kind: &str, payload: &T) -> Signing<T> {
        Signing {
            host: self.clone(),
            kind: kind.to_owned(),
            payload: Payload::new(payload).map_err(Error::unsendable),
            audience: None,
            life: None,
            payload_type: PhantomData,
        }
    }

    /// Checks that other hosts can find the key that signs our statements. Only a host with an
    /// [`endpoint`](crate::Config::endpoint) or [`keep_linked`](crate::Config::keep_linked) can fail
    /// this, since its name may serve a copy of [`info`](Self::info) that is older than the key.
    pub async fn check_statement_key(&self) -> Result<(), Error> {
        let (engine, us) = (self.engine(), self.name());
        let kid = self.part::<Arc<OwnKeys>>().signing_kid();
        let Some(kid) = kid.filter(|_| engine.is_published_by_copy) else {
            return Ok(());
        };
        let is_served = || {
            let served = engine.discovery.cached(us);
            served.is_some_and(|served| keys_in(&served).find(&kid).is_some())
        };
        if is_served() {
            return Ok(());
        }
        let problem = match tokio::time::timeout(COPY_PATIENCE, engine.discovery.refresh(us)).await
        {
            _ if is_served() => return Ok(()),
            Ok(Ok(_)) => "lacks the key for statements, so no other host can check them",
            _ => "could not be fetched, and may lack the key for statements",
        };
        let message = format!(
            "the copy of the host information at {us} {problem}; publish `amorphos info` again"
        );
        Err(Error::new(ErrorKind::BadHostInfo, message))
    }
}

impl<T> Signing<T> {
    /// Has every host but `host` refuse the statement.
    pub fn for_host(mut self, host: &HostName) -> Self {
        self.audience = Some(host.clone());
        self
    }

    /// Has the statement be refused after this time, which is rounded up to whole seconds.
    pub fn expires_in(mut self, life: Duration) -> Self {
        self.life = Some(life);
        self
    }

    async fn run(self) -> Result<Statement<T>, Error> {
        refuse_inside_transaction("sign a statement", "do that first")?;
        check_type(&self.kind)?;
        let (host, payload) = (self.host, self.payload?);
        let limits = &host.limits().packet;
        limits.check_payload(&payload).map_err(Error::unsendable)?;
        if self.life == Some(Duration::ZERO) {
            let message = "the time until a statement expires must be more than 0";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let signer = host.part::<Arc<OwnKeys>>().signer().await?;
        let now = clock::seconds();
        let end = |life: Duration| now.saturating_add(life.as_secs_f64().ceil() as i64);
        let claims = Claims {
            iss: host.name().clone(),
            iat: now,
            kind: self.kind,
            aud: self.audience,
            exp: self.life.map(|life| end(life).min(LAST_TIME)),
            payload,
        };
        let text = claims.sign(&signer.kid, &signer.pair);
        check_size(&text, limits.payload_bytes)?;
        Ok(text.into())
    }
}

impl<T: 'static> IntoFuture for Signing<T> {
    type Output = Result<Statement<T>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
