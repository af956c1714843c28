//! No statement on a message's way reads a backlog. PostgreSQL's `auto_explain` gives the
//! `EXPLAIN ANALYZE` of each as a real host runs it, with whatever plan its connection has cached.

use std::collections::BTreeMap;

use amorphos::Host;
use amorphos::store::{Schema, Store};
use amorphos_example::{POST_EXAMPLE, Post};
use serde_json::Value;

use super::number;
use crate::support::federation::{Federation, Over};
use crate::support::postgres::Postgres;
use crate::support::wait::until;

const EXPLAIN: &str = "shared_preload_libraries = auto_explain
    auto_explain.log_min_duration = 0
    auto_explain.log_analyze = on
    auto_explain.log_buffers = on
    auto_explain.log_timing = off
    auto_explain.log_format = json
    autovacuum = off";
/// Several times what a batch touches, and a small part of the backlog.
const MOST_ROWS: f64 = 3000.0;
const MOST_PAGES: f64 = 500.0;

/// 300,000 messages, of which most are for the peer in use, so that its name narrows nothing: some
/// that wait for a retry, some held behind an order key, and some dead. And 100,000 answers
/// of each kind.
const BACKLOG: &[&str] = &[
    "INSERT INTO amorphos_outbox (id, host, state, order_key, created_at, due_at, expires_at, bytes,
        sender_protocol, sender_service, protocol, service, action, payload)
    SELECT 'old' || n, CASE WHEN n % 10 = 9 THEN 'nowhere.invalid' ELSE 'b.example' END,
        CASE WHEN n <= 100 OR n % 3 = 0 THEN 'ready' WHEN n % 30 = 1 THEN 'dead' ELSE 'held' END,
        CASE WHEN n <= 100 OR n % 3 <> 0 THEN 'old' || n % 100 END,
        n, 4e12 + n, 5e12 + n, 2, 'example', 'form', 'example', 'repository', 'post-example', '{}'
    FROM generate_series(1, 300000) AS n",
    "INSERT INTO amorphos_receipts SELECT 'done' || n, 4e9, '{}' FROM generate_series(1, 100000) AS n",
    "INSERT INTO amorphos_answers SELECT 'b.example', 'old' || n, 4e9, '{}' FROM generate_series(1, 100000) AS n",
];

struct Bench {
    hosts: Federation,
    postgres: Postgres,
    store: Store,
    a: Host,
    b: Host,
    /// How much of the server's log has been dealt with.
    read: usize,
}

impl Bench {
    async fn new() -> Self {
        let (hosts, mut postgres) = (Federation::new(Over::Memory), Postgres::new());
        postgres.stop();
        postgres.write("postgresql.auto.conf", EXPLAIN);
        postgres.start();
        let config = hosts.config("a.example").postgres(postgres.url());
        let a = hosts
            .start_with(config, [amorphos_example::protocol()])
            .await;
        let b = hosts
            .start("b.example", [amorphos_example::protocol()])
            .await;
        let store = Store::postgres(&postgres.url()).await.unwrap();
        Self {
            hosts,
            postgres,
            store,
            a,
            b,
            read: 0,
        }
    }

    /// As a migration, since those may take longer than other statements.
    async fn run(&self, statements: &'static [&'static str]) {
        let name = statements[0].lines().next().unwrap();
        let schema = Schema::new(name, statements);
        self.store.migrate(&schema).await.unwrap();
    }

    /// Messages each way: answered and refused, with and without order keys, alone and in batches.
    async fn traffic(&self, rounds: usize) {
        for round in 0..rounds {
            for (from, to) in [(&self.a, &self.b), (&self.b, &self.a)] {
                let post = || from.send(POST_EXAMPLE.at(to.name()), &Post::new("text"));
                let unknown = format!("{}/example/repository/unknown", to.name());
                let mut letters = vec![post().order_key("new"), from.send(unknown, &())];
                letters.extend((0..round % 2 * 20).map(|_| post()));
                letters.push(post().order_key("new"));
                for receipt in from.outbox().send_all(letters).await.unwrap() {
                    _ = from.outbox().answer::<Value>(receipt.id()).await;
                }
            }
        }
    }

    /// The plans logged since the last time.
    fn plans(&mut self) -> Vec<Value> {
        let log = self.postgres.log();
        let new = &log[std::mem::replace(&mut self.read, log.len())..];
        let plan = |entry| {
            serde_json::Deserializer::from_str(entry)
                .into_iter()
                .next()?
                .ok()
        };
        new.split(" plan:\n").skip(1).filter_map(plan).collect()
    }

    async fn assert_nothing_scans(&mut self, when: &str) {
        // One that began while the backlog was uncommitted has had to step over all of it.
        let running = "SELECT COUNT(*) FROM pg_stat_activity WHERE state = 'active'";
        until("earlier statements have ended", async || {
            number(&self.store, running).await == 1
        })
        .await;
        self.plans();
        self.traffic(8).await;
        // A host's first acts are to look for waiting messages and to prune.
        let config = self.hosts.config("a.example").postgres(self.postgres.url());
        let replica = amorphos::Builder::new(config).start().await.unwrap();
        until("both have run", async || {
            let log = self.postgres.log();
            ["WITH RECURSIVE", "DELETE FROM amorphos_assertions"]
                .iter()
                .all(|words| log[self.read..].contains(words))
        })
        .await;
        replica.abort().await;

        let plans = self.plans();
        let text = |plan: &Value| plan["Query Text"].as_str().unwrap().to_owned();
        for words in [
            "SKIP LOCKED",
            "DELETE FROM amorphos_outbox",
            "FROM amorphos_answers",
        ] {
            assert!(
                plans.iter().any(|plan| text(plan).contains(words)),
                "{words}"
            );
        }
        let scans: BTreeMap<_, _> = plans
            .iter()
            .filter_map(|plan| Some((text(plan), scan(&plan["Plan"])?)))
            .collect();
        assert!(scans.is_empty(), "{when}: {scans:#?}");
    }
}

/// A step of the plan that read too much, if there is one.
fn scan(node: &Value) -> Option<String> {
    let figure = |name: &str| node[name].as_f64().unwrap_or(0.0);
    let loops = figure("Actual Loops");
    let rows = (figure("Actual Rows") + figure("Rows Removed by Filter")) * loops;
    // An index that is walked whole, for a test of its second column, shows only in the pages.
    let pages = figure("Shared Hit Blocks") + figure("Shared Read Blocks");
    let kind = node["Node Type"].as_str().unwrap();
    if kind.ends_with("Scan") && node["Plans"].is_null() && (rows > MOST_ROWS || pages > MOST_PAGES)
    {
        let (table, index) = (&node["Relation Name"], &node["Index Name"]);
        return Some(format!(
            "{kind} of {table} by {index}: {rows} rows, {pages} pages"
        ));
    }
    node["Plans"].as_array()?.iter().find_map(scan)
}

async fn grow(bench: &Bench) {
    // PostgreSQL may settle on a plan once a connection has run a statement five times.
    bench.traffic(30).await;
    bench.run(BACKLOG).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_backlog_is_not_scanned_before_or_after_it_is_analyzed() {
    let mut bench = Bench::new().await;
    grow(&bench).await;
    bench.assert_nothing_scans("never analyzed").await;
    bench.run(&["ANALYZE"]).await;
    bench.assert_nothing_scans("analyzed").await;
}

/// The usual case: an outbox is all but empty until a peer goes down.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_backlog_is_not_scanned_when_the_statistics_say_that_there_is_none() {
    let mut bench = Bench::new().await;
    bench.traffic(2).await;
    bench.run(&["ANALYZE"]).await;
    grow(&bench).await;
    bench
        .assert_nothing_scans("analyzed when nearly empty")
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_backlog_is_not_scanned_when_the_statistics_are_of_empty_tables() {
    let mut bench = Bench::new().await;
    bench.run(&["ANALYZE"]).await;
    grow(&bench).await;
    bench.assert_nothing_scans("analyzed when empty").await;
}

/// An outbox that has drained but for one dead letter, which makes the planner believe in one row.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_backlog_is_not_scanned_after_a_drained_outbox_is_vacuumed() {
    let mut bench = Bench::new().await;
    // The second backlog fits in the pages that the first left, so the table does not seem to grow.
    let backlog = |rows| BACKLOG[0].replace("300000", rows);
    bench.postgres.psql(&format!(
        "{}; DELETE FROM amorphos_outbox WHERE id <> 'old6001'; VACUUM ANALYZE; {}",
        backlog("6001"),
        backlog("5000")
    ));
    bench.assert_nothing_scans("vacuumed with one row").await;
}
