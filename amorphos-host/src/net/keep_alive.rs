//! How long a quiet connection to a server may still be used. A request that crosses the server's
//! close can be neither counted on nor repeated, so only half of the time that the server is known
//! to wait is used.

use std::time::Duration;

/// How long a quiet connection is left open, to see whether the server closes it.
pub(super) const WATCHED_FOR: Duration = Duration::from_secs(8);
/// Less than common servers wait: gunicorn's 2 s is the shortest.
const ASSUMED: Duration = Duration::from_millis(1500);
/// A close that comes sooner is no timeout.
const SHORTEST: Duration = Duration::from_millis(250);

/// What is known of one server.
#[derive(Default)]
pub(super) struct KeepAlive {
    stated: Option<Duration>,
    seen: Option<Duration>,
}

impl KeepAlive {
    /// Takes in a `Keep-Alive` header, such as `timeout=5, max=100`.
    pub(super) fn state(&mut self, header: &str) {
        self.stated = header.split([',', ';']).find_map(|parameter| {
            let (name, value) = parameter.split_once('=')?;
            let seconds = value.trim().trim_matches('"').parse().ok()?;
            let is_timeout = name.trim().eq_ignore_ascii_case("timeout");
            is_timeout.then(|| Duration::from_secs(seconds))
        });
    }

    /// Takes in how long a connection was quiet before it ended, at either end.
    pub(super) fn lasted(&mut self, quiet: Duration) {
        if quiet >= SHORTEST {
            self.seen = Some(quiet);
        }
    }

    pub(super) fn usable_for(&self) -> Duration {
        let known = self.stated.into_iter().chain(self.seen).min();
        known.unwrap_or(ASSUMED).min(WATCHED_FOR) / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shorter_of_what_a_server_says_and_does_counts() {
        let (mut server, millis) = (KeepAlive::default(), Duration::from_millis);
        assert_eq!(server.usable_for(), millis(750));
        server.lasted(millis(3));
        assert_eq!(server.usable_for(), millis(750));
        server.state("max=100, Timeout = 5");
        assert_eq!(server.usable_for(), millis(2500));
        server.lasted(millis(600));
        assert_eq!(server.usable_for(), millis(300));
        server.lasted(WATCHED_FOR);
        server.state("timeout=18446744073709551615");
        assert_eq!(server.usable_for(), WATCHED_FOR / 2);
    }
}
