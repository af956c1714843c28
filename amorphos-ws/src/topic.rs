//! Topics, from a `topic-template`.

use amorphos_core::HostName;

const HOLE: &str = "{{host}}";

pub(crate) fn of(template: &str, host: &HostName) -> String {
    template.replace(HOLE, host.as_str())
}

/// Whether `topic` is that of `host`, however the host's name is spelt in it.
pub(crate) fn belongs_to(template: &str, topic: &str, host: &HostName) -> bool {
    let named = || {
        let (before, after) = template.split_once(HOLE)?;
        topic
            .strip_prefix(before)?
            .strip_suffix(after)?
            .parse::<HostName>()
            .ok()
    };
    topic == of(template, host) || named().as_ref() == Some(host)
}
