//! The table `[exon]`, and how the parts are put together from it. No other module reads it.

use amorphos::Protocol;
use amorphos_bridge::{Bridge, Launcher};

use crate::handlers::Items;
use crate::listener;
use crate::service::{self, NAME};

amorphos_bridge::settings! {
    /// The table `[exon]`. Start it through [`Bridge`].
    pub struct Settings {
        max_items: u32 = 100_000,
    }
}

impl Settings {
    /// How many items the built-in engine keeps. The default is 100,000.
    pub fn max_items(mut self, most: u32) -> Self {
        self.max_items = most;
        self
    }
}

impl Bridge for Settings {
    fn name(&self) -> &'static str {
        NAME
    }

    fn prepare(&self) -> (Protocol, Launcher) {
        let (items, listen) = (
            Items::new(&self.options, self.max_items),
            self.options.listen,
        );
        let protocol = items.serve(self.caller()).guard(self.options.guard());
        let launcher = Launcher::new(NAME, &self.options, async move |listeners| {
            items.start(listeners.host());
            listeners.serve(listen, listener::refusal(), listener::converse)
        });
        (protocol, launcher)
    }

    fn caller(&self) -> Protocol {
        service::caller()
    }
}
