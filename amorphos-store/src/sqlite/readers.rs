//! Read-only connections, opened when first needed. They have no timer, which would disturb a paused clock.

use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::connection::{Connection, Source};
use crate::{Error, Query, Row};

const READERS: u32 = 2;

pub(super) struct Readers {
    source: Arc<Source>,
    permits: Semaphore,
    idle: Mutex<Vec<Connection>>,
}

impl Readers {
    pub(super) fn new(source: Arc<Source>) -> Self {
        Self {
            source,
            permits: Semaphore::new(READERS as usize),
            idle: Mutex::default(),
        }
    }

    pub(super) async fn read(&self, query: Query) -> Result<Vec<Row>, Error> {
        let _permit = self.permits.acquire().await.map_err(|_| Error::Closed)?;
        let idle = self.idle.lock().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => Connection::reader(&self.source).await?,
        };
        // A cancelled read drops its connection, so the next one does not queue behind it.
        let outcome = connection.run(query).await;
        self.idle.lock().push(connection);
        Ok(outcome?.rows)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.permits.is_closed()
    }

    pub(super) async fn close(&self) {
        let _all = self.permits.acquire_many(READERS).await;
        self.permits.close();
        let idle = mem::take(&mut *self.idle.lock());
        for connection in idle {
            connection.close().await;
        }
    }
}
