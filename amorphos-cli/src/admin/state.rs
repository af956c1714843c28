//! What the routes share. It knows none of them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use amorphos::Host;
use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::accounts::BridgeAccounts;
use super::backlog::BacklogCache;
use super::problem::Problem;

pub(super) type Reply<T> = Result<Json<T>, Problem>;
pub(super) type Shared = State<Arc<Admin>>;

pub(super) struct Admin {
    pub(super) host: Host,
    pub(super) token: String,
    pub(super) data_dir: PathBuf,
    pub(super) started: Instant,
    pub(super) backlog: BacklogCache,
    pub(super) accounts: BridgeAccounts,
    /// Held while a snapshot is written.
    pub(super) backup: Mutex<()>,
    /// The requests that a shutdown waits for.
    pub(super) requests: TaskTracker,
    pub(super) draining: CancellationToken,
}

impl Admin {
    pub(super) fn admits(&self, headers: &HeaderMap) -> bool {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok());
        given
            .and_then(|value| value.split_once(' '))
            .is_some_and(|(scheme, token)| {
                scheme.eq_ignore_ascii_case("bearer")
                    && bool::from(token.trim().as_bytes().ct_eq(self.token.as_bytes()))
            })
    }
}
