//! Work that goes on when its caller stops waiting, so that no connection is left mid-statement.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

/// Runs `work` in the caller's task, and hands what is left to a new task if the caller is dropped.
///
/// A statement abandoned halfway would leave its connection in a state nobody knows. Spawning
/// every statement would prevent that too, but at the price of two task switches each.
pub(crate) fn to_completion<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Completing<T> {
    Completing(Some(Box::pin(work)))
}

pub(crate) struct Completing<T: Send + 'static>(Option<BoxFuture<'static, T>>);

impl<T: Send + 'static> Future for Completing<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // Taken out while it is polled, so that a future that panicked is not resumed.
        let mut work = self.0.take().expect("not polled after it is ready");
        let poll = work.as_mut().poll(cx);
        if poll.is_pending() {
            self.0 = Some(work);
        }
        poll
    }
}

impl<T: Send + 'static> Drop for Completing<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(work);
        }
    }
}
