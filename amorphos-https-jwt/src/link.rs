//! The sending side, for both protocols. A packet is posted again only after a 401, and only once.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use amorphos_core::{HostName, Packet};
use amorphos_host::Error;
use amorphos_host::connection::{Gateway, Link, Poster, async_trait};
use amorphos_host::net::Reply;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::packet_path::{Envelope, WANTS_ANSWERS};

/// Enough to keep a distant peer busy, and few enough that messages gather into packets. The host
/// keeps the last for answers.
const POSTS_AT_ONCE: usize = 5;
const RENEW_AHEAD: Duration = Duration::from_secs(60);

/// A token as the other host grants it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) token: String,
    pub(crate) expires: Option<f64>,
}

/// A protocol's way to get a token.
#[async_trait]
pub(crate) trait Login: Send + Sync + 'static {
    async fn log_in(
        &self,
        gateway: &Gateway,
        poster: &Poster,
        peer: &HostName,
    ) -> Result<Grant, Error>;
}

struct Session {
    token: Arc<str>,
    renew_at: Instant,
}

impl From<Grant> for Session {
    fn from(grant: Grant) -> Self {
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs_f64();
        // The expiry is by the other's clock. If that misleads us, a 401 sets it right.
        let life = Duration::from_secs_f64(
            grant
                .expires
                .map_or(3600.0, |at| (at - now).clamp(120.0, 3600.0)),
        );
        Self {
            token: grant.token.into(),
            renew_at: Instant::now() + life - RENEW_AHEAD,
        }
    }
}

pub(crate) struct PostingLink<L> {
    gateway: Gateway,
    poster: Poster,
    peer: HostName,
    path: String,
    envelope: Envelope,
    login: L,
    session: Mutex<Session>,
}

impl<L: Login> PostingLink<L> {
    pub(crate) async fn open(
        gateway: Gateway,
        peer: HostName,
        path: String,
        envelope: Envelope,
        login: L,
    ) -> Result<Box<dyn Link>, Error> {
        let poster = gateway.poster(&peer);
        let session = Mutex::new(login.log_in(&gateway, &poster, &peer).await?.into());
        Ok(Box::new(Self {
            gateway,
            poster,
            peer,
            path,
            envelope,
            login,
            session,
        }))
    }

    /// A reply may hold 16 KiB and 128 messages, which this host's limits must let in.
    fn wants_answers(&self) -> bool {
        let limits = &self.gateway.host().limits().packet;
        self.envelope.has_replies()
            && limits.packet_bytes >= 16 << 10
            && limits.packet_messages >= 128
    }

    async fn post(&self, token: &str, body: Bytes) -> Result<Reply, Error> {
        let headers: &[_] = if self.wants_answers() {
            &[WANTS_ANSWERS]
        } else {
            &[]
        };
        self.poster
            .post_with_headers(&self.path, Some(token), headers, body)
            .await
    }

    /// The packet is taken whatever the reply holds, so a fault here only loses answers.
    async fn take_answers(&self, reply: &Reply) {
        if self.wants_answers()
            && let Ok(packet) = str::from_utf8(reply.body())
            && packet.contains(r#""messages""#)
            && let Ok(proof) = self.gateway.vouch(self.peer.clone())
        {
            _ = self.gateway.receive(&proof, packet).await;
        }
    }

    /// A token other than `refused`. Posts that are refused together log in once between them.
    async fn token(&self, refused: Option<&Arc<str>>) -> Result<Arc<str>, Error> {
        let mut session = self.session.lock().await;
        if refused.is_some_and(|refused| Arc::ptr_eq(refused, &session.token))
            || session.renew_at <= Instant::now()
        {
            *session = self
                .login
                .log_in(&self.gateway, &self.poster, &self.peer)
                .await
                .map_err(Error::undelivered)?
                .into();
        }
        Ok(Arc::clone(&session.token))
    }
}

#[async_trait]
impl<L: Login> Link for PostingLink<L> {
    async fn send(&self, packet: Packet) -> Result<(), Error> {
        let body = Bytes::from(self.envelope.wrap(packet));
        let token = self.token(None).await?;
        let mut reply = self.post(&token, body.clone()).await?;
        if reply.status() == 401 {
            let token = self.token(Some(&token)).await?;
            reply = self.post(&token, body).await?;
        }
        let status = reply.status();
        match reply.accepted(&self.peer) {
            Ok(reply) => {
                self.take_answers(&reply).await;
                Ok(())
            }
            Err(error) if status == 401 => Err(error.with_advice(
                "it refuses a token that it has just granted: have its proxy pass the header Authorization",
            )),
            Err(error) => Err(error),
        }
    }

    fn progress(&self) -> u64 {
        self.poster.progress()
    }

    fn may_wait_for_handlers(&self) -> bool {
        true
    }

    fn concurrency(&self) -> usize {
        POSTS_AT_ONCE
    }
}
