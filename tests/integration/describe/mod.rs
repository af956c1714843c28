//! Services that describe themselves, and those that are a `command`.

mod built_in;
mod checking;
mod clients;
mod commands;
mod feeds;
mod hosts;
mod other_tools;
mod schema_files;
mod strangers;

use serde_json::Value;

use crate::support::daemon::{Daemon, Output, Site};

/// `shop/desk`, with the actions `order` and `cancel`, and with `keys` too.
fn shop(keys: &str) -> String {
    format!(
        "[[service]]\nprotocol = 'shop'\nversion = '1.0.0'\nservice = 'desk'\n\
         actions = ['order', 'cancel']\nallow = ['a.example']\n{keys}\n"
    )
}

/// `a.example` with no service, and `b.example` with `extra` and `files`, both running.
async fn pair(extra: &str, files: &[(&str, &str)]) -> (Daemon, Daemon) {
    let site = Site::new(["a.example", "b.example"]);
    let mut b = site.daemon("b.example", extra);
    files.iter().for_each(|(name, text)| b.write(name, text));
    let (a, ()) = tokio::join!(site.start("a.example", ""), b.start());
    (a, b)
}

async fn order(from: &Daemon, payload: &str) -> Output {
    let call = [
        "call",
        "b.example",
        "shop",
        "desk",
        "order",
        "-",
        "--timeout",
        "90s",
    ];
    from.feed(&call, payload).await
}

fn json_of(output: &Output) -> Value {
    serde_json::from_str(output.ok()).unwrap()
}
