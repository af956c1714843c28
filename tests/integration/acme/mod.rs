//! Certificates by ACME. Every host here is given the directory of an authority that its test has
//! started on loopback.

mod front;
mod ordering;
mod pebble;
mod renewing;
mod replicas;
mod resuming;
mod settings;

use serde_json::Value;

use crate::support::daemon::{Daemon, Site};
use crate::support::wait;

const A: &str = "a.example";
const B: &str = "b.example";
const DAYS_90: u64 = 90 * 24 * 60 * 60;

/// `a.example`, with no certificate but what it orders from `directory`.
fn ordering_host(site: &Site, directory: &str, extra: &str) -> Daemon {
    let host = site.blank();
    let acme = format!(
        "{extra}\n[tls.acme]\ndirectory = '{directory}'\ncontact = 'admin@a.example'\nagree-to-terms = true"
    );
    host.configure(A, &acme);
    host.write("ca.pem", site.authority().certificate());
    host
}

async fn expiry(host: &Daemon) -> Option<String> {
    let expires = &host.get("/v1/host").await["certificate-expires"];
    expires.as_str().map(str::to_owned)
}

/// Waits until it serves a certificate that lasts longer than `old`, and gives its end.
async fn certificate_after(host: &Daemon, old: Option<&str>) -> String {
    wait::found("it has a new certificate", async || {
        expiry(host).await.filter(|new| Some(&**new) > old)
    })
    .await
}

async fn until_logged(host: &Daemon, words: &str) {
    wait::until(words, async || host.log().contains(words)).await;
}

async fn ping(from: &Daemon, to: &str) {
    let call = ["call", to, "status", "monitor", "ping", "--timeout", "60s"];
    from.run(&call).await.ok();
}

/// What `inspect` finds at `step` for `a.example`.
async fn inspected(at: &Daemon, step: &str) -> Value {
    let steps = at.run(&["inspect", A, "--json"]).await.lines();
    let found = steps.iter().find(|one| one["step"] == step);
    found.unwrap_or_else(|| panic!("{steps:?}")).clone()
}
