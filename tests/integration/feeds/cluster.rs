//! Feeds on replicas, and on a host that moves to them.

use std::sync::Arc;
use std::time::Duration;

use amorphos::cluster::Nats;
use amorphos::feeds::FollowState::Stopped;
use amorphos::{Event, Failure, Feed, Host, Protocol};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::blog::{Failures, POSTS, becomes, follower, lines, publish, publisher, seen};
use crate::support::balancer::Balancer;
use crate::support::bridge::ANY_PORT;
use crate::support::federation::{Federation, Over, name};
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

/// `r.example` as two replicas, of which the balancer has the first.
struct Replicas {
    hosts: Federation,
    both: [Host; 2],
    balancer: Balancer,
    _servers: (Postgres, NatsServer),
}

impl Replicas {
    async fn start(protocol: impl Fn() -> Protocol) -> Self {
        let (hosts, balancer) = (
            Federation::new(Over::HttpsJwt),
            Balancer::start(ANY_PORT).await,
        );
        hosts.resolve("r.example", balancer.address());
        let (postgres, nats) = (Postgres::new(), NatsServer::new().await);
        let start = || {
            let config = hosts
                .config("r.example")
                .listen(ANY_PORT)
                .postgres(postgres.url());
            hosts.start_with(config.cluster(Nats::new(nats.url())), [protocol()])
        };
        let both = [start().await, start().await];
        balancer.serve(both[0].local_addr());
        Self {
            hosts,
            both,
            balancer,
            _servers: (postgres, nats),
        }
    }
}

fn watch_requests(host: &Host) -> u64 {
    let actions = host.stats().actions.into_iter();
    actions
        .filter(|action| action.action == "watch")
        .map(|action| action.requests.count)
        .sum()
}

/// Fails unless one of a few events arrives with no renewal between, and so by a hint.
async fn arrives_by_hint(from: &Host, watched: &Host, arrived: impl AsyncFn(u64)) -> u64 {
    for number in 1..=5 {
        let renewals = watch_requests(watched);
        publish(from, "", "p", number..=number).await;
        arrived(number).await;
        if watch_requests(watched) == renewals && number > 1 {
            return number;
        }
    }
    panic!("every event waited for a renewal");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and nats-server"]
async fn an_event_from_one_replica_is_hinted_at_by_another() {
    let replicas = Replicas::start(|| publisher(Feed::new("posts"))).await;
    let ([first, second], a) = (
        &replicas.both,
        replicas.hosts.start("a.example", [follower()]).await,
    );
    a.follow("r.example/blog/posts").await.unwrap();
    until("it watches", async || first.feeds().stats().watches == 1).await;
    let last = arrives_by_hint(second, first, async |count| {
        _ = seen(&a, "", count as usize).await
    })
    .await;

    replicas.balancer.serve(second.local_addr());
    first.abort().await;
    publish(second, "", "p", last + 1..=9).await;
    assert_eq!(seen(&a, "", 9).await, lines("p", 1..=9));
}

#[tokio::test]
#[ignore = "needs PostgreSQL and nats-server"]
async fn one_replica_follows_with_hints_from_the_other_which_takes_over() {
    let handled = Arc::new(Mutex::new(Vec::new()));
    let replicas = Replicas::start(|| {
        let handled = handled.clone();
        Protocol::new("blog", "1.0.0").on_any_event(move |cx, event: Event| {
            handled
                .lock()
                .push((event.number, cx.host().replicas().id().to_owned()));
            async { Ok(()) }
        })
    })
    .await;
    let b = replicas
        .hosts
        .start("b.example", [publisher(Feed::new("posts"))])
        .await;
    replicas.both[0]
        .follow(POSTS)
        .topic("first")
        .from_start()
        .await
        .unwrap();
    publish(&b, "first", "p", 1..=1).await;
    until("it is handled", async || handled.lock().len() == 1).await;
    let runner = handled.lock().remove(0).1;
    let mut both = replicas.both.clone();
    both.sort_by_key(|replica| replica.replicas().id() != runner);
    let [running, other] = both;

    // The publisher's connections now lead to the replica that does not run the follows.
    b.shutdown().await;
    replicas.balancer.serve(other.local_addr());
    let b = replicas
        .hosts
        .start("b.example", [publisher(Feed::new("posts"))])
        .await;
    other.follow(POSTS).await.unwrap();
    let reaches = async |number| {
        until("the place is stored", async || {
            other.feeds().follows(None, 0, 2).await.unwrap()[1].number == Some(number)
        })
        .await;
    };
    let last = arrives_by_hint(&b, &b, &reaches).await;
    running.abort().await;
    publish(&b, "", "p", last + 1..=9).await;
    reaches(9).await;
    let by = |number| {
        if number <= last { &running } else { &other }
            .replicas()
            .id()
            .to_owned()
    };
    assert_eq!(
        *handled.lock(),
        Vec::from_iter((1..=9).map(|number| (number, by(number))))
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn events_and_places_move_to_postgres() {
    let (hosts, postgres, folder) = (
        Federation::new(Over::Memory),
        Postgres::new(),
        TempDir::new().unwrap(),
    );
    let failures = Failures::default();
    let both_roles = || {
        [failures
            .follower()
            .feed(Feed::new("posts").keep_for(Duration::from_secs(3600)))]
    };
    let config = || hosts.config("b.example").data_dir(folder.path());
    let b = hosts.start_with(config(), both_roles()).await;
    failures.set("p3", Failure::forbidden("not yet"));
    let id = b.follow(POSTS).await.unwrap();
    publish(&b, "", "p", 1..=4).await;
    becomes(&b, Stopped, "not yet").await;
    b.shutdown().await;

    let url = postgres.url();
    amorphos::move_to_postgres(&name("b.example"), folder.path(), &url)
        .await
        .unwrap();
    failures.0.lock().clear();
    let b = hosts.start_with(config().postgres(url), both_roles()).await;
    b.feeds().retry(id).await.unwrap();
    publish(&b, "", "p", 5..=5).await;
    publish(&b, "new", "n", 1..=1).await;
    assert!(b.follow(POSTS).topic("new").await.unwrap() > id);
    assert_eq!(seen(&b, "", 5).await, lines("p", 1..=5));
}
