//! Proves our name, and checks other hosts' proofs. A proof is made only for a host that is allowed,
//! and lasts no longer than its key.

use std::sync::Arc;

use amorphos_core::HostName;
use serde_json::Value;

use crate::base::{Error, ErrorKind, Refusal, clock, opaque_debug};
use crate::discovery::Known;
use crate::identity::assertion::{self, Unverified};
use crate::identity::token;
use crate::peer::Proof;
use crate::rpc::Engine;

/// A bearer token that stands for a [`Proof`], at any replica, for an hour.
#[non_exhaustive]
pub struct Token {
    /// The token itself.
    pub token: String,
    /// When it ends, in Unix seconds.
    pub expires: i64,
}

opaque_debug!(Token);

impl Engine {
    pub(super) fn keys(&self) -> Value {
        self.identity.keyring().published(clock::seconds())
    }

    pub(super) fn assertion(&self, peer: &HostName) -> String {
        assertion::sign(&self.identity.keyring(), &self.name, peer, clock::seconds())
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
            Unverified::read(jwt, &self.name, clock::seconds()).map_err(Refusal::unauthorized)?;
        let mut proof = self.allowed(claimed.issuer.clone())?;
        let Unverified { issuer, kid, .. } = &claimed;
        let signer = |known: &Known| {
            let mut keys = known.keys_called(kid);
            let key = keys.find(|key| claimed.is_signed_by(&key.bytes))?;
            Some(key.fingerprint.clone())
        };
        // A wrong signature may be by a new key under an old `kid`, so it leads to a fetch too.
        let known = self
            .keys_of(issuer, |known| signer(known).is_some())
            .await?;
        proof.key = Some(
            signer(&known).ok_or_else(|| match known.keys_called(kid).next() {
                Some(_) => Refusal::unauthorized("the assertion's signature is wrong"),
                None => {
                    Refusal::unauthorized(format!("{issuer} publishes no key with the kid {kid:?}"))
                }
            })?,
        );
        self.identity.spend(&claimed.issuer, &claimed.jti).await?;
        Ok(proof)
    }

    /// `issuer`'s information, fetched afresh unless what we have `suffices`.
    async fn keys_of(
        &self,
        issuer: &HostName,
        suffices: impl Fn(&Known) -> bool,
    ) -> Result<Arc<Known>, Refusal> {
        match self.discovery.prompted(issuer, suffices).await {
            Ok(known) => Ok(known),
            // With a code, it is the issuer that is busy, and not this host.
            Err(error) if error.kind() == ErrorKind::Overloaded && error.code().is_none() => {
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
        if let Some(fingerprint) = &claims.key {
            self.check_key_stands(&proof.host, fingerprint).await?;
        }
        proof.key = claims.key;
        Ok(proof)
    }

    async fn check_key_stands(&self, peer: &HostName, fingerprint: &str) -> Result<(), Refusal> {
        let stands = |known: &Known| known.key(fingerprint).is_some();
        let known = match self.discovery.lately_checked(peer).await {
            // Only another replica can have seen a key that we have not.
            Some(known) if stands(&known) || !self.identity.is_shared() => known,
            _ => self.keys_of(peer, stands).await?,
        };
        match stands(&known) {
            true => Ok(()),
            false => Err(Refusal::unauthorized(
                "the key that the token was issued for is withdrawn",
            )),
        }
    }
}
