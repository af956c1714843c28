//! Feeds, on SQLite with synced commits. Where there are many followers or memory is measured, the
//! followers are in another process than the publisher.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use amorphos::dev::{Authority, Loopback};
use amorphos::net::{AddressPolicy, Pem};
use amorphos::store::{Schema, sql};
use amorphos::{Config, Context, Event, Feed, Host, Protocol};
use tokio::time::sleep;

use crate::load::{Job, ROUNDS, median, verdict};
use crate::process::{Killed, again, busy_micros, figures, kib};
use crate::{durable, hosts};

const TABLES: Schema = Schema::new(
    "rows",
    &["CREATE TABLE rows (id BIGSERIAL PRIMARY KEY, text TEXT)"],
);
const COMMITS: u64 = 2000;
const QUIET: Duration = Duration::from_secs(90);

fn protocol() -> Protocol {
    let write_row = async |cx: Context, event: Event<Job>| {
        let insert =
            sql("INSERT INTO rows (text) VALUES ($1)").bind(event.payload.map(|job| job.text));
        cx.transaction().await?.execute(insert).await?;
        Ok(())
    };
    let rows = Protocol::new("bench", "1.0.0").schema(TABLES);
    rows.feed(Feed::new("jobs")).on_event("jobs", write_row)
}

async fn start(config: Config, folder: &Path) -> Host {
    let builder = amorphos::builder(config.data_dir(folder));
    builder.protocol(protocol()).start().await.unwrap()
}

async fn pair(folder: &Path) -> (Host, Host) {
    let loopback = Loopback::new(["a.example", "b.example"]).unwrap();
    let start = async |name| start(loopback.config(name).unwrap(), &folder.join(name)).await;
    (start("a.example").await, start("b.example").await)
}

async fn fill(host: &Host, events: u64) {
    for first in (0..events).step_by(1000) {
        let jobs = (first..first + 1000).map(Job::new);
        host.feeds().publish_all("jobs", "", jobs).await.unwrap();
    }
}

async fn until(holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(1800));
        sleep(Duration::from_millis(2)).await;
    }
}

/// Events per second, from the follow until the last row is committed.
async fn catch_up(host: &Host, publisher: &str, events: u64) -> f64 {
    let started = Instant::now();
    host.follow(format!("{publisher}/bench/jobs"))
        .from_start()
        .await
        .unwrap();
    until(|| host.feeds().stats().handled == events).await;
    let rate = events as f64 / started.elapsed().as_secs_f64();
    let rows = host
        .store()
        .await
        .unwrap()
        .fetch_one(sql("SELECT MAX(id) FROM rows"))
        .await;
    assert_eq!(rows.unwrap().get::<i64>(0).unwrap(), events as i64);
    rate
}

/// A host named by its port, given the authority's certificate and its own certificate and key.
fn config([authority, certificate, key]: &[String; 3]) -> Config {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    Config::new(listener.local_addr().unwrap().to_string().parse().unwrap())
        .listener(listener)
        .address_policy(AddressPolicy::loopback())
        .trust(Pem::text(authority))
        .certificate(Pem::text(certificate), Pem::text(key))
}

fn peak_mib() -> f64 {
    kib(std::process::id(), "VmHWM") / 1024.0
}

/// Reads the publisher's name, has `count` hosts take its next `events`, and prints its peak memory.
/// A lone follower is a stored one. Of many, each has a reader, which the publisher cannot tell apart.
pub(crate) async fn followers(count: usize, events: u64) {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line).unwrap();
    let (publisher, pems): (String, [String; 3]) = serde_json::from_str(&line).unwrap();
    let (folder, mut reading) = (hosts::folder(), tokio::task::JoinSet::new());
    if count == 1 {
        catch_up(
            &start(config(&pems), folder.path()).await,
            &publisher,
            events,
        )
        .await;
    }
    for _ in (0..count).filter(|_| count > 1) {
        let host = hosts::start(config(&pems)).await;
        let following = host.follow(format!("{publisher}/bench/jobs")).from_start();
        let mut reader = following.reader().await.unwrap();
        reading.spawn(async move {
            for number in 1..=events {
                assert_eq!(reader.next::<Job>().await.unwrap().number, number);
            }
        });
    }
    reading.join_all().await;
    println!("{}", peak_mib());
}

/// With `history` events published beforehand, or else `COMMITS` one by one while they are watched.
/// Prints the median and mean µs of a commit, the bytes on disk, and the peak MiB of each process.
pub(crate) async fn publisher(followers: usize, history: u64) {
    let (authority, folder) = (Authority::new().unwrap(), hosts::folder());
    let issued = authority.issue(&"127.0.0.1".parse().unwrap()).unwrap();
    let pems = [
        authority.certificate().to_owned(),
        issued.certificate,
        issued.key,
    ];
    let host = start(config(&pems), folder.path()).await;
    fill(&host, history).await;
    let commits = if history == 0 { COMMITS } else { 0 };
    let mut others = again(&format!(
        "feeds-followers={followers}={}",
        history + commits
    ));
    let mut others = Killed(
        others
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let told = serde_json::json!([host.name(), pems]);
    writeln!(others.0.stdin.as_mut().unwrap(), "{told}").unwrap();

    until(|| history > 0 || host.feeds().stats().watches == followers).await;
    let mut times = vec![0.0; usize::from(commits == 0)];
    for number in 0..commits {
        let started = Instant::now();
        host.publish("jobs", "", &Job::new(number)).await.unwrap();
        times.push(started.elapsed().as_secs_f64() * 1e6);
        // At some 50 a second, so that the run spans many rounds of hints.
        sleep(Duration::from_millis(18)).await;
    }
    let mut output = BufReader::new(others.0.stdout.take().unwrap()).lines();
    let theirs = tokio::task::spawn_blocking(move || output.next()).await;
    let (theirs, ours) = (theirs.unwrap().unwrap().unwrap(), peak_mib());
    host.shutdown().await;
    let bytes = std::fs::metadata(folder.path().join("amorphos.db"))
        .unwrap()
        .len();
    let mean = times.iter().sum::<f64>() / times.len() as f64;
    println!(
        "{} {mean} {bytes} {ours} {theirs}",
        median(times, |time| *time)
    );
}

/// Messages and µs of processor time in a quiet minute, for a follower of `followed` of 100,000 topics.
async fn quiet(followed: u64) -> (f64, f64, usize) {
    let folder = hosts::folder();
    let (a, b) = pair(folder.path()).await;
    for first in (0..100_000).step_by(1000) {
        let mut transaction = b.store().await.unwrap().begin().await.unwrap();
        for topic in first..first + 1000 {
            let publishing = b.publish("jobs", &topic.to_string(), &Job::new(topic));
            publishing.within(&mut transaction).await.unwrap();
        }
        transaction.commit().await.unwrap();
    }
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    let before = tasks();
    let mut transaction = a.store().await.unwrap().begin().await.unwrap();
    for topic in 0..followed {
        let following = a
            .follow("b.example/bench/jobs")
            .topic((topic * 10).to_string());
        following
            .from_start()
            .within(&mut transaction)
            .await
            .unwrap();
    }
    transaction.commit().await.unwrap();
    until(|| a.feeds().stats().handled == followed).await;
    sleep(Duration::from_secs(5)).await;
    let messages = || a.stats().messages_sent + a.stats().messages_received;
    let (sent, busy) = (messages(), busy_micros());
    sleep(QUIET).await;
    let minutes = QUIET.as_secs_f64() / 60.0;
    let figures = (
        (messages() - sent) as f64 / minutes,
        (busy_micros() - busy) / minutes,
        tasks() - before,
    );
    tokio::join!(a.shutdown(), b.shutdown());
    figures
}

pub(crate) async fn compare() {
    let (mut sends, mut events) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        sends.push(durable::sends(80, durable::Setting::Plain).await);
        let folder = hosts::folder();
        let (a, b) = pair(folder.path()).await;
        fill(&b, 100_000).await;
        events.push(catch_up(&a, "b.example", 100_000).await);
        tokio::join!(a.shutdown(), b.shutdown());
    }
    let [sends, events] = [sends, events].map(|rates| median(rates, |rate| *rate));
    println!("durable sends: {sends:.0}/s; a late follower: {events:.0} events/s");
    verdict("catching up over durable sends", events / sends, 2.0..);

    let run = |followers, history| figures::<5>(&format!("feeds-publisher={followers}={history}"));
    let [none, one, many] = [0, 1, 1000].map(|followers| run(followers, 0));
    println!(
        "µs to commit, median and mean: {:.0} and {:.0} unwatched, {:.0} and {:.0} with 1,000 watchers",
        none[0], none[1], many[0], many[1]
    );
    verdict(
        "bytes on disk with 1,000 followers over those with one",
        many[2] / one[2],
        ..=1.1,
    );
    verdict(
        "median commit with 1,000 watchers over that with none",
        many[0] / none[0],
        ..=1.5,
    );
    verdict(
        "mean commit with 1,000 watchers over that with none",
        many[1] / none[1],
        ..=1.5,
    );

    let (short, long) = (run(1, 100_000), run(1, 1_000_000));
    for (who, column) in [("publisher", 3), ("follower", 4)] {
        let (short, long) = (short[column], long[column]);
        println!(
            "the {who}'s peak: {short:.1} MiB for 100,000 events, {long:.1} MiB for 1,000,000"
        );
        verdict("the second over the first", long / short, ..=1.25);
    }

    let (messages, micros, tasks) = quiet(10_000).await;
    println!(
        "10,000 quiet topics, in a minute: {messages:.0} messages, {:.0} ms of processor time on both hosts, and {tasks} more tasks",
        micros / 1000.0
    );
    verdict(
        "messages a minute for each quiet topic",
        messages / 10_000.0,
        ..0.01,
    );
}
