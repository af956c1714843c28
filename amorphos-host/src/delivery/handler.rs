//! What a request needs to know of the handler that makes it. A handler never waits on the network,
//! or on a second transaction, while it holds the write lock.

use std::sync::Arc;

use super::outbox::NewMessage;
use crate::base::{Error, ErrorKind};

tokio::task_local! {
    pub(crate) static CURRENT: Arc<dyn RunningHandler>;
}

pub(crate) trait RunningHandler: Send + Sync {
    fn is_in_transaction(&self) -> bool;

    /// If it handles an event of the follow `id`, has that end with its commit, and says so.
    fn end_follow(&self, id: u64) -> bool;

    /// Has a message stored in one commit with the handler's answer, and gives its id.
    fn send_with_answer(&self, message: NewMessage) -> Result<String, Error>;
}

pub(super) fn refuse_inside_transaction(operation: &str, instead: &str) -> Result<(), Error> {
    if CURRENT.try_with(|current| current.is_in_transaction()) != Ok(true) {
        return Ok(());
    }
    let message = format!(
        "a handler cannot {operation} while its transaction holds the write lock; {instead}"
    );
    tracing::error!("{message}");
    Err(Error::new(ErrorKind::Unavailable, message))
}
