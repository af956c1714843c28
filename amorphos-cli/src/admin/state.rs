//! What the routes share. It knows none of them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use amorphos::Host;
use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use subtle::ConstantTimeEq;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::accounts::BridgeAccounts;
use super::backlog::BacklogCache;
use super::problem::Problem;
use super::tokens::known::Known;
use crate::config::Changes;

pub(super) type Reply<T> = Result<Json<T>, Problem>;
pub(super) type Shared = State<Arc<Admin>>;
/// Asks for a reload, by sending the way to reply.
pub(crate) type Reloads = mpsc::Sender<oneshot::Sender<Result<Changes, String>>>;

pub(super) struct Admin {
    pub(super) host: Host,
    pub(super) token: String,
    pub(super) tokens: Arc<Known>,
    pub(super) reloads: Reloads,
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
    /// Whether this is the admin token, which may do everything.
    pub(super) fn admits(&self, token: &str) -> bool {
        token.as_bytes().ct_eq(self.token.as_bytes()).into()
    }
}

/// The token that a request shows, which is empty if there is none.
pub(super) fn bearer(headers: &HeaderMap) -> &str {
    let given = headers.get(header::AUTHORIZATION);
    match given.and_then(|value| value.to_str().ok()?.split_once(' ')) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim(),
        _ => "",
    }
}
