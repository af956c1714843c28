//! A host's tasks, and how far it has got with stopping. No task outlives the last phase.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio_util::future::FutureExt;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Copy)]
pub(crate) enum Phase {
    /// New requests from other hosts are refused.
    Draining = 1,
    ClosingLinks,
    Stopped,
}

#[derive(Clone)]
pub(crate) struct Tasks(Arc<Shared>);

struct Shared {
    runtime: Handle,
    tracker: TaskTracker,
    phase: AtomicU8,
    draining: CancellationToken,
    stopped: CancellationToken,
    finished: CancellationToken,
}

impl Tasks {
    pub(crate) fn new() -> Self {
        let (tracker, phase, draining, stopped, finished) = Default::default();
        Self(Arc::new(Shared {
            runtime: Handle::current(),
            tracker,
            phase,
            draining,
            stopped,
            finished,
        }))
    }

    /// Runs `task` until it ends or the host stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        // `run_until_cancelled_owned` would take three times the room of `task`.
        let task = task.with_cancellation_token_owned(self.0.stopped.clone());
        self.0
            .tracker
            .spawn_on(task, &self.0.runtime)
            .abort_handle()
    }

    /// Moves on to `phase`, and says whether that is new.
    pub(crate) fn enter(&self, phase: Phase) -> bool {
        self.0.draining.cancel();
        self.0.phase.fetch_max(phase as u8, Ordering::SeqCst) < phase as u8
    }

    pub(crate) fn has_reached(&self, phase: Phase) -> bool {
        self.0.phase.load(Ordering::SeqCst) >= phase as u8
    }

    pub(crate) async fn draining(&self) {
        self.0.draining.cancelled().await;
    }

    pub(crate) async fn until_stopped<F: Future>(&self, work: F) -> Option<F::Output> {
        self.0.stopped.run_until_cancelled(work).await
    }

    /// Cancels every task, and then runs `clean_up`, unless an earlier call has done so.
    pub(crate) async fn stop(&self, clean_up: impl Future<Output = ()> + Send + 'static) {
        if self.enter(Phase::Stopped) {
            let shared = Arc::clone(&self.0);
            // In a task of its own, since the caller may be one of those that it cancels.
            self.0.runtime.spawn(async move {
                let _finished = shared.finished.drop_guard_ref();
                shared.stopped.cancel();
                shared.tracker.close();
                shared.tracker.wait().await;
                clean_up.await;
            });
        }
        self.finished().await;
    }

    pub(crate) async fn finished(&self) {
        self.0.finished.cancelled().await;
    }
}
