//! Proves our name, and checks other hosts' proofs. A proof is made only for a host that is allowed,
//! and lasts no longer than its key.

use std::sync::Arc;

use amorphos_core::HostName;
use serde_json::Value;

use crate::base::{Admission, Error, ErrorKind, Refusal, clock, opaque_debug};
use crate::discovery::{Discovery, Known};
use crate::identity::assertion::{self, Unverified};
use crate::identity::{Identity, Replay, token};
use crate::peer::Proof;
use crate::storage::Storage;

/// A bearer token that stands for a [`Proof`], at any replica, for an hour.
#[non_exhaustive]
pub struct Token {
    /// The token itself.
    pub token: String,
    /// When it ends, in Unix seconds.
    pub expires: i64,
}

opaque_debug!(Token);

pub(crate) struct Authenticator {
    pub(crate) us: HostName,
    pub(crate) identity: Arc<Identity>,
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) admission: Arc<Admission>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) replay: Replay,
}

impl Authenticator {
    pub(super) fn keys(&self) -> Value {
        self.identity.keyring().published(clock::seconds())
    }

    pub(super) fn assertion(&self, peer: &HostName) -> String {
        assertion::sign(&self.identity.keyring(), &self.us, peer, clock::seconds())
    }

    pub(super) fn allowed(&self, host: HostName) -> Result<Proof, Refusal> {
        self.admission.refuse_if_ruled_out(&host)?;
        Ok(Proof { host, key: None })
    }

    /// `peer`'s information, for when a stranger makes us want it.
    pub(super) async fn look_up(
        &self,
        peer: &HostName,
        suffices: impl Fn(&Known) -> bool,
    ) -> Result<Arc<Known>, Error> {
        self.admission.check(peer)?;
        self.discovery.prompted(peer, suffices).await
    }

    pub(super) async fn verify_assertion(&self, jwt: &str) -> Result<Proof, Refusal> {
        let claimed =
            Unverified::read(jwt, &self.us, clock::seconds()).map_err(Refusal::unauthorized)?;
        let mut proof = self.allowed(claimed.issuer.clone())?;
        let known = self.keys_of(&claimed.issuer, &claimed.kid).await?;
        if !known
            .key(&claimed.kid)
            .is_some_and(|x| claimed.is_signed_by(x))
        {
            return Err(Refusal::unauthorized("the assertion's signature is wrong"));
        }
        let store = self.storage.opened();
        self.replay
            .spend(&claimed.issuer, &claimed.jti, clock::seconds(), store)
            .await?;
        proof.key = Some(claimed.kid);
        Ok(proof)
    }

    /// `issuer`'s information, with the key `kid` in it.
    async fn keys_of(&self, issuer: &HostName, kid: &str) -> Result<Arc<Known>, Refusal> {
        let has_key = |known: &Known| known.key(kid).is_some();
        match self.discovery.prompted(issuer, has_key).await {
            Ok(known) if has_key(&known) => Ok(known),
            Ok(_) => Err(Refusal::unauthorized(format!(
                "{issuer} publishes no key with the kid {kid:?}"
            ))),
            Err(error) if error.kind() == ErrorKind::Overloaded => {
                Err(Refusal::overloaded(error.to_string()))
            }
            Err(error) => {
                // Telling the sender what we met would let anyone map our network.
                tracing::info!(peer = %issuer, %error, "cannot fetch a host's keys");
                Err(Refusal::unauthorized(format!(
                    "the keys of {issuer} could not be fetched"
                )))
            }
        }
    }

    pub(super) fn issue_token(&self, proof: &Proof, protocol: &str) -> Token {
        let claims = token::Claims {
            sub: proof.host.clone(),
            scope: protocol.to_owned(),
            key: proof.key.clone(),
            exp: clock::seconds() + token::LIFE,
        };
        Token {
            token: token::issue(&self.identity.keyring(), &claims),
            expires: claims.exp,
        }
    }

    pub(super) async fn verify_token(&self, token: &str, protocol: &str) -> Result<Proof, Refusal> {
        let claims = token::read(&self.identity.keyring(), token, protocol, clock::seconds())
            .map_err(Refusal::unauthorized)?;
        let mut proof = self.allowed(claims.sub)?;
        if let Some(kid) = &claims.key {
            self.check_key_stands(&proof.host, kid).await?;
        }
        proof.key = claims.key;
        Ok(proof)
    }

    async fn check_key_stands(&self, peer: &HostName, kid: &str) -> Result<(), Refusal> {
        match self.discovery.cached(peer) {
            Some(known) if known.key(kid).is_some() => {
                self.discovery.refresh_when_stale(peer);
                Ok(())
            }
            // Only another replica can have seen a key that we have not.
            Some(_) if !self.storage.is_shared() => Err(Refusal::unauthorized(
                "the key that the token was issued for is withdrawn",
            )),
            _ => self.keys_of(peer, kid).await.map(drop),
        }
    }
}
