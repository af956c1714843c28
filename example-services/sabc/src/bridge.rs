//! Puts the parts together from the settings, which are checked before any listener opens.

use amorphos::Protocol;
use amorphos_bridge::{Accounts, Bridge, Launcher};

use crate::handlers::{self, Server};
use crate::listener::{self, Inboxes};
use crate::service::{self, NAME};
use crate::{Settings, engine};

impl Bridge for Settings {
    fn name(&self) -> &'static str {
        NAME
    }

    fn prepare(&self) -> (Protocol, Launcher) {
        let (settings, inboxes) = (self.clone(), Inboxes::new(&self.options.limits));
        let server = Server::new(self, self.accounts());
        let protocol = handlers::protocol(self, server.clone(), inboxes.clone());
        let launcher = Launcher::new(NAME, &self.options, async move |listeners| {
            let host = listeners.host();
            server.start(host).await;
            inboxes.start(host);
            listener::serve(&listeners, &settings, inboxes)
        });
        let (settings, launcher) = (self.clone(), launcher.also_at(self.websocket_listen));
        (
            protocol,
            launcher.checked_by(move |limits| settings.check(limits)),
        )
    }

    fn caller(&self) -> Protocol {
        service::caller()
    }

    fn accounts(&self) -> Accounts {
        Accounts::new(NAME).name_rule(engine::check_client_id)
    }
}
