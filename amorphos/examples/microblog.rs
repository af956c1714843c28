//! A federated microblog: posts, following across hosts, history for a late follower, and deletion.
//!
//! Each user is a topic of the feed `posts`. A host follows a topic once, however many of its own
//! users do, and keeps a copy of the posts to make their timelines from.

use std::error::Error;
use std::time::Duration;

use amorphos::dev::Loopback;
use amorphos::store::{Schema, sql};
use amorphos::{Context, Event, Failure, Feed, Host, Protocol};
use serde::{Deserialize, Serialize};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const TABLES: Schema = Schema::new(
    "microblog",
    &[
        "CREATE TABLE follows (reader TEXT, author TEXT, PRIMARY KEY (reader, author));
       CREATE TABLE posts (arrival BIGSERIAL PRIMARY KEY, author TEXT NOT NULL,
           number BIGINT NOT NULL, text TEXT NOT NULL, UNIQUE (author, number))",
    ],
);

/// What a user's topic holds. A post is known by the number of its event.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
enum Activity {
    Post { text: String },
    Delete { post: u64 },
}

fn microblog() -> Protocol {
    Protocol::new("microblog", "1.0.0")
        .schema(TABLES)
        .feed(Feed::new("posts"))
        .on_event("posts", keep_copy)
}

/// Gets each event once and in order: these writes commit with the follow's place.
async fn keep_copy(cx: Context, event: Event<Activity>) -> Result<(), Failure> {
    // The host is verified, so nobody can post or delete in another's name.
    let author = format!("{}@{}", event.topic, event.feed.host());
    let mut transaction = cx.transaction().await?;
    if let Some(from) = event.diverged_from {
        // The author's host was restored from a backup, and has lost these.
        let lost = sql("DELETE FROM posts WHERE author = $1 AND number >= $2");
        transaction
            .execute(lost.bind(&author).bind(from as i64))
            .await?;
    }
    let change = match event.payload {
        Some(Activity::Post { text }) => {
            let insert = sql("INSERT INTO posts (author, number, text) VALUES ($1, $2, $3)");
            insert.bind(author).bind(event.number as i64).bind(text)
        }
        Some(Activity::Delete { post }) => {
            let delete = sql("DELETE FROM posts WHERE author = $1 AND number = $2");
            delete.bind(author).bind(post as i64)
        }
        // It was deleted before this host came to read it.
        None => return Ok(()),
    };
    transaction.execute(change).await?;
    Ok(())
}

/// One user, on their own host.
struct User {
    name: &'static str,
    host: Host,
}

impl User {
    async fn post(&self, text: &str) -> Outcome<u64> {
        let post = Activity::Post { text: text.into() };
        Ok(self.host.publish("posts", self.name, &post).await?)
    }

    /// Hosts that have the post are told to drop it, and those that come later never see it.
    async fn delete(&self, post: u64) -> Outcome {
        let delete = Activity::Delete { post };
        self.host.publish("posts", self.name, &delete).await?;
        self.host.feeds().erase("posts", self.name, post).await?;
        Ok(())
    }

    /// `author` is `user@host`, with the host in lower case.
    async fn follow(&self, author: &str) -> Outcome {
        let (user, host) = author.rsplit_once('@').ok_or("write user@host")?;
        let mut transaction = self.host.store().await?.begin().await?;
        let insert = sql("INSERT INTO follows VALUES ($1, $2) ON CONFLICT DO NOTHING");
        transaction
            .execute(insert.bind(self.name).bind(author))
            .await?;
        let posts = self.host.follow(format!("{host}/microblog/posts"));
        posts
            .topic(user)
            .from_start()
            .within(&mut transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    async fn timeline(&self) -> Outcome<Vec<String>> {
        let query = sql(
            "SELECT author || ': ' || text FROM posts JOIN follows USING (author) \
            WHERE reader = $1 ORDER BY arrival",
        );
        let rows = self
            .host
            .store()
            .await?
            .fetch_all(query.bind(self.name))
            .await?;
        Ok(rows
            .iter()
            .map(|row| row.get(0))
            .collect::<Result<_, _>>()?)
    }

    /// Prints the timeline once it has these texts.
    async fn reads(&self, texts: &[&str]) -> Outcome {
        for _ in 0..6000 {
            let timeline = self.timeline().await?;
            let shown = timeline.iter().filter_map(|line| line.split_once(": "));
            if shown.map(|(_, text)| text).eq(texts.iter().copied()) {
                println!("{}@{} reads {timeline:?}", self.name, self.host.name());
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Err(format!("{} never read {texts:?}", self.name).into())
    }
}

#[tokio::main]
pub(crate) async fn main() -> Outcome {
    let loopback = Loopback::new(["a.example", "b.example", "c.example"])?;
    let folder = tempfile::tempdir()?;
    let start = async |name, host| -> Outcome<User> {
        let config = loopback.config(host)?.data_dir(folder.path().join(host));
        let host = amorphos::builder(config)
            .protocol(microblog())
            .start()
            .await?;
        Ok(User { name, host })
    };

    let ada = start("ada", "a.example").await?;
    let bob = start("bob", "b.example").await?;
    bob.follow("ada@a.example").await?;
    ada.post("hello, world").await?;
    let regretted = ada.post("my password is swordfish").await?;
    bob.reads(&["hello, world", "my password is swordfish"])
        .await?;

    println!("ada deletes her second post");
    ada.delete(regretted).await?;
    bob.reads(&["hello, world"]).await?;

    println!("bob's host is down while ada posts again");
    bob.host.shutdown().await;
    ada.post("is anyone there?").await?;
    let bob = start("bob", "b.example").await?;
    bob.reads(&["hello, world", "is anyone there?"]).await?;

    println!("cleo's host is new, and gets the history");
    let cleo = start("cleo", "c.example").await?;
    cleo.follow("ada@a.example").await?;
    cleo.reads(&["hello, world", "is anyone there?"]).await?;

    tokio::join!(
        ada.host.shutdown(),
        bob.host.shutdown(),
        cleo.host.shutdown()
    );
    Ok(())
}
