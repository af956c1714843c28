//! Lets the host stop a handler just before it reads, to commit first what the read has to show.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;

thread_local! {
    /// While reads on this thread are held: whether one has been tried.
    static TRIED: Cell<Option<bool>> = const { Cell::new(None) };
}

/// Runs `poll`, within which no store begins a read, and says whether one was tried. Such a read
/// goes ahead when it is next polled outside this.
#[doc(hidden)]
pub fn holding_reads<T>(poll: impl FnOnce() -> T) -> (T, bool) {
    struct Release;
    impl Drop for Release {
        fn drop(&mut self) {
            TRIED.set(None);
        }
    }
    let _even_at_a_panic = Release;
    TRIED.set(Some(false));
    (poll(), TRIED.get() == Some(true))
}

pub(crate) async fn until_released() {
    let check = |cx: &mut std::task::Context<'_>| {
        if TRIED.get().is_none() {
            return Poll::Ready(());
        }
        TRIED.set(Some(true));
        cx.waker().wake_by_ref();
        Poll::Pending
    };
    poll_fn(check).await;
}
