//! A federated microblog: posts, photos, following across hosts, history for a late follower, reposts
//! and deletion.
//!
//! Each user is a topic of the feed `posts`. A host follows a topic once, however many of its own
//! users do, and keeps a copy of the posts to make their timelines from. Each post is a signed
//! statement, so a host that gets it in a repost can check who wrote it. A post holds only the
//! reference to its photo, which is fetched when somebody looks at it.

use std::error::Error;
use std::time::Duration;

use amorphos::dev::Loopback;
use amorphos::files::Reference;
use amorphos::statements::Statement;
use amorphos::store::{Schema, sql};
use amorphos::{Context, ErrorKind, Event, Failure, Feed, Host, Protocol};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const TABLES: Schema = Schema::new(
    "microblog",
    &[
        "CREATE TABLE follows (reader TEXT, author TEXT, PRIMARY KEY (reader, author));
       CREATE TABLE posts (arrival BIGSERIAL PRIMARY KEY, author TEXT NOT NULL,
           number BIGINT NOT NULL, text TEXT NOT NULL, signed TEXT NOT NULL,
           UNIQUE (author, number))",
    ],
);

/// The type of the statement that holds a [`Post`].
const POST: &str = "microblog/post";

#[derive(Serialize, Deserialize)]
struct Post {
    user: String,
    text: String,
    photo: Option<Reference>,
}

/// What a user's topic holds. A post is known by the number of its event.
#[derive(Serialize, Deserialize)]
struct Activity {
    /// It is a repost if somebody else wrote it.
    post: Statement<Post>,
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
    // A check may ask the writer's host for its keys, so it comes before the transaction.
    let text = match &event.payload {
        Some(activity) => checked_text(cx.host(), &author, &activity.post).await?,
        // It tells of a deletion, or was deleted before this host came to read it.
        None => None,
    };
    let mut transaction = cx.transaction().await?;
    if let Some(from) = event.diverged_from {
        // The author's host was restored from a backup, and has lost these.
        let lost = sql("DELETE FROM posts WHERE author = $1 AND number >= $2");
        transaction
            .execute(lost.bind(&author).bind(from as i64))
            .await?;
    }
    if let Some(number) = event.erases {
        let delete = sql("DELETE FROM posts WHERE author = $1 AND number = $2");
        let delete = delete.bind(&author).bind(number as i64);
        transaction.execute(delete).await?;
    }
    if let (Some(text), Some(Activity { post })) = (text, event.payload) {
        let insert =
            sql("INSERT INTO posts (author, number, text, signed) VALUES ($1, $2, $3, $4)");
        let insert = insert.bind(author).bind(event.number as i64).bind(text);
        transaction.execute(insert.bind(post.as_str())).await?;
    }
    Ok(())
}

/// What to show for a post in the topic of `author`, or `None` if it is forged.
async fn checked_text(
    host: &Host,
    author: &str,
    post: &Statement<Post>,
) -> Result<Option<String>, Failure> {
    use ErrorKind::{Invalid, NotAllowed, TooLarge};
    let signed = match host.verify(POST, post).await {
        Ok(signed) => signed,
        Err(error) if matches!(error.kind(), Invalid | NotAllowed | TooLarge) => return Ok(None),
        // The writer's host cannot be reached just now, so the event will be tried again.
        Err(error) => return Err(error.into()),
    };
    // A host has a say only for its own users.
    let Post { user, text, .. } = signed.payload;
    Ok(Some(match format!("{user}@{}", signed.host) {
        writer if writer == author => text,
        writer => format!("{writer} wrote '{text}'"),
    }))
}

/// One user, on their own host.
struct User {
    name: &'static str,
    host: Host,
}

impl User {
    async fn post(&self, text: &str, photo: Option<Reference>) -> Outcome<u64> {
        let (user, text) = (self.name.into(), text.into());
        let post = Post { user, text, photo };
        self.share(self.host.sign(POST, &post).await?).await
    }

    async fn upload(&self, photo: &[u8]) -> Outcome<Reference> {
        let put = self.host.files().put(photo).media_type("image/png");
        Ok(put.allow(["*"]).await?)
    }

    /// Fetches a post's photo from its writer's host. The signature covers the photo's hash.
    async fn look_at(&self, author: &str, number: u64) -> Outcome<Vec<u8>> {
        let post = self.find(author, number).await?;
        let photo = self.host.verify(POST, &post).await?.payload.photo;
        let photo = photo.filter(|photo| photo.bytes <= 20 << 20);
        let photo = photo.ok_or("the post has no photo, or too large a one")?;
        let (mut reader, mut bytes) = (self.host.files().get(&photo).await?, Vec::new());
        reader.read_to_end(&mut bytes).await?;
        Ok(bytes)
    }

    async fn repost(&self, author: &str, number: u64) -> Outcome<u64> {
        self.share(self.find(author, number).await?).await
    }

    /// A post from this host's copy, as its writer signed it.
    async fn find(&self, author: &str, number: u64) -> Outcome<Statement<Post>> {
        let query = sql("SELECT signed FROM posts WHERE author = $1 AND number = $2");
        let query = query.bind(author).bind(number as i64);
        let row = self.host.store().await?.fetch_one(query).await?;
        Ok(row.get::<String>(0)?.into())
    }

    async fn share(&self, post: Statement<Post>) -> Outcome<u64> {
        let activity = Activity { post };
        Ok(self.host.publish("posts", self.name, &activity).await?)
    }

    /// Hosts that have the post are told to drop it, and those that come later never see it. A
    /// repost of it is another user's event, and stays until they delete that.
    async fn delete(&self, post: u64) -> Outcome {
        let feeds = self.host.feeds();
        feeds.erase_and_tell("posts", self.name, post).await?;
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
    let photo = vec![7; 1 << 20];
    let uploaded = ada.upload(&photo).await?;
    let hello = ada.post("hello, world", Some(uploaded)).await?;
    let regretted = ada.post("my password is swordfish", None).await?;
    bob.reads(&["hello, world", "my password is swordfish"])
        .await?;

    println!("ada deletes her second post");
    ada.delete(regretted).await?;
    bob.reads(&["hello, world"]).await?;

    println!("bob's host is down while ada posts again");
    bob.host.shutdown().await;
    ada.post("is anyone there?", None).await?;
    let bob = start("bob", "b.example").await?;
    bob.reads(&["hello, world", "is anyone there?"]).await?;

    println!("bob makes up a post of ada's, and reposts a real one");
    bob.post("look at this", None).await?;
    bob.share(String::from("ada owes bob money").into()).await?;
    let reposted = bob.repost("ada@a.example", hello).await?;

    println!("cleo's host is new, gets bob's history, and checks it with ada's keys");
    let cleo = start("cleo", "c.example").await?;
    cleo.follow("bob@b.example").await?;
    let repost = "ada@a.example wrote 'hello, world'";
    cleo.reads(&["look at this", repost]).await?;

    println!("cleo looks at the photo in the repost, which comes from ada's host");
    assert!(cleo.look_at("bob@b.example", reposted).await? == photo);

    tokio::join!(
        ada.host.shutdown(),
        bob.host.shutdown(),
        cleo.host.shutdown()
    );
    Ok(())
}
