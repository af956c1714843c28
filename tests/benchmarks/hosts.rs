//! Our side of the benchmarks: hosts with their default limits, on real TLS.

use amorphos::{Action, Config, Context, Host, HostName, Protocol, Service};
use tempfile::TempDir;

use crate::load::{self, Call, Job};

pub(crate) const ECHO: Action<Job, Job> = Action::new("bench", "wall", "echo");

pub(crate) async fn start(config: Config) -> Host {
    let wall = Service::new("wall").action(ECHO, async |_: Context, job: Job| Ok(job));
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
