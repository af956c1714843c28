//! The sABC bridge.

mod browsers;
mod client;
mod codec;
mod conformance;
mod ended;
mod federation;
mod handler;
mod limits;
mod manual;
mod properties;
mod replicas;
mod service;
mod sweeps;
mod typing;
mod upstream;

use amorphos::HostList;
use amorphos_sabc::Settings;

use crate::support::bridge::{self, ANY_PORT, FRONT, HOME, OTHER, UPSTREAM};

type Rig = bridge::Rig<Settings>;

/// Both listeners, for anonymous clients, and open to the other hosts of a rig.
fn settings() -> Settings {
    Settings::default()
        .websocket_listen(ANY_PORT)
        .anonymous(true)
        .allow(HostList::new([FRONT, HOME, OTHER, UPSTREAM]).unwrap())
}

/// The code of the failure that a call was answered with.
fn failure<T: std::fmt::Debug>(outcome: Result<T, amorphos::Error>) -> String {
    let error = outcome.unwrap_err();
    let failure = error.failure().unwrap_or_else(|| panic!("{error}"));
    failure.code().to_owned()
}
