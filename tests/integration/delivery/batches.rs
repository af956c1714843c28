//! Ordered sends that share commits, which their handlers should not be able to tell.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use amorphos::store::{Schema, sql};
use amorphos::testing::{Faults, Network};
use amorphos::{Config, Context, Failure, Host, Protocol, Service};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::diary::{Diary, WRITE, drained, line, texts};
use crate::support::federation::name;
use crate::support::postgres::Postgres;

const TABLES: Schema = Schema::new("tally", &["CREATE TABLE tally (n BIGINT UNIQUE)"]);

/// How a request counts those before it, and how it ends.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Way {
    Transaction,
    Store,
    /// Through a store that is not from its context.
    HostsStore,
    /// Once it has begun its transaction.
    StoreLate,
    Call,
    /// By what earlier ones have done after their commits.
    Memory,
    Refuses,
    BreaksAConstraint,
}

#[derive(Serialize, Deserialize)]
struct Add {
    n: i64,
    way: Way,
}

#[derive(Serialize, Deserialize)]
struct Count {
    rows: i64,
}

#[derive(Default)]
struct Seen {
    runs: AtomicI64,
    in_memory: AtomicI64,
    /// For each request that was committed: how many had begun to run by then.
    runs_at_commit: Mutex<Vec<i64>>,
}

async fn add(cx: Context<Arc<Seen>>, Add { n, way }: Add) -> Result<Count, Failure> {
    let (seen, count) = (cx.state().clone(), sql("SELECT COUNT(*) FROM tally"));
    seen.runs.fetch_add(1, SeqCst);
    if way == Way::StoreLate {
        drop(cx.transaction().await?);
    }
    let rows = match way {
        Way::Store | Way::StoreLate => cx.store()?.fetch_one(count).await?.get(0)?,
        Way::HostsStore => cx.host().store().await?.fetch_one(count).await?.get(0)?,
        Way::Call => {
            cx.call::<_, Count>("b.example/tally/sheet/count", &())
                .await?
                .rows
        }
        Way::Memory => {
            let seen = seen.clone();
            cx.after_commit(move || _ = seen.in_memory.fetch_add(1, SeqCst));
            cx.state().in_memory.load(SeqCst)
        }
        _ => cx.transaction().await?.fetch_one(count).await?.get(0)?,
    };
    let mut transaction = cx.transaction().await?;
    transaction.after_commit(move || seen.runs_at_commit.lock().push(seen.runs.load(SeqCst)));
    let insert = || sql("INSERT INTO tally VALUES ($1)").bind(n);
    transaction.execute(insert()).await?;
    if way == Way::Refuses
        || (way == Way::BreaksAConstraint && transaction.execute(insert()).await.is_err())
    {
        return Err(Failure::new("no-thanks", "as asked"));
    }
    Ok(Count { rows })
}

struct Tally {
    answers: Vec<Option<i64>>,
    runs: i64,
    committed: usize,
    commits: usize,
}

/// Sends 0 to 99 in order.
async fn tally(postgres: Option<&Postgres>, is_batched: bool, way: impl Fn(i64) -> Way) -> Tally {
    let (network, seen) = (Network::new(), Arc::<Seen>::default());
    let count = async |cx: Context<Arc<Seen>>, (): ()| {
        let row = cx
            .store()?
            .fetch_one(sql("SELECT COUNT(*) FROM tally"))
            .await?;
        Ok(Count { rows: row.get(0)? })
    };
    let sheet = Service::with_state("sheet", seen.clone()).action("count", count);
    let sheet = match is_batched {
        true => sheet.batched_action("add", add),
        false => sheet.durable_action("add", add),
    };
    let config = match (Config::new(name("b.example")), postgres) {
        (config, Some(server)) => config.postgres(server.database("b")),
        (config, None) => config.store(network.store("b.example").await.unwrap()),
    };
    let protocol = Protocol::new("tally", "1.0.0")
        .schema(TABLES)
        .service(sheet);
    let _b = network
        .builder(config)
        .protocol(protocol)
        .start()
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let send = |n| a.send("b.example/tally/sheet/add", &Add { n, way: way(n) });
    let sends = (0..100).map(|n| send(n).order_key("k"));
    let mut answers = Vec::new();
    for receipt in a.outbox().send_all(sends).await.unwrap() {
        let answer = a.outbox().answer::<Count>(receipt.id()).await;
        answers.push(answer.ok().map(|count| count.rows));
    }
    let mut at_commit = seen.runs_at_commit.lock().clone();
    let committed = at_commit.len();
    at_commit.dedup();
    Tally {
        answers,
        runs: seen.runs.load(SeqCst),
        committed,
        commits: at_commit.len(),
    }
}

fn each_saw_those_before_it(tally: &Tally) -> bool {
    tally.answers == Vec::from_iter((0..100).map(Some)) && tally.committed == 100
}

/// Only the request 50 goes that way.
fn once(way: Way) -> impl Fn(i64) -> Way {
    move |n| if n == 50 { way } else { Way::Transaction }
}

#[tokio::test(start_paused = true)]
async fn they_share_commits_and_each_sees_those_before_it() {
    for is_batched in [false, true] {
        let tally = tally(None, is_batched, |_| Way::Transaction).await;
        assert!(each_saw_those_before_it(&tally), "{:?}", tally.answers);
        assert!(tally.commits < 10 && tally.runs == 100, "{}", tally.commits);
    }
}

#[tokio::test(start_paused = true)]
async fn one_that_reads_in_another_way_sees_those_before_it_too_and_runs_once() {
    for way in [Way::Store, Way::HostsStore, Way::Call] {
        for tally in [
            tally(None, false, |_| way).await,
            tally(None, false, once(way)).await,
        ] {
            assert!(
                each_saw_those_before_it(&tally),
                "{way:?}: {:?}",
                tally.answers
            );
            assert_eq!(tally.runs, 100, "{way:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_first_to_read_the_store_within_a_shared_transaction_runs_twice() {
    for (from, runs) in [(0, 100), (50, 101)] {
        let way = |n| {
            if n >= from {
                Way::StoreLate
            } else {
                Way::Transaction
            }
        };
        let tally = tally(None, false, way).await;
        assert!(each_saw_those_before_it(&tally), "{:?}", tally.answers);
        assert_eq!(tally.runs, runs);
    }
}

#[tokio::test(start_paused = true)]
async fn after_commit_runs_before_the_next_handler_unless_the_action_is_batched() {
    assert!(each_saw_those_before_it(
        &tally(None, false, |_| Way::Memory).await
    ));
    assert!(tally(None, true, |_| Way::Memory).await.commits < 10);
}

fn only_50_is_undone(tally: Tally) {
    let expected = Vec::from_iter((0..50).map(Some).chain([None]).chain((50..99).map(Some)));
    assert_eq!(
        (tally.answers, tally.committed, tally.runs),
        (expected, 99, 100)
    );
}

#[tokio::test(start_paused = true)]
async fn a_failure_undoes_only_its_own_request_and_no_handler_runs_again() {
    for way in [Way::Refuses, Way::BreaksAConstraint] {
        only_50_is_undone(tally(None, false, once(way)).await);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_failure_undoes_only_its_own_request_on_postgres() {
    for way in [Way::Refuses, Way::BreaksAConstraint] {
        only_50_is_undone(tally(Some(&Postgres::new()), false, once(way)).await);
    }
}

#[tokio::test(start_paused = true)]
async fn each_takes_effect_once_through_lost_and_repeated_packets_and_kills() {
    for seed in 0..5 {
        let (network, diary) = (Network::seeded(seed), Diary::default());
        let faults = Faults::default()
            .delay(Duration::from_millis(20))
            .loss(0.2)
            .repeat(0.3);
        network.set_faults("a.example", "b.example", faults);
        network.set_faults("b.example", "a.example", faults);
        let start = async || -> Host {
            network
                .start("b.example", [diary.protocol()])
                .await
                .unwrap()
        };
        let (a, mut b) = (network.start("a.example", []).await.unwrap(), start().await);
        for hundred in 0..6 {
            let lines = (hundred * 100..).take(100).map(line);
            let sends = lines.map(|line| a.send(WRITE.at(b.name()), &line).order_key("k"));
            a.outbox().send_all(sends).await.unwrap();
            sleep(Duration::from_millis(30 + 4000 * hundred)).await;
            b.abort().await;
            b = start().await;
        }
        drained(&a).await;
        assert_eq!(
            texts(&b).await,
            (0..600).map(|n| n.to_string()).collect::<Vec<_>>()
        );
    }
}
