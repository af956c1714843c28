//! `amorphos inspect`. Without a running host, it checks everything but the logins.

use std::time::Duration;

use amorphos::dev::Authority;
use amorphos::inspect::Check;
use amorphos::net::{AddressPolicy, Pem};
use amorphos::{Config, Host, HostName};

use super::arguments::ConfigFile;
use crate::admin::Client;
use crate::admin::inspect::{Report, Step, Subject};
use crate::config::Settings;
use crate::outcome::Outcome;
use crate::output::{json_line, printable, progress, say};

/// No host can look this name up, so none will dial anything to check a login made under it.
const STAND_IN: &str = "inspect.invalid";
/// It logs in by being called back, which a host that does not listen cannot be.
const BY_CALLBACK: &str = "https-token";
const UNTESTED: &str = "start your host to test the login";

#[derive(clap::Args)]
pub(crate) struct Inspect {
    /// The host to check, as host or host:port; it may be this one
    host: String,
    /// Print JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    config: ConfigFile,
}

impl Inspect {
    pub(super) async fn run(self) -> Outcome {
        let bar = progress("checking");
        let steps = self.steps().await?;
        drop(bar);
        for step in &steps {
            if self.json {
                json_line(step)?;
                continue;
            }
            let mark = if step.ok { "ok" } else { "FAIL" };
            say!("{mark:4}  {:15}  {}", step.step, printable(&step.detail))?;
            if let Some(advice) = &step.advice {
                say!("{:23}to mend it: {advice}", "")?;
            }
        }
        let failed = steps.iter().filter(|step| !step.ok);
        match failed
            .map(|step| step.step.as_str())
            .collect::<Vec<_>>()
            .join(", ")
        {
            none if none.is_empty() => Ok(()),
            failed => Err(format!("{} fails at: {failed}", printable(&self.host)).into()),
        }
    }

    async fn steps(&self) -> Outcome<Vec<Step>> {
        if Settings::is_absent(&self.config.path) {
            return self.as_stand_in(None).await;
        }
        let settings = self.config.load()?;
        let asked = async {
            let client = Client::new(&settings)?.allowing(Duration::from_secs(60));
            client
                .post::<Report>(
                    "/v1/inspect",
                    &Subject {
                        host: self.host.clone(),
                    },
                )
                .await
        };
        match asked.await {
            Ok(report) => Ok(report.steps),
            Err(problem) if problem.is_not_running() => self.as_stand_in(Some(&settings)).await,
            Err(problem) => Err(problem.into()),
        }
    }

    /// Checks what can be checked without a host of our own.
    async fn as_stand_in(&self, settings: Option<&Settings>) -> Outcome<Vec<Step>> {
        let (name, peer) = (STAND_IN.parse()?, self.host.parse::<HostName>().ok());
        let config = match settings {
            Some(settings) => settings.outbound(name),
            None if peer.as_ref().is_some_and(HostName::is_loopback) => {
                let config = Config::new(name).address_policy(AddressPolicy::loopback());
                match Authority::shared() {
                    Ok(authority) => config.trust(Pem::text(authority.certificate())),
                    Err(_) => config,
                }
            }
            None => Config::new(name),
        };
        let ours = settings.map_or(crate::config::CONNECTIONS, |settings| {
            &settings.federation.connections
        });
        let offered = ours.iter().copied().filter(|name| *name != BY_CALLBACK);
        let host = amorphos::builder(config.connections(offered))
            .start()
            .await?;
        let mut checks = host.inspect(&self.host).await;
        if let Some(peer) = &peer {
            checks.iter_mut().for_each(excuse_login);
            if ours.contains(&BY_CALLBACK) {
                note_callback(&host, peer, &mut checks).await;
            }
        }
        host.abort().await;
        Ok(checks.into_iter().map(Step::from).collect())
    }
}

/// The host itself turning our name down shows that the way to it is clear.
fn excuse_login(check: &mut Check) {
    let Err(error) = &check.outcome else { return };
    if matches!(error.code(), Some("unauthorized" | "forbidden")) {
        check.outcome = Ok(format!("reachable; {UNTESTED}"));
    }
}

async fn note_callback(host: &Host, peer: &HostName, checks: &mut Vec<Check>) {
    let Some(protocols) = checks.iter_mut().find(|check| check.step == "protocols") else {
        return;
    };
    let Ok(info) = host.discover(peer).await else {
        return;
    };
    if !info
        .connections()
        .iter()
        .any(|offer| offer.name() == BY_CALLBACK)
    {
        return;
    }
    protocols.outcome = Ok(match &protocols.outcome {
        Ok(common) => format!("{common}, {BY_CALLBACK}"),
        Err(_) => format!("in common: {BY_CALLBACK}"),
    });
    let mut untested = protocols.clone();
    untested.step = BY_CALLBACK.into();
    untested.outcome = Ok(format!("offered; {UNTESTED}"));
    checks.push(untested);
}
