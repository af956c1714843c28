//! For the commands that work whether or not the host is running. Only one process at a time has
//! a SQLite host's folder.

use std::time::Duration;

use amorphos::store::{self, Store};

use crate::admin::{Client, Problem};
use crate::config::Settings;
use crate::daemon::open_store;
use crate::outcome::Outcome;
use crate::ownership::Ownership;

/// The database may be held by another command, or by a host that is starting or stopping.
const TRIES: usize = 300;
const PAUSE: Duration = Duration::from_millis(100);

/// Works on the database, or asks the running host if that holds it.
pub(super) async fn either_way<T>(
    settings: &Settings,
    directly: impl AsyncFnOnce(&Store) -> Result<T, Problem>,
    by_asking: impl AsyncFn(Client) -> Result<T, Problem>,
) -> Outcome<T> {
    let ownership = Ownership::of(&settings.data_dir);
    let mut tries = 0;
    loop {
        let held = match open_store(settings).await {
            Ok(store) => {
                // Now too, in case this process is killed.
                ownership.restore();
                let outcome = directly(&store).await;
                store.close().await;
                return Ok(outcome?);
            }
            Err(error) if matches!(error.downcast_ref(), Some(store::Error::InUse { .. })) => error,
            Err(error) => return Err(error),
        };
        tries += 1;
        match async { by_asking(Client::new(settings)?).await }.await {
            Err(problem) if problem.is_not_running() && tries == TRIES => return Err(held),
            Err(problem) if problem.is_not_running() => tokio::time::sleep(PAUSE).await,
            outcome => return Ok(outcome?),
        }
    }
}
