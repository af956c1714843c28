//! One host as several replicas, on real PostgreSQL and NATS servers.

mod bus;
mod calls;
mod cost;
mod credentials;
mod creds;
mod deadlocks;
mod delivery;
mod faults;
mod fleet;
mod identity;
mod locks;
mod moving;
mod notes;
mod operating;
mod plans;
mod streams;

use amorphos::cluster::Nats;
use amorphos::store::{Store, sql};
use amorphos::{Builder, Config, Host};
use futures_util::future::join_all;

use crate::support::balancer::Balancer;
use crate::support::bridge::ANY_PORT;
use crate::support::federation::{Federation, Over};
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;

/// What the replicas of `r.example` stand on, when they run in the test's own process. For real
/// processes see [`fleet`].
struct Cluster {
    hosts: Federation,
    postgres: Postgres,
    nats: NatsServer,
    balancer: Balancer,
}

impl Cluster {
    async fn new(over: Over) -> Self {
        let (hosts, balancer) = (Federation::new(over), Balancer::start(ANY_PORT).await);
        hosts.resolve("r.example", balancer.address());
        Self {
            hosts,
            postgres: Postgres::new(),
            nats: NatsServer::new().await,
            balancer,
        }
    }

    fn config(&self) -> Config {
        let config = self.hosts.config("r.example").listen(ANY_PORT);
        config
            .postgres(self.postgres.url())
            .cluster(Nats::new(self.nats.url()))
    }

    /// Starts replicas all at once, and puts them behind the balancer.
    async fn start<const N: usize>(&self, build: impl Fn(Builder) -> Builder) -> [Host; N] {
        let start = async |_| build(amorphos::builder(self.config())).start().await;
        let replicas = join_all((0..N).map(start)).await;
        let replicas: Vec<_> = replicas.into_iter().map(Result::unwrap).collect();
        self.balancer
            .serve(replicas.iter().filter_map(Host::local_addr));
        replicas.try_into().unwrap()
    }
}

async fn number(store: &Store, query: &'static str) -> i64 {
    store.fetch_one(sql(query)).await.unwrap().get(0).unwrap()
}
