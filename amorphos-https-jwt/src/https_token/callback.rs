//! Granting tokens. Anyone can ask for a call back to any host, so they are rationed.

use std::num::NonZeroUsize;
use std::time::Duration;

use amorphos_core::HostName;
use amorphos_host::Error;
use amorphos_host::connection::{Gateway, Proof};
use lru::LruCache;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, timeout};

const PER_HOST: Rate = Rate {
    burst: 10,
    interval: Duration::from_secs(1),
};
const IN_ALL: Rate = Rate {
    burst: 200,
    interval: Duration::from_millis(20),
};
/// More than `IN_ALL` lets through while one host's ration refills.
const HOSTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

struct Rate {
    burst: u32,
    interval: Duration,
}

impl Rate {
    /// A ration is the time at which it will be whole again. This is it after one more is taken.
    fn take(&self, whole_at: Instant, now: Instant) -> Option<Instant> {
        Some(whole_at.max(now) + self.interval)
            .filter(|later| *later <= now + self.interval * self.burst)
    }
}

#[derive(Deserialize)]
pub(super) struct TokenRequest {
    host: HostName,
    state: String,
}

/// The rations: of all hosts together, and of each by its name without the port.
pub(super) struct Callbacks(Mutex<(Instant, LruCache<String, Instant>)>);

impl Callbacks {
    pub(super) fn new() -> Self {
        Self(Mutex::new((
            Instant::now(),
            LruCache::sparse(HOSTS_REMEMBERED),
        )))
    }

    fn take_ration(&self, host: &HostName) -> Option<()> {
        let (now, (in_all, by_host)) = (Instant::now(), &mut *self.0.lock());
        let own = PER_HOST.take(by_host.get(host.host()).copied().unwrap_or(now), now)?;
        *in_all = IN_ALL.take(*in_all, now)?;
        by_host.put(host.host().to_owned(), own);
        Some(())
    }

    pub(super) fn start(&self, gateway: &Gateway, TokenRequest { host, state }: TokenRequest) {
        // The token goes only to the name claimed, so whoever shows it later is that host.
        let Ok(proof) = gateway.vouch(host) else {
            return;
        };
        if self.take_ration(proof.host()).is_none() {
            return tracing::debug!(peer = %proof.host(), "not calling back: too many requests for tokens");
        }
        let (caller, limit) = (gateway.clone(), gateway.host().limits().handshake_timeout);
        gateway.host().spawn(async move {
            match timeout(limit, call_back(&caller, &proof, &state)).await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => {
                    tracing::info!(peer = %proof.host(), %error, "cannot grant a token")
                }
                Err(_) => {
                    tracing::info!(peer = %proof.host(), "cannot grant a token within {limit:?}")
                }
            }
        });
    }
}

async fn call_back(gateway: &Gateway, proof: &Proof, state: &str) -> Result<(), Error> {
    let peer = proof.host();
    let path = gateway.path(peer, &gateway.offer_of(peer).await?, "grant-path")?;
    let token = gateway.issue_token(proof);
    let body = json!({"host": gateway.host().name(), "token": token.token, "expires": token.expires, "state": state});
    gateway
        .post(peer, &path, None, body.to_string())
        .await?
        .accepted(peer)
        .map(drop)
}
