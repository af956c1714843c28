//! The table `[sabc]`. A builder method takes any value, and the launch refuses a bad one.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use amorphos::Failure;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::codec::{Delimiter, Limits};
use crate::{Handler, Relay};

const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

amorphos_bridge::settings! {
    /// The table `[sabc]`. [`Bridge::prepare`](crate::Bridge::prepare) turns it into a protocol and its listeners.
    pub struct Settings {
        websocket_listen: Option<SocketAddr> = None,
        anonymous: bool = false,
        #[serde(deserialize_with = "delimiter")]
        delimiter: Option<Vec<u8>> = None,
        #[serde(deserialize_with = "delimiter")]
        upstream_delimiter: Option<Vec<u8>> = None,
        max_message_size: usize = Limits::default().message_bytes,
        #[serde(deserialize_with = "duration")]
        response_timeout: Duration = Duration::from_secs(300),
        #[serde(deserialize_with = "duration")]
        disconnect_timeout: Duration = Duration::from_secs(3),
        #[serde(skip)]
        handler: Arc<dyn Handler> = Arc::new(Relay),
    }
}

/// Text, or a list of bytes for a delimiter that is not UTF-8.
fn delimiter<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<u8>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a delimiter is a string or a list of bytes")]
    enum Written {
        Text(String),
        Bytes(Vec<u8>),
    }
    let bytes = match Written::deserialize(from)? {
        Written::Text(text) => text.into_bytes(),
        Written::Bytes(bytes) => bytes,
    };
    Delimiter::new(&bytes).map_err(D::Error::custom)?;
    Ok(Some(bytes))
}

fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    humantime::parse_duration(&String::deserialize(from)?).map_err(D::Error::custom)
}

impl Settings {
    /// Takes WebSocket clients at `address`.
    pub fn websocket_listen(mut self, address: SocketAddr) -> Self {
        self.websocket_listen = Some(address);
        self
    }

    /// Whether a client may connect without a passcode, under any id that is not an account's.
    pub fn anonymous(mut self, on: bool) -> Self {
        self.anonymous = on;
        self
    }

    /// Puts these 1 to 16 bytes between sections, in place of a line feed and `¶`.
    pub fn delimiter(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.delimiter = Some(bytes.into());
        self
    }

    /// Says why `bytes` cannot be a delimiter, as the launch would.
    pub fn check_delimiter(bytes: &[u8]) -> Result<(), Failure> {
        Ok(Delimiter::new(bytes).map(drop)?)
    }

    /// The upstream's delimiter, if it is not that of [`delimiter`](Self::delimiter).
    pub fn upstream_delimiter(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.upstream_delimiter = Some(bytes.into());
        self
    }

    /// Cuts a message once its frames have this many bytes. The default is 64 KiB.
    pub fn max_message_size(mut self, bytes: usize) -> Self {
        self.max_message_size = bytes;
        self
    }

    /// How long a relayed message waits for its response. The default is 5 minutes.
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.response_timeout = timeout;
        self
    }

    /// How long DISCONNECT waits for responses that its client is still owed. The default is 3 s.
    pub fn disconnect_timeout(mut self, timeout: Duration) -> Self {
        self.disconnect_timeout = timeout;
        self
    }

    /// Has the built-in engine give messages to `handler`, in place of [`Relay`].
    pub fn handler(mut self, handler: impl Handler) -> Self {
        self.handler = Arc::new(handler);
        self
    }

    pub(crate) fn frame_limits(&self) -> Limits {
        Limits {
            message_bytes: self.max_message_size,
            ..Limits::default()
        }
    }

    /// One that is not valid counts as none here, and fails the launch.
    pub(crate) fn listener_delimiter(&self) -> Option<Delimiter> {
        Delimiter::new(self.delimiter.as_ref()?).ok()
    }

    pub(crate) fn delimiter_to_upstream(&self) -> Option<Delimiter> {
        match &self.upstream_delimiter {
            Some(bytes) => Delimiter::new(bytes).ok(),
            None => self.listener_delimiter(),
        }
    }

    pub(crate) fn check(&self, limits: &amorphos::Limits) -> Result<(), String> {
        for bytes in self.delimiter.iter().chain(&self.upstream_delimiter) {
            Delimiter::new(bytes).map_err(|fault| fault.reason)?;
        }
        let most = limits.packet.payload_bytes;
        if !(1..=most).contains(&self.max_message_size) {
            return Err(format!(
                "max-message-size must be from 1 to the host's payload-bytes, which is {most}"
            ));
        }
        if self.response_timeout.is_zero() || self.response_timeout > LONGEST_TIMEOUT {
            return Err("response-timeout must be more than 0 and at most a day".into());
        }
        if self.disconnect_timeout > LONGEST_TIMEOUT {
            return Err("disconnect-timeout must be at most a day".into());
        }
        Ok(())
    }
}
