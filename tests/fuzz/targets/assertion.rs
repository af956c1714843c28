#![no_main]
//! Nothing unsigned passes for an assertion or a token. NUL parts the header from the claims.

use std::sync::{Arc, LazyLock, OnceLock};

use amorphos::connection::{ConnectionProtocol, Gateway, Link, async_trait};
use amorphos::testing::Network;
use amorphos::wire::ConnectionInfo;
use amorphos::{Config, Error, ErrorKind, HostName};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use tokio::runtime::Runtime;

/// Is there only to be given a gateway.
struct Doorman(Arc<OnceLock<Gateway>>);

#[async_trait]
impl ConnectionProtocol for Doorman {
    fn name(&self) -> &str {
        "doorman"
    }

    fn describe(&self, _: &Gateway) -> Vec<ConnectionInfo> {
        Vec::new()
    }

    fn start(&self, gateway: Gateway) {
        _ = self.0.set(gateway);
    }

    async fn connect(
        &self,
        _: Gateway,
        _: HostName,
        _: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        Err(Error::new(ErrorKind::Invalid, "it does not dial"))
    }
}

/// On a simulated network, so that no issuer that the fuzzer makes up is ever dialled.
static HOST: LazyLock<(Runtime, Gateway)> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let (gateway, config) = (Arc::default(), Config::new("b.example".parse().unwrap()));
    runtime
        .block_on(
            Network::new()
                .builder(config)
                .connection(Doorman(Arc::clone(&gateway)))
                .start(),
        )
        .unwrap();
    (runtime, gateway.get().unwrap().clone())
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let parts: Vec<_> = bytes
        .split(|byte| *byte == 0)
        .chain([&[][..]])
        .map(|part| BASE64.encode(part))
        .collect();
    let (runtime, gateway) = &*HOST;
    for jwt in [parts.join("."), String::from_utf8_lossy(bytes).into_owned()] {
        assert!(runtime.block_on(gateway.verify_assertion(&jwt)).is_err());
        assert!(runtime.block_on(gateway.verify_token(&jwt)).is_err());
    }
});
