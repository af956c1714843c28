//! Transactions that add several sends do not wait for each other in a circle.

use amorphos::Config;
use amorphos::testing::Network;

use super::number;
use crate::support::federation::name;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

/// A host to send to, and whether the send has an idempotency key. Each has an order key.
type Letter = (&'static str, bool);

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn sends_within_a_transaction_may_come_in_any_order() {
    let postgres = Postgres::new();
    let config = Config::new(name("a.example")).postgres(postgres.url());
    let a = Network::new().builder(config).start().await.unwrap();
    let store = a.store().await.unwrap();
    let send = |(host, is_idempotent): Letter| {
        let send = a.send(format!("{host}.example/lab/bench/note"), &());
        // Delayed, so that no attempt to deliver it asks for a lock.
        let send = send
            .order_key("k")
            .after(std::time::Duration::from_secs(3600));
        match is_idempotent {
            true => send.idempotency_key(fastrand::u64(..).to_string()),
            false => send,
        }
    };
    let cases: [([Letter; 2], [Letter; 2]); 2] = [
        ([("b", false), ("b", true)], [("b", true), ("b", false)]),
        ([("c", false), ("b", false)], [("b", false), ("c", false)]),
    ];
    for (ours, theirs) in cases {
        for is_within in [true, false] {
            let mut transaction = store.begin().await.unwrap();
            send(ours[0]).within(&mut transaction).await.unwrap();
            let other = async {
                if !is_within {
                    return drop(a.outbox().send_all(theirs.map(send)).await.unwrap());
                }
                let mut transaction = store.begin().await.unwrap();
                for letter in theirs {
                    send(letter).within(&mut transaction).await.unwrap();
                }
                transaction.commit().await.unwrap();
            };
            let rest = async {
                until("the other is waiting", async || {
                    transaction
                        .execute(amorphos::store::sql("SELECT 1"))
                        .await
                        .unwrap();
                    number(&store, "SELECT COUNT(*) FROM pg_locks WHERE NOT granted").await > 0
                })
                .await;
                send(ours[1]).within(&mut transaction).await.unwrap();
                transaction.commit().await.unwrap();
            };
            tokio::join!(other, rest);
        }
    }
    assert_eq!(a.stats().sends_stored, 16);
}
