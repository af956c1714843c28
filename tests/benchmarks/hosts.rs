//! Our side of the benchmarks: hosts with their default limits, on real TLS.

use amorphos::store::{Schema, sql};
use amorphos::{Action, Config, Context, Host, HostName, Protocol, Service};
use amorphos_example::{Done, LIST_EXAMPLES, Listing, POST_EXAMPLE, Page, Post};
use tempfile::TempDir;

use crate::load::{self, Call, Handler, Job};

pub(crate) const ECHO: Action<Job, Job> = Action::new("bench", "wall", "echo");

pub(crate) const SENDERS: usize = 256;

pub(crate) async fn start(config: Config) -> Host {
    start_with(config, Handler::Echoes).await
}

pub(crate) async fn start_with(config: Config, handler: Handler) -> Host {
    let wall = Service::new("wall").action(ECHO, move |_: Context, job: Job| async move {
        Ok(handler.run(job).await)
    });
    amorphos::builder(config)
        .protocol(Protocol::new("bench", "1.0.0").service(wall))
        .start()
        .await
        .unwrap()
}

pub(crate) async fn start_repository(config: Config) -> Host {
    amorphos::builder(config)
        .protocol(amorphos_example::protocol())
        .start()
        .await
        .unwrap()
}

/// `example` as far as the benchmarks use it, with a durable action that is not batched.
pub(crate) async fn start_unbatched_repository(config: Config) -> Host {
    const TABLES: Schema = Schema::new(
        "texts",
        &["CREATE TABLE texts (seq BIGSERIAL PRIMARY KEY, text TEXT)"],
    );
    let post = async |cx: Context, post: Post| {
        let insert = sql("INSERT INTO texts (text) VALUES ($1)").bind(post.text);
        cx.transaction().await?.execute(insert).await?;
        Ok(Done::default())
    };
    let list = async |cx: Context, _: Page| {
        let count = cx
            .store()?
            .fetch_one(sql("SELECT COUNT(*) FROM texts"))
            .await?;
        Ok(Listing::new(count.get::<i64>(0)? as u64, Vec::new()))
    };
    let repository = Service::new("repository")
        .durable_action(POST_EXAMPLE, post)
        .action(LIST_EXAMPLES, list);
    let protocol = Protocol::new("example", "1.0.0")
        .schema(TABLES)
        .service(repository);
    amorphos::builder(config)
        .protocol(protocol)
        .start()
        .await
        .unwrap()
}

pub(crate) fn echo(from: &Host, to: &HostName) -> Call {
    let (from, to) = (from.clone(), to.clone());
    load::call(move |job| {
        let call = from.call(ECHO.at(&to), job);
        async { call.await.unwrap() }
    })
}

/// On the disk that holds the build, since the system's temporary folder may be in memory.
pub(crate) fn folder() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub(crate) fn post() -> Post {
    Post::new(format!("{:245}", Job::new(0).text))
}

/// SQLite by itself, with synced commits and a table `texts`.
pub(crate) fn bare_database(folder: &TempDir) -> rusqlite::Connection {
    let database = rusqlite::Connection::open(folder.path().join("bare.db")).unwrap();
    database
        .execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE texts (text TEXT)",
        )
        .unwrap();
    database
}
