//! Two hosts on real TLS, with a typed action that is called, and then sent to durably.

use std::sync::atomic::{AtomicUsize, Ordering};

use amorphos::dev::Loopback;
use amorphos::{Action, Context, Failure, Protocol, Service};
use serde::{Deserialize, Serialize};

const PUBLISH: Action<Post, Published> = Action::new("blog", "posts", "publish");

#[derive(Serialize, Deserialize)]
struct Post {
    text: String,
}

#[derive(Serialize, Deserialize)]
struct Published {
    words_so_far: usize,
}

async fn publish(cx: Context<AtomicUsize>, post: Post) -> Result<Published, Failure> {
    println!("b.example: {} posts {:?}", cx.sender().host(), post.text);
    let words = post.text.split_whitespace().count();
    Ok(Published {
        words_so_far: cx.state().fetch_add(words, Ordering::Relaxed) + words,
    })
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (loopback, folder) = (
        Loopback::new(["a.example", "b.example"])?,
        tempfile::tempdir()?,
    );
    let posts = Service::with_state("posts", AtomicUsize::new(0)).action(PUBLISH, publish);
    let blog = Protocol::new("blog", "1.0.0").service(posts);
    let b = amorphos::builder(loopback.config("b.example")?)
        .protocol(blog)
        .start()
        .await?;
    let a = amorphos::builder(loopback.config("a.example")?.data_dir(folder.path()))
        .start()
        .await?;

    let post = Post {
        text: "good morning".into(),
    };
    let published = a.call(PUBLISH.at(b.name()), &post).await?;
    println!("a.example: {} words so far", published.words_so_far);

    let post = Post {
        text: "this one is on disk before it leaves".into(),
    };
    let receipt = a.send(PUBLISH.at(b.name()), &post).await?;
    let published: Published = a.outbox().answer(receipt.id()).await?;
    println!("a.example: {} words so far", published.words_so_far);

    tokio::join!(a.shutdown(), b.shutdown());
    Ok(())
}
