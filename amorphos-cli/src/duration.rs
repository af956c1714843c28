//! Times and dates, written the same way in the file, on the command line and in the admin API.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) fn parse(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(time) if time <= YEAR => Ok(time),
        Ok(_) => Err(format!("{text:?} is more than a year")),
        Err(_) => Err(format!(
            "{text:?} is not a time; write one with its unit, like \"500ms\", \"10s\" or \"2h\""
        )),
    }
}

/// In RFC 3339, which has no year past 9999.
pub(crate) fn date(time: SystemTime) -> String {
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(UNIX_EPOCH, last)).to_string()
}

/// A time that travels as text, such as `"5s"`.
#[derive(Clone, Copy)]
pub(crate) struct DurationText(pub(crate) Duration);

impl Serialize for DurationText {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for DurationText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = parse(&String::deserialize(deserializer)?);
        time.map(Self).map_err(serde::de::Error::custom)
    }
}
