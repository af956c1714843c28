//! The bridge with its incoming requests on record.

use std::sync::Arc;

use amorphos::{Failure, Protocol};
use amorphos_bridge::{Accounts, Bridge, Configured, Launcher, Options};
use amorphos_mira::Settings;
use parking_lot::Mutex;
use serde_json::Value;

#[derive(Clone)]
pub(super) struct Tapped {
    settings: Settings,
    /// Each request's `service/action` and payload, at all hosts that share this.
    pub(super) seen: Arc<Mutex<Vec<(String, Value)>>>,
    /// Requests to this `service/action` fail as if they were lost.
    pub(super) lost: Arc<Mutex<&'static str>>,
}

impl Tapped {
    pub(super) fn new(settings: Settings) -> Self {
        let (seen, lost) = Default::default();
        Self {
            settings,
            seen,
            lost,
        }
    }
}

impl Configured for Tapped {
    fn options(&self) -> &Options {
        self.settings.options()
    }

    fn options_mut(&mut self) -> &mut Options {
        self.settings.options_mut()
    }
}

impl Bridge for Tapped {
    fn name(&self) -> &'static str {
        self.settings.name()
    }

    fn prepare(&self) -> (Protocol, Launcher) {
        let ((protocol, launcher), tap) = (self.settings.prepare(), self.clone());
        let protocol = protocol.guard(move |request| {
            let action = format!("{}/{}", request.to().service(), request.to().action());
            let is_lost = *tap.lost.lock() == action;
            tap.seen.lock().push((action, request.payload().parse()?));
            match is_lost {
                true => Err(Failure::unavailable("lost")),
                false => Ok(()),
            }
        });
        (protocol, launcher)
    }

    fn caller(&self) -> Protocol {
        self.settings.caller()
    }

    fn accounts(&self) -> Accounts {
        self.settings.accounts()
    }
}
