//! Durable delivery between real processes that keep being killed.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use futures_util::future::join_all;

use super::{EXAMPLE, POST, pair, posts, texts, with};
use crate::support::daemon::Output;
use crate::support::wait;

const SENDS: usize = 10_000;
const KILLS_EACH: usize = 10;
/// Each round's `send -` commands: the order key, and how many lines. The empty key is none.
const STREAMS: [(&str, usize); 4] = [("", 440), ("red", 20), ("green", 20), ("blue", 20)];

/// What `send` has said of the texts given to it.
#[derive(Default)]
struct Ledger {
    acknowledged: HashSet<String>,
    /// Batches whose acknowledgement a kill may have swallowed. They are not sent again, since
    /// that would be a new message.
    doubtful: Vec<Vec<String>>,
}

impl Ledger {
    fn note(&mut self, texts: &[String], output: &Output) {
        let stored = output.stdout.lines().count();
        assert_eq!(output.code == Some(0), stored == texts.len(), "{output:?}");
        self.acknowledged.extend(texts[..stored].iter().cloned());
        if let Some((before, _)) = output.stderr.split_once(" may have been stored") {
            let words: Vec<_> = before.rsplit(' ').take(3).collect();
            assert_eq!(words[2], (stored + 1).to_string());
            self.doubtful
                .push(texts[stored..words[0].parse().unwrap()].to_vec());
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn ten_thousand_sends_take_effect_once_and_in_order_through_kills() {
    let (mut a, mut b) = pair(EXAMPLE).await;
    let (mut ledger, mut random) = (Ledger::default(), fastrand::Rng::with_seed(4));
    let (mut kills, mut numbers) = ([0, 0], 0..);
    for round in 0..200 {
        if ledger.acknowledged.len() >= SENDS && kills.iter().all(|kills| *kills >= KILLS_EACH) {
            break;
        }
        let received = b.get("/v1/stats").await["messages-received"].as_u64();
        let senders = STREAMS.map(|(key, lines)| {
            let texts: Vec<_> = numbers
                .by_ref()
                .take(lines)
                .map(|n| format!("{key} {n}"))
                .collect();
            let options: &[_] = if key.is_empty() {
                &["-"]
            } else {
                &["-", "--order-key", key]
            };
            let command = a.command(&with(&POST, options));
            tokio::spawn(
                async move { (Output::of(command, posts(&texts).as_bytes()).await, texts) },
            )
        });
        // Each kill comes while messages are flowing.
        wait::until("messages arrive", async || {
            b.get("/v1/stats").await["messages-received"].as_u64() > received
        })
        .await;
        tokio::time::sleep(Duration::from_millis(random.u64(..40))).await;
        let victim = if round % 2 == 0 { &mut a } else { &mut b };
        victim.kill().await;
        kills[round % 2] += 1;
        for ended in join_all(senders).await {
            let (output, texts) = ended.unwrap();
            ledger.note(&texts, &output);
        }
        victim.start().await;
    }
    assert!(ledger.acknowledged.len() >= SENDS);

    // However slow the machine, the test goes on for as long as the backlog shrinks.
    let backlog = async || a.get("/v1/peers").await["peers"][0]["pending"].as_u64();
    let mut left = u64::MAX;
    while left > 0 {
        tokio::time::sleep(Duration::from_millis(200)).await;
        left = wait::found("the backlog shrinks", async || {
            backlog().await.filter(|now| *now < left)
        })
        .await;
    }
    assert_eq!(
        a.run(&["outbox", "list", "--json"]).await.ok(),
        "",
        "there is no dead letter"
    );

    let stored = texts(&b).await;
    let mut unexplained: HashSet<_> = stored.iter().collect();
    assert_eq!(unexplained.len(), stored.len(), "a text was stored twice");
    for text in &ledger.acknowledged {
        assert!(unexplained.remove(text), "{text:?} was lost");
    }
    for batch in &ledger.doubtful {
        let found = batch.iter().filter(|text| unexplained.remove(text)).count();
        assert!(
            found == 0 || found == batch.len(),
            "a batch was stored in part"
        );
    }
    assert!(
        unexplained.is_empty(),
        "said not to be stored: {unexplained:?}"
    );
    let mut latest = BTreeMap::new();
    for (key, number) in stored.iter().filter_map(|text| text.split_once(' ')) {
        let number = number.parse::<u64>().unwrap();
        assert!(
            latest.insert(key, number) < Some(number) || key.is_empty(),
            "{key} {number} is out of order"
        );
    }
    assert_eq!(latest.len(), STREAMS.len());
}
