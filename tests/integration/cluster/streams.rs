//! A stream runs on one replica, whichever its pulls reach.

use super::Cluster;
use crate::streams::{Abacus, COUNT, expect, wanted};
use crate::support::federation::Over;

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn pulls_and_the_close_reach_the_replica_that_runs_the_stream() {
    for over in [Over::PhoenixChannel, Over::HttpsJwt] {
        let (cluster, abacus) = (Cluster::new(over).await, Abacus::default());
        let [first, second] = cluster.start(|it| it.protocol(abacus.protocol())).await;
        let a = cluster.hosts.start("a.example", []).await;
        cluster.balancer.serve(first.local_addr());
        let opening = a.stream(COUNT.at(first.name()), &wanted(2000, 4000, "wait"));
        let mut items = opening.await.unwrap();
        expect(&mut items, 0..100).await;

        cluster.balancer.serve(second.local_addr());
        expect(&mut items, 100..2000).await;
        assert_eq!(first.stream_stats().items_made, 2000);
        assert!(second.stats().messages_received > 0);
        drop(items);
        abacus.until_dropped().await;
    }
}
