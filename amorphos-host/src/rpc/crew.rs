//! The handlers of one packet that have begun to wait, polled together by one task.
//!
//! A task and a timer for each would cost more than most handlers do. So a *crew* shares them, but
//! only for a moment: whichever handler is still there after [`SHARE`] gets its own. A second task
//! sees to that, so the others move on even while one of them blocks its thread.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Invocation;
use crate::base::Tasks;

/// How long handlers share a task.
const SHARE: Duration = Duration::from_millis(10);
/// The most that do, so that a large packet is spread over the runtime's threads.
const MOST_MEMBERS: usize = 128;

/// A request, and the future that handles and answers it.
pub(super) struct Member(
    pub(super) Arc<Invocation>,
    pub(super) BoxFuture<'static, ()>,
);

impl Member {
    pub(super) fn spawn_alone(self, tasks: &Tasks) {
        self.0.is_in_crew.store(false, Relaxed);
        tasks.spawn(self.1);
    }
}

/// A member's place. It is locked while the member is polled, and empty once that has ended or left.
type Place = Mutex<Option<Member>>;

/// Runs `members` to their ends.
pub(super) fn spawn(tasks: &Tasks, mut members: Vec<Member>) {
    while members.len() > 1 {
        let crew = members.drain(..members.len().min(MOST_MEMBERS));
        let places: Arc<[Place]> = crew.map(|member| Mutex::new(Some(member))).collect();
        let (report_end, ended) = oneshot::channel();
        tasks.spawn(break_up(tasks.clone(), Arc::clone(&places), ended));
        tasks.spawn(poll_together(places, report_end));
    }
    if let Some(last) = members.pop() {
        last.spawn_alone(tasks);
    }
}

async fn poll_together(places: Arc<[Place]>, mut report_end: oneshot::Sender<()>) {
    let run = |place| poll_fn(move |cx| poll_member(place, cx));
    let all = FuturesUnordered::from_iter(places.iter().map(run));
    tokio::select! {
        biased;
        () = all.collect() => {}
        () = report_end.closed() => {}
    }
}

fn poll_member(place: &Place, cx: &mut std::task::Context<'_>) -> Poll<()> {
    let mut place = place.lock();
    if let Some(Member(_, run)) = &mut *place {
        ready!(run.as_mut().poll(cx));
    }
    *place = None;
    Poll::Ready(())
}

/// Once the crew has had its time, or its task has ended, gives a task to each member that is not
/// being polled, until none is left.
async fn break_up(tasks: Tasks, places: Arc<[Place]>, mut ended: oneshot::Receiver<()>) {
    let (mut is_any_left, mut has_ended) = (true, false);
    while is_any_left && !has_ended {
        has_ended = timeout(SHARE, &mut ended).await.is_ok();
        is_any_left = false;
        for place in &*places {
            match place.try_lock().map(|mut place| place.take()) {
                Some(Some(member)) => member.spawn_alone(&tasks),
                Some(None) => {}
                None => is_any_left = true,
            }
        }
    }
}
