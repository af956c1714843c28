//! The host as a connection protocol sees it. Every refusal that passes through here is counted.

use std::fmt;
use std::sync::Arc;

use amorphos_core::{ConnectionInfo, HostName, Packet};
use serde_json::Value;

use super::poster::rooted;
use super::{Poster, Token};
use crate::base::{Error, ErrorKind, Refusal};
use crate::discovery::Known;
use crate::net::{Pool, Reply, TlsStream};
use crate::peer::{Link, Proof};
use crate::rpc::{Engine, Host};

/// A host as one of its connection protocols sees it. Cloning is cheap.
#[derive(Clone)]
pub struct Gateway {
    host: Host,
    /// The protocol's place in the host's order of preference.
    rank: usize,
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway")
            .field("host", &self.host)
            .field("protocol", &self.protocol())
            .finish()
    }
}

impl Gateway {
    pub(super) fn new(host: Host, rank: usize) -> Self {
        Self { host, rank }
    }

    fn engine(&self) -> &Engine {
        self.host.engine()
    }

    /// The host, for its name, limits, tasks and replicas.
    pub fn host(&self) -> &Host {
        &self.host
    }

    fn protocol(&self) -> &str {
        &self.engine().protocols.names[self.rank]
    }

    /// The host's public keys, as the `keys` parameter has them.
    pub fn keys(&self) -> Value {
        self.engine().keys()
    }

    /// A fresh assertion that proves our name to `peer`, once.
    pub fn assertion(&self, peer: &HostName) -> String {
        self.engine().assertion(peer)
    }

    /// Checks another host's assertion against the keys that it publishes, and uses it up. This may
    /// wait 5 s for a turn to fetch them, and then for the fetch.
    pub async fn verify_assertion(&self, jwt: &str) -> Result<Proof, Refusal> {
        let proof = self.counted(self.engine().verify_assertion(jwt).await)?;
        if let Some(peer) = self.engine().peers.get(proof.host()) {
            peer.heard_from(None, 0);
        }
        Ok(proof)
    }

    /// Takes the protocol's word that a connection is from `host`, which it has authenticated by
    /// means of its own, and applies the allow and deny lists.
    pub fn vouch(&self, host: HostName) -> Result<Proof, Refusal> {
        self.counted(self.engine().allowed(host))
    }

    fn counted<T>(&self, outcome: Result<T, Refusal>) -> Result<T, Refusal> {
        outcome.inspect_err(|refusal| {
            tracing::debug!(protocol = self.protocol(), %refusal, "refused");
            self.engine().counters.refused(refusal.code());
        })
    }

    /// A token that [`verify_token`](Self::verify_token) turns back into `proof`, for this
    /// connection protocol only.
    pub fn issue_token(&self, proof: &Proof) -> Token {
        self.engine().issue_token(proof, self.protocol())
    }

    /// Checks a token, that its holder is still allowed, and that its key is not withdrawn.
    pub async fn verify_token(&self, token: &str) -> Result<Proof, Refusal> {
        self.counted(self.engine().verify_token(token, self.protocol()).await)
    }

    /// Admits a packet that came from the proven host by no [`Link`].
    pub async fn receive(&self, from: &Proof, packet: &str) -> Result<(), Refusal> {
        self.counted(
            self.engine()
                .peers
                .receive(self.rank, from, packet, false)
                .await,
        )
        .map(drop)
    }

    /// Like [`receive`](Self::receive), for a sender that reads a reply. Gives the answers that are
    /// ready at once, up to 128 and 16 KiB, which the caller must pass on. The rest take a link.
    pub async fn receive_with_reply(
        &self,
        from: &Proof,
        packet: &str,
    ) -> Result<Option<Packet>, Refusal> {
        self.counted(
            self.engine()
                .peers
                .receive(self.rank, from, packet, true)
                .await,
        )
    }

    /// Takes on a link that the proven host has opened to us, and runs it until it ends.
    pub fn attach(&self, from: Proof, link: Box<dyn Link>) -> Result<(), Refusal> {
        self.counted(self.engine().peers.accept_link(self.rank, from, link))
    }

    /// `peer`'s entry for this protocol, for when a stranger makes us contact it. Such fetches are
    /// bounded in number and spaced out.
    pub async fn offer_of(&self, peer: &HostName) -> Result<ConnectionInfo, Error> {
        let offer = |known: &Known| {
            self.engine()
                .protocols
                .best_offer(self.rank, &known.info().ok()?)
        };
        let known = self
            .engine()
            .look_up(peer, |known| offer(known).is_some())
            .await?;
        offer(&known).ok_or_else(|| {
            Error::new(
                ErrorKind::NoCommonProtocol,
                format!("{peer} does not offer {}", self.protocol()),
            )
        })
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

    fn endpoint(&self, peer: &HostName) -> HostName {
        self.engine().discovery.endpoint(peer)
    }

    /// Opens a TLS connection to `peer` under the address policy. Like every request from here, it
    /// goes to the peer's `endpoint` if it publishes one.
    pub async fn dial(&self, peer: &HostName) -> Result<TlsStream, Error> {
        self.engine()
            .web
            .https
            .dialer
            .dial(&self.endpoint(peer))
            .await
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
        let poster = self.poster_on(
            peer,
            self.engine().web.https.shared_pool(&self.endpoint(peer)),
        );
        poster.post(path, bearer, json).await
    }

    /// A way to post to `peer` that shares no connection with any other.
    pub fn poster(&self, peer: &HostName) -> Poster {
        self.poster_on(peer, self.engine().web.https.new_pool(&self.endpoint(peer)))
    }

    fn poster_on(&self, peer: &HostName, pool: Arc<Pool>) -> Poster {
        Poster {
            peer: peer.clone(),
            pool,
            discovery: Arc::clone(&self.engine().discovery),
        }
    }

    /// Asks for an HTTP upgrade at a [`path`](Self::path) on `peer`, with `Upgrade` among `headers`.
    /// The connection comes with the reply if its status is 101.
    pub async fn upgrade(
        &self,
        peer: &HostName,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Result<(Reply, Option<TlsStream>), Error> {
        let pool = self.engine().web.https.shared_pool(&self.endpoint(peer));
        pool.upgrade(rooted(path)?, headers).await
    }
}
