//! A connection's own thread, for work that may wait for the disk. The runtime's pool is not used,
//! since slow name lookups can fill it.

use std::sync::mpsc;

use tokio::sync::oneshot;

use crate::Error;

type Job = Box<dyn FnOnce() + Send>;

/// The thread starts with the first job, and ends after the last once this is dropped.
#[derive(Default)]
pub(super) struct Worker(Option<mpsc::Sender<Job>>);

impl Worker {
    /// Jobs run in order, whether or not anyone waits for them.
    pub(super) fn start(&mut self, job: impl FnOnce() + Send + 'static) -> Result<(), Error> {
        let jobs = match &self.0 {
            Some(jobs) => jobs,
            None => {
                let (jobs, queue) = mpsc::channel::<Job>();
                let thread = std::thread::Builder::new().name("amorphos-sqlite".into());
                thread
                    .spawn(move || queue.into_iter().for_each(|job| job()))
                    .map_err(|error| {
                        Error::Other(format!("cannot start a thread for the database: {error}"))
                    })?;
                self.0.insert(jobs)
            }
        };
        jobs.send(Box::new(job)).map_err(|_| Error::Closed)
    }

    pub(super) async fn run<T: Send + 'static>(
        &mut self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (done, outcome) = oneshot::channel();
        self.start(move || _ = done.send(job()))?;
        outcome.await.map_err(|_| Error::Closed)
    }
}
