#![no_main]
//! A publisher answers any read or watch without a fault of its own, and a follower takes any page
//! without a number going back.

use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use amorphos::testing::Network;
use amorphos::{Context, Feed, Host, Payload, Protocol, Service};
use tokio::runtime::{Builder, Runtime};

struct World {
    runtime: Runtime,
    host: Host,
    /// What `b.example` answers every read with.
    page: Arc<Mutex<Payload>>,
}

static WORLD: LazyLock<World> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let page = Arc::<Mutex<Payload>>::default();
    let host = runtime.block_on(async {
        let (network, given) = (Network::new(), Arc::clone(&page));
        let topics = Service::new("topics").action("read", move |_: Context, _: Payload| {
            std::future::ready(Ok(given.lock().unwrap().clone()))
        });
        let impostor = Protocol::new("amorphos-feeds", "1.0.0").service(topics);
        network.start("b.example", [impostor]).await.unwrap();
        let blog = Protocol::new("blog", "1.0.0").feed(Feed::new("posts").keep_last(5));
        let host = network.start("a.example", [blog]).await.unwrap();
        host.feeds()
            .publish_all("posts", "", [(); 9])
            .await
            .unwrap();
        host
    });
    World {
        runtime,
        host,
        page,
    }
});

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (
        Ok(payload),
        World {
            runtime,
            host,
            page,
        },
    ) = (text.parse::<Payload>(), &*WORLD)
    else {
        return;
    };
    runtime.block_on(async {
        for action in ["read", "watch"] {
            let to = format!("a.example/amorphos-feeds/topics/{action}");
            let answer = host.call::<_, Payload>(&to, &payload).await;
            assert_ne!(
                answer.err().as_ref().and_then(|error| error.code()),
                Some("internal")
            );
        }
        *page.lock().unwrap() = payload;
        let Ok(mut reader) = host.follow("b.example/blog/posts").reader().await else {
            return;
        };
        let mut last = 0;
        while let Ok(Ok(event)) =
            tokio::time::timeout(Duration::ZERO, reader.next::<Payload>()).await
        {
            assert!(std::mem::replace(&mut last, event.number) < event.number);
        }
    });
});
