//! The Mira bridge.

mod authorisation;
mod chat;
mod codec;
mod conformance;
mod federation;
mod limits;
mod manual;
mod names;
mod removed;
mod replicas;
mod resuming;
mod ruled_out;
mod schemas;
mod service;
mod tap;
mod typing;
mod undelivered;
mod upstream;

use std::time::Duration;

use amorphos::{Failure, Host, HostList};
use amorphos_bridge::{Bridge, Limits};
use amorphos_mira::{Registration, Settings};
use serde_json::{Value, json};

use crate::support::bridge::{FRONT as A, HOME as B, OTHER as C, Rig, Setup};
use crate::support::wait;

const PASSWORD: &str = "open-sesame";

fn settings() -> Settings {
    let everyone = HostList::new([A, B, C]).unwrap();
    let mut patient = Limits::default();
    patient.login_timeout = Duration::from_secs(120);
    Settings::default()
        .limits(patient)
        .registration(Registration::Open)
        .allow(everyone)
}

/// Hosts that each have an engine. With `Setup::Postgres`, that of `A` is on PostgreSQL.
async fn hosts<S: Bridge + Clone>(setup: Setup, names: &[&'static str], settings: S) -> Rig<S> {
    let mut rig = Rig::empty(setup);
    for name in names {
        rig.add(name, settings.clone()).await;
    }
    rig
}

/// Calls `service/action` of `to`.
async fn call(from: &Host, to: &str, action: &str, payload: Value) -> Result<Value, Failure> {
    let answer = from.call(format!("{to}/mira/{action}"), &payload).await;
    answer.map_err(|error| error.failure().unwrap_or_else(|| panic!("{error}")).clone())
}

/// The code that such a call fails with.
async fn refusal(from: &Host, to: &str, action: &str, payload: Value) -> String {
    let failure = call(from, to, action, payload).await.unwrap_err();
    failure.code().to_owned()
}

async fn session(from: &Host, to: &str, user: &str) -> Value {
    let login = json!({"username": user, "password": PASSWORD});
    call(from, to, "users/log-in", login).await.unwrap()["session"].take()
}

/// Runs one round of `host`'s upkeep.
async fn sweep(host: &Host) {
    let mut round = json!({});
    for _ in 0..20 {
        let swept = call(host, host.name().as_str(), "upkeep/sweep", round).await;
        round = swept.unwrap();
        if round["more"] == false {
            return;
        }
    }
    panic!("the sweep does not end");
}

async fn remove_account(host: &Host, user: &str) {
    let store = host.store().await.unwrap();
    assert!(settings().accounts().remove(&store, user).await.unwrap());
}

/// Waits until everything that `host` has sent is answered.
async fn flushed(host: &Host) {
    wait::until("the outbox is empty", async || {
        let backlog = host.outbox().backlog().await.unwrap();
        backlog.iter().all(|peer| peer.pending == 0)
    })
    .await;
}
