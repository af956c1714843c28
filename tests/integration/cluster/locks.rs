//! However a replica stops, the locks that it holds or waits for are soon free.

use std::collections::BTreeSet;
use std::sync::mpsc;

use amorphos::store::{Store, sql};
use futures_util::future::join_all;

use super::number;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

/// A store on a thread of its own, which can stop dead, as a paused process does.
struct Pausable {
    pause: Option<tokio::sync::oneshot::Sender<()>>,
    paused: mpsc::Receiver<()>,
    _resume: mpsc::Sender<()>,
}

impl Pausable {
    fn run<F: Future>(url: String, work: impl FnOnce(Store) -> F + Send + 'static) -> Self {
        let (pause, pausing) = tokio::sync::oneshot::channel();
        let ((report, paused), (_resume, resumed)) = (mpsc::channel(), mpsc::channel());
        std::thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_all().build().unwrap().block_on(async {
                let stop = async {
                    _ = pausing.await;
                    _ = report.send(());
                    _ = resumed.recv();
                };
                let work = work(Store::postgres(&url).await.unwrap());
                tokio::select! { _ = work => {}, () = stop => {} }
            });
        });
        Self {
            pause: Some(pause),
            paused,
            _resume,
        }
    }

    fn pause(&mut self) {
        self.pause.take();
        self.paused.recv().unwrap();
    }
}

/// Lets `waiters` of a replica queue for the lock `gate`, pauses it, and then opens the gate.
async fn pause_at_the_gate(
    store: &Store,
    waiters: i64,
    start: impl FnOnce() -> Pausable,
) -> Pausable {
    let mut gate = store.begin().await.unwrap();
    gate.lock("gate").await.unwrap();
    gate.execute(sql("SELECT pg_advisory_xact_lock(1)"))
        .await
        .unwrap();
    let mut replica = start();
    until("the replica is waiting", async || {
        gate.execute(sql("SELECT 1")).await.unwrap();
        number(store, "SELECT COUNT(*) FROM pg_locks WHERE NOT granted").await == waiters
    })
    .await;
    replica.pause();
    gate.commit().await.unwrap();
    replica
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_paused_replicas_waiters_do_not_each_take_a_turn_with_the_lock() {
    let postgres = Postgres::new();
    let store = Store::postgres(&postgres.url()).await.unwrap();
    let wait = async |store: Store| {
        let waiter = async |_| store.begin().await?.lock("gate").await;
        join_all((0..12).map(waiter)).await
    };
    let _paused = pause_at_the_gate(&store, 12, || Pausable::run(postgres.url(), wait)).await;
    let mut holders = BTreeSet::new();
    until("the lock is free", async || {
        let query = sql("SELECT pid, granted FROM pg_locks WHERE locktype = 'advisory'");
        let locks = store.fetch_all(query).await.unwrap();
        let granted = locks.iter().filter(|lock| lock.get(1).unwrap());
        holders.extend(granted.map(|lock| lock.get::<i64>(0).unwrap()));
        locks.is_empty()
    })
    .await;
    assert!(holders.len() <= 1, "each of {holders:?} held it for 5 s");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_replica_that_stops_reading_a_long_result_loses_its_locks() {
    let postgres = Postgres::new();
    let store = Store::postgres(&postgres.url()).await.unwrap();
    let read = async |store: Store| {
        let mut transaction = store.begin().await?;
        transaction.lock("key").await?;
        let long =
            "SELECT repeat('x', 100000) FROM pg_advisory_xact_lock(1), generate_series(1, 400)";
        transaction.execute(sql(long)).await
    };
    let _paused = pause_at_the_gate(&store, 1, || Pausable::run(postgres.url(), read)).await;
    until("the lock is free", async || {
        store.begin().await.unwrap().lock("key").await.is_ok()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_lock_that_is_never_let_go_fails_its_waiter_as_busy() {
    let postgres = Postgres::new();
    let store = Store::postgres(&postgres.url()).await.unwrap();
    let (mut holder, mut waiter) = (store.begin().await.unwrap(), store.begin().await.unwrap());
    holder.lock("key").await.unwrap();
    let hold = until("the waiter gives up", async || {
        holder.execute(sql("SELECT pg_sleep(0.5)")).await.unwrap();
        false
    });
    let error = tokio::select! {
        outcome = waiter.lock("key") => outcome.unwrap_err(),
        () = hold => unreachable!(),
    };
    assert!(
        matches!(error, amorphos::store::Error::Busy { .. }),
        "{error}"
    );
    assert!(waiter.commit().await.is_err());
}
