//! Checking a statement. A refusal is final. When the keys cannot be had, the error is of another kind.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use amorphos_core::{HostName, Payload};
use serde::de::DeserializeOwned;

use super::Statement;
use super::issuers::Issuers;
use super::jws::Unverified;
use super::own_keys::OwnKeys;
use crate::base::{Error, ErrorKind, clock};
use crate::rpc::{Host, refuse_inside_transaction};

const MOST_TYPE_BYTES: usize = 128;

/// What a statement says, once it has been checked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verified<T = Payload> {
    /// The host that signed it. Any host can sign anything, so check that this one has a say.
    pub host: HostName,
    /// When it was signed, by that host's own word.
    pub signed_at: SystemTime,
    /// Our own name if it was made for this host alone, and `None` if it is for anyone.
    pub for_host: Option<HostName>,
    /// When it stops holding, if it does.
    pub expires_at: Option<SystemTime>,
    /// What was signed.
    pub payload: T,
}

impl Host {
    /// Checks that `statement` is of the type `kind` and was signed by the host that it names. That
    /// host is asked for its keys when they are unknown or five minutes old. A handler must check
    /// before it begins its transaction.
    ///
    /// | error | |
    /// | --- | --- |
    /// | [`ErrorKind::Invalid`], [`ErrorKind::TooLarge`] | The statement is refused. |
    /// | [`ErrorKind::NotAllowed`] | Its host is blocked, denied, or at an address that we do not dial. |
    /// | any other | We cannot tell. Try again later. |
    pub async fn verify<T: DeserializeOwned>(
        &self,
        kind: &str,
        statement: &Statement<T>,
    ) -> Result<Verified<T>, Error> {
        refuse_inside_transaction("check a statement", "do that first")?;
        let (text, limits) = (statement.as_str(), &self.limits().packet);
        check_type(kind)?;
        check_size(text, limits.payload_bytes)?;
        let read = Unverified::read(text, kind, self.name(), clock::seconds()).map_err(refused)?;
        let (issuer, kid, payload) = (&read.claims.iss, &read.kid, &read.claims.payload);
        limits.check_payload(payload).map_err(Error::unsendable)?;
        let key = match issuer == self.name() {
            true => self.part::<Arc<OwnKeys>>().find(kid).await?,
            false => self.part::<Arc<Issuers>>().find(issuer, kid).await?,
        };
        let unknown =
            || format!("{issuer} has withdrawn its key {kid:?}, or has never published it");
        let key = key.ok_or_else(|| refused(unknown()))?;
        let claims = read.check_with(&key).map_err(refused)?;
        let payload = claims.payload.parse().map_err(|failure| {
            refused(format!(
                "its payload is not as expected: {}",
                failure.reason()
            ))
        })?;
        let time = |seconds| UNIX_EPOCH + clock::from_millis(seconds * 1000);
        Ok(Verified {
            host: claims.iss,
            signed_at: time(claims.iat),
            for_host: claims.aud,
            expires_at: claims.exp.map(time),
            payload,
        })
    }
}

fn refused(reason: impl Display) -> Error {
    let message = format!("the statement is refused: {reason}");
    Error::new(ErrorKind::Invalid, message)
}

pub(super) fn check_type(kind: &str) -> Result<(), Error> {
    if (1..=MOST_TYPE_BYTES).contains(&kind.len()) && !kind.contains(char::is_control) {
        return Ok(());
    }
    let message = format!(
        "a statement's type must be 1 to {MOST_TYPE_BYTES} bytes with no control character, such as blog/post"
    );
    Err(Error::new(ErrorKind::Invalid, message))
}

/// A statement travels in payloads, so it has their limit.
pub(super) fn check_size(statement: &str, limit: usize) -> Result<(), Error> {
    if statement.len() <= limit {
        return Ok(());
    }
    let message = format!(
        "the statement has {} bytes, which is over the limit payload-bytes of {limit}; a statement is a third larger than its payload",
        statement.len()
    );
    Err(Error::new(ErrorKind::TooLarge, message))
}
