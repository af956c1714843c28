//! The six commands. Three of them are complete without a terminator.

/// The first section of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Connect,
    Connected,
    Disconnect,
    Disconnecting,
    Message,
    Error,
}

impl Command {
    /// Every command.
    pub const ALL: [Self; 6] = [
        Self::Connect,
        Self::Connected,
        Self::Disconnect,
        Self::Disconnecting,
        Self::Message,
        Self::Error,
    ];

    /// As it is written.
    pub fn word(self) -> &'static str {
        match self {
            Self::Connect => "CONNECT",
            Self::Connected => "CONNECTED",
            Self::Disconnect => "DISCONNECT",
            Self::Disconnecting => "DISCONNECTING",
            Self::Message => "MESSAGE",
            Self::Error => "ERROR",
        }
    }

    /// Whether its frame is complete without a terminator.
    pub(super) fn may_go_unterminated(self) -> bool {
        matches!(
            self,
            Self::Connected | Self::Disconnect | Self::Disconnecting
        )
    }
}
