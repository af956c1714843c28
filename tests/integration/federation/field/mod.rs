//! Other hosts as they really are: behind web servers, on slow links, and written by others.

mod certificates;
mod elsewhere;
mod finding;
mod first_host;
mod keys;
mod outbound_proxy;
mod posting;
mod server;
mod sockets;
mod throttled;

use std::time::Duration;

use amorphos::{Error, Host};

/// For calls that must not run out of time on a busy machine.
const PATIENT: Duration = Duration::from_secs(90);

async fn failed_call(from: &Host, peer: &str) -> Error {
    let call = from.call::<_, ()>(format!("{peer}/lab/bench/echo"), &());
    call.await.unwrap_err()
}

/// The first step of an inspection that fails, and why.
async fn failed_step(from: &Host, peer: &str) -> (String, Error) {
    let mut checks = from.inspect(peer).await.into_iter();
    let failed = checks.find_map(|check| Some((check.step, check.outcome.err()?)));
    failed.expect("a step fails")
}

#[track_caller]
fn assert_explains(error: &Error, cause: &str, cure: &str) {
    let advice = error.advice().unwrap_or_default();
    assert!(
        error.to_string().contains(cause) && advice.contains(cure),
        "{error}; {advice}"
    );
}
