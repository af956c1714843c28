//! Posts to one peer. A reply that is not the host's has the peer discovered again.

use std::sync::Arc;

use amorphos_core::HostName;

use crate::base::{Error, ErrorKind, opaque_debug};
use crate::discovery::Discovery;
use crate::net::{Pool, Reply};

/// Posts to one peer over connections of its own, which close when it is dropped. A link that has
/// one starts afresh when it is dialled again, and so follows a name that has moved.
pub struct Poster {
    pub(super) peer: HostName,
    pub(super) pool: Arc<Pool>,
    pub(super) discovery: Arc<Discovery>,
}

opaque_debug!(Poster);

impl Poster {
    /// Posts JSON as [`Gateway::post`](super::Gateway::post) does.
    pub async fn post(
        &self,
        path: &str,
        bearer: Option<&str>,
        json: impl Into<bytes::Bytes>,
    ) -> Result<Reply, Error> {
        self.post_with_headers(path, bearer, &[], json).await
    }

    /// Like [`post`](Self::post), with more headers.
    pub async fn post_with_headers(
        &self,
        path: &str,
        bearer: Option<&str>,
        headers: &[(&str, &str)],
        json: impl Into<bytes::Bytes>,
    ) -> Result<Reply, Error> {
        let reply = self
            .pool
            .post(rooted(path)?, bearer, headers, json.into())
            .await?;
        if reply.is_astray()
            && let Some(known) = self.discovery.cached(&self.peer)
        {
            known.outdate();
        }
        Ok(reply)
    }

    /// A number that changes as posts which the network holds back move on.
    pub fn progress(&self) -> u64 {
        self.pool.progress()
    }
}

pub(super) fn rooted(path: &str) -> Result<&str, Error> {
    match path.starts_with('/') {
        true => Ok(path),
        false => Err(Error::new(
            ErrorKind::Invalid,
            format!("the path {path:?} does not start with a slash"),
        )),
    }
}
