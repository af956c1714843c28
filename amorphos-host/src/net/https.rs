//! HTTPS requests to other hosts. Every connection comes from the [`Dialer`], no redirect is
//! followed, and every reply is read up to a limit.

use std::num::NonZeroUsize;
use std::sync::Arc;

use amorphos_core::HostName;
use lru::LruCache;
use parking_lot::Mutex;

use super::keep_alive::KeepAlive;
use super::{Dialer, Pool, Reply};
use crate::base::Error;

const HOSTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

pub(crate) struct Https {
    pub(crate) dialer: Arc<Dialer>,
    hosts: Mutex<LruCache<HostName, Remembered>>,
}

#[derive(Clone)]
struct Remembered {
    keep_alive: Arc<Mutex<KeepAlive>>,
    shared: Arc<Pool>,
}

impl Https {
    pub(crate) fn new(dialer: Dialer) -> Self {
        Self {
            dialer: Arc::new(dialer),
            hosts: Mutex::new(LruCache::sparse(HOSTS_REMEMBERED)),
        }
    }

    pub(crate) async fn get(
        &self,
        host: &HostName,
        path: &str,
        limit: usize,
    ) -> Result<Reply, Error> {
        self.pool(host, Arc::default()).get(path, limit).await
    }

    /// The connections to `host` that anyone may use.
    pub(crate) fn shared_pool(&self, host: &HostName) -> Arc<Pool> {
        self.remembered(host).shared
    }

    /// A pool with no connection yet.
    pub(crate) fn new_pool(&self, host: &HostName) -> Arc<Pool> {
        self.pool(host, self.remembered(host).keep_alive)
    }

    fn pool(&self, host: &HostName, keep_alive: Arc<Mutex<KeepAlive>>) -> Arc<Pool> {
        Arc::new(Pool::new(
            Arc::clone(&self.dialer),
            host.clone(),
            keep_alive,
        ))
    }

    fn remembered(&self, host: &HostName) -> Remembered {
        let new = || {
            let keep_alive = Arc::default();
            let shared = self.pool(host, Arc::clone(&keep_alive));
            Remembered { keep_alive, shared }
        };
        self.hosts.lock().get_or_insert(host.clone(), new).clone()
    }
}
