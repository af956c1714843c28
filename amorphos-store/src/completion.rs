//! Work that goes on when its caller stops waiting, so that no connection is left mid-statement.

use std::future::poll_fn;
use std::task::Poll;

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

/// Runs `work` in the caller's task, and hands what is left to a new task if the caller is dropped.
///
/// A statement abandoned halfway would leave its connection in a state nobody knows. Spawning
/// every statement would prevent that too, but at the price of two task switches each.
pub(crate) async fn to_completion<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    let mut rest = Rest(Some(Box::pin(work)));
    poll_fn(move |cx| {
        // Taken out while it is polled, so that a future that panicked is not resumed.
        let mut work = rest.0.take().expect("not polled after it is ready");
        let poll = work.as_mut().poll(cx);
        if matches!(poll, Poll::Pending) {
            rest.0 = Some(work);
        }
        poll
    })
    .await
}

struct Rest<T: Send + 'static>(Option<BoxFuture<'static, T>>);

impl<T: Send + 'static> Drop for Rest<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(work);
        }
    }
}
