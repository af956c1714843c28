//! Replaces service protocols while the host runs. A request ends with the handler that it was routed
//! to, and every action that stays can be reached at every moment.

use std::sync::Arc;

use amorphos_core::Address;

use super::features;
use crate::base::StartError;
use crate::rpc::{Host, Offered, Protocol};

impl Host {
    /// Puts the services and feeds of `new` in place of those of the protocols named `old`. After an
    /// error nothing has changed.
    ///
    /// This is for the daemon's reload, and may change in any release. It does not take up a protocol's
    /// timeout, retransmission, tables or handlers of events. One call must end before the next begins.
    #[doc(hidden)]
    pub async fn replace_protocols(
        &self,
        old: &[String],
        new: Vec<Protocol>,
    ) -> Result<(), StartError> {
        let before = self.inbound().registry.read().clone();
        let mut registry = before.without(old);
        for protocol in new {
            registry.add(protocol, Offered::Listed)?;
        }
        for new in registry.actions_mut() {
            let (protocol, service) = (new.protocol.as_str(), new.service.as_str());
            let at = Address::new(self.name().clone(), protocol, service, new.action.as_str());
            if let Ok(old) = before.route(&at) {
                new.succeed(&old);
            }
        }
        features::replace(self, &mut registry).await?;
        self.set_published(registry.published.clone());
        *self.inbound().registry.write() = Arc::new(registry);
        Ok(())
    }
}
