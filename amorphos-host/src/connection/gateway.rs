use std::sync::Arc;

use amorphos_core::{ConnectionInfo, HostInfo, HostName};
use serde_json::Value;

use super::{Link, Refusal};
use crate::discovery::Known;
use crate::identity::assertion::{self, Unverified};
use crate::identity::token;
use crate::net::{Reply, TlsStream};
use crate::{Error, ErrorKind, Host, clock, inbound, peer};

/// A host as one of its connection protocols sees it. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Gateway {
    pub(crate) host: Host,
    /// The protocol's place in the host's order of preference.
    pub(crate) rank: usize,
}

/// Evidence that a connection is from a certain host, and that the host is allowed.
#[derive(Clone, Debug)]
pub struct Proof {
    pub(crate) host: HostName,
    pub(crate) key: Option<String>,
}

impl Proof {
    /// The host that was authenticated.
    pub fn host(&self) -> &HostName {
        &self.host
    }
}

/// A bearer token that stands for a [`Proof`], at any replica, for an hour.
#[non_exhaustive]
pub struct Token {
    /// The token itself.
    pub token: String,
    /// When it ends, in Unix seconds.
    pub expires: i64,
}

impl Gateway {
    /// The host, for its name, limits, tasks and replicas.
    pub fn host(&self) -> &Host {
        &self.host
    }

    fn protocol(&self) -> &str {
        self.host.0.connections[self.rank].name()
    }

    /// The host's public keys, as the `keys` parameter has them.
    pub fn keys(&self) -> Value {
        self.host.0.identity.keyring().published(clock::seconds())
    }

    /// A fresh assertion that proves our name to `peer`, once.
    pub fn assertion(&self, peer: &HostName) -> String {
        assertion::sign(
            &self.host.0.identity.keyring(),
            self.host.name(),
            peer,
            clock::seconds(),
        )
    }

    /// Checks another host's assertion against the keys that it publishes, and uses it up. This may
    /// wait 5 s for a turn to fetch them, and then for the fetch.
    pub async fn verify_assertion(&self, jwt: &str) -> Result<Proof, Refusal> {
        let verify = async {
            let claimed = Unverified::read(jwt, self.host.name(), clock::seconds())
                .map_err(Refusal::unauthorized)?;
            let mut proof = self.allowed(claimed.issuer.clone())?;
            let known = self.keys_of(&claimed.issuer, &claimed.kid).await?;
            if !known
                .key(&claimed.kid)
                .is_some_and(|x| claimed.is_signed_by(x))
            {
                return Err(Refusal::unauthorized("the assertion's signature is wrong"));
            }
            let core = &self.host.0;
            core.replay
                .spend(
                    &claimed.issuer,
                    &claimed.jti,
                    clock::seconds(),
                    core.storage.opened(),
                )
                .await?;
            if let Some(peer) = core.peers.get(&claimed.issuer) {
                peer.heard_from(None, 0);
            }
            proof.key = Some(claimed.kid);
            Ok(proof)
        };
        self.counted(verify.await)
    }

    /// `issuer`'s information, with the key `kid` in it.
    async fn keys_of(&self, issuer: &HostName, kid: &str) -> Result<Arc<Known>, Refusal> {
        let has_key = |known: &Known| known.key(kid).is_some();
        match self
            .host
            .0
            .discovery
            .prompted(&self.host, issuer, has_key)
            .await
        {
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

    /// Takes the protocol's word that a connection is from `host`, which it has authenticated by
    /// means of its own, and applies the allow and deny lists.
    pub fn vouch(&self, host: HostName) -> Result<Proof, Refusal> {
        self.counted(self.allowed(host))
    }

    fn allowed(&self, host: HostName) -> Result<Proof, Refusal> {
        if self.host.0.admission.admits(&host) {
            Ok(Proof { host, key: None })
        } else {
            Err(Refusal::forbidden(format!(
                "{} does not federate with {host}",
                self.host.name()
            )))
        }
    }

    fn counted<T>(&self, outcome: Result<T, Refusal>) -> Result<T, Refusal> {
        outcome.inspect_err(|refusal| {
            tracing::debug!(protocol = self.protocol(), %refusal, "refused");
            self.host.0.counters.refused(refusal.code());
        })
    }

    /// A token that [`verify_token`](Self::verify_token) turns back into `proof`, for this
    /// connection protocol only.
    pub fn issue_token(&self, proof: &Proof) -> Token {
        let (sub, key, exp) = (
            proof.host.clone(),
            proof.key.clone(),
            clock::seconds() + token::LIFE,
        );
        let claims = token::Claims {
            sub,
            scope: self.protocol().to_owned(),
            key,
            exp,
        };
        Token {
            token: token::issue(&self.host.0.identity.keyring(), &claims),
            expires: exp,
        }
    }

    /// Checks a token, that its holder is still allowed, and that its key is not withdrawn.
    pub async fn verify_token(&self, token: &str) -> Result<Proof, Refusal> {
        let verify = async {
            let keyring = self.host.0.identity.keyring();
            let claims = token::read(&keyring, token, self.protocol(), clock::seconds())
                .map_err(Refusal::unauthorized)?;
            let mut proof = self.allowed(claims.sub)?;
            if let Some(kid) = &claims.key {
                self.check_key_stands(&proof.host, kid).await?;
            }
            proof.key = claims.key;
            Ok(proof)
        };
        self.counted(verify.await)
    }

    async fn check_key_stands(&self, peer: &HostName, kid: &str) -> Result<(), Refusal> {
        match self.host.0.discovery.cached(peer) {
            Some(known) if known.key(kid).is_some() => {
                self.host.0.discovery.refresh_when_stale(&self.host, peer);
                Ok(())
            }
            // Only another replica can have seen a key that we have not.
            Some(_) if !self.host.0.storage.is_shared() => Err(Refusal::unauthorized(
                "the key that the token was issued for is withdrawn",
            )),
            _ => self.keys_of(peer, kid).await.map(drop),
        }
    }

    /// Admits a packet that came from the proven host by no [`Link`].
    pub async fn receive(&self, from: &Proof, packet: &str) -> Result<(), Refusal> {
        let receive = async {
            let peer = self.peer(from)?;
            inbound::receive(&self.host, &peer, None, packet).await
        };
        self.counted(receive.await)
    }

    /// Takes on a link that the proven host has opened to us, and runs it until it ends.
    pub fn attach(&self, from: Proof, link: Box<dyn Link>) -> Result<(), Refusal> {
        let attach = || {
            peer::accept_link(
                &self.host,
                &self.peer(&from)?,
                self.rank,
                from.clone(),
                link,
            )
        };
        self.counted(attach())
    }

    fn peer(&self, from: &Proof) -> Result<Arc<peer::Peer>, Refusal> {
        // Our own messages never use the network, so nothing that does may pass for local.
        if self.allowed(from.host.clone())?.host == *self.host.name() {
            return Err(Refusal::forbidden(
                "a host takes no packets in its own name",
            ));
        }
        self.host
            .0
            .peers
            .enter(&self.host, &from.host)
            .map_err(|error| match error.kind() {
                ErrorKind::Overloaded => Refusal::overloaded(error.to_string()),
                _ => Refusal::unavailable(error.to_string()),
            })
    }

    /// `peer`'s entry for this protocol, for when a stranger makes us contact it. Such fetches are
    /// bounded in number and spaced out.
    pub async fn offer_of(&self, peer: &HostName) -> Result<ConnectionInfo, Error> {
        self.host.0.admission.check(peer)?;
        let offer = |known: &Known| self.best_offer(&known.info().ok()?);
        let known = self
            .host
            .0
            .discovery
            .prompted(&self.host, peer, |known| offer(known).is_some())
            .await?;
        offer(&known).ok_or_else(|| {
            Error::new(
                ErrorKind::NoCommonProtocol,
                format!("{peer} does not offer {}", self.protocol()),
            )
        })
    }

    /// The highest of their versions that is compatible with one of ours.
    pub(crate) fn best_offer(&self, theirs: &HostInfo) -> Option<ConnectionInfo> {
        let ours = self.host.0.connections[self.rank].describe(self);
        let fitting = ours
            .iter()
            .filter_map(|ours| theirs.connection(ours.name(), ours.version()));
        fitting.max_by_key(|offer| offer.version()).cloned()
    }

    /// The path that `peer` advertises in `parameter`, resolved against its own name. One that
    /// leads to another host is an error.
    pub fn path(
        &self,
        peer: &HostName,
        offer: &ConnectionInfo,
        parameter: &str,
    ) -> Result<String, Error> {
        use url::Position::{AfterQuery, BeforePath};
        let resolve = || {
            let base = url::Url::parse(&format!("https://{peer}/")).ok()?;
            let url = base.join(offer.parameter(parameter)?.as_str()?).ok()?;
            (url[..BeforePath] == base[..BeforePath])
                .then(|| url[BeforePath..AfterQuery].to_owned())
        };
        resolve().ok_or_else(|| {
            let given = offer
                .parameter(parameter)
                .map_or("missing".into(), Value::to_string);
            let message =
                format!("{peer}'s {parameter} must be a path on that host, but is {given}");
            Error::new(ErrorKind::BadHostInfo, message)
        })
    }

    /// Opens a TLS connection to `peer` under the address policy.
    pub async fn dial(&self, peer: &HostName) -> Result<TlsStream, Error> {
        self.host.0.https.dialer.dial(peer).await
    }

    /// Posts JSON to a [`path`](Self::path) on `peer` under the address policy, following no
    /// redirect. It reads up to 16 KiB of the reply, and sets no time limit of its own.
    pub async fn post(
        &self,
        peer: &HostName,
        path: &str,
        bearer: Option<&str>,
        json: impl Into<bytes::Bytes>,
    ) -> Result<Reply, Error> {
        if !path.starts_with('/') {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("the path {path:?} does not start with a slash"),
            ));
        }
        self.host
            .0
            .https
            .post(peer, path, bearer, json.into())
            .await
    }
}
