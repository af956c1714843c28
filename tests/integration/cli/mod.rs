//! The `amorphos` command and its daemon, as real processes.

mod admin;
mod first_steps;
mod signals;

use crate::support::daemon::{Daemon, Site};

const EXAMPLE: &str = "[example]\nallow = ['*']";
const PING: [&str; 5] = ["call", "b.example", "status", "monitor", "ping"];
const POST: [&str; 5] = ["send", "b.example", "example", "repository", "post-example"];

/// `a.example` with no service, and `b.example` with `extra`, both running.
async fn pair(extra: &str) -> (Daemon, Daemon) {
    let site = Site::new(["a.example", "b.example", "down.example"]);
    tokio::join!(site.start("a.example", ""), site.start("b.example", extra))
}

fn with<'a>(command: &[&'a str], more: &[&'a str]) -> Vec<&'a str> {
    [command, more].concat()
}

/// Every text in the repository of `b.example`, oldest first.
async fn texts(b: &Daemon) -> Vec<String> {
    let mut texts = Vec::new();
    for _ in 0..100 {
        let page = format!(r#"{{"offset": {}}}"#, texts.len());
        let list = [
            "call",
            "b.example",
            "example",
            "repository",
            "list-examples",
            &page,
            "--timeout",
            "60s",
        ];
        let listing: amorphos_example::Listing =
            serde_json::from_str(b.run(&list).await.ok()).unwrap();
        texts.extend(listing.texts);
        if texts.len() as u64 == listing.total {
            break;
        }
    }
    texts
}
