//! `[telemetry]`. No trace crosses to or from a host that is not listed.

use amorphos::HostList;
use reqwest::Url;

use super::section::Section;
use super::value::{Read, Value, hosts, http_url, text};

pub(crate) struct Telemetry {
    /// Where spans are posted.
    #[cfg_attr(
        not(feature = "telemetry"),
        expect(dead_code, reason = "it is refused when read")
    )]
    pub(crate) endpoint: Option<Url>,
    pub(crate) propagate: HostList,
}

impl Telemetry {
    pub(super) fn read(table: &Section<'_>) -> Option<Self> {
        let (endpoint, propagate) = (
            table.get("endpoint", traces_url),
            table.get("propagate", hosts),
        );
        let is_on = endpoint.is_some()
            || propagate
                .as_ref()
                .is_some_and(|hosts| *hosts != HostList::none());
        if is_on && !cfg!(feature = "telemetry") {
            table.complain(
                "endpoint",
                "this program was built without the cargo feature `telemetry`",
            );
        }
        is_on.then(|| Self {
            endpoint,
            propagate: propagate.unwrap_or_default(),
        })
    }
}

/// Takes a collector's address with or without the path for traces.
fn traces_url(value: Value) -> Read<Url> {
    const PATH: &str = "/v1/traces";
    let example = "\"http://127.0.0.1:4318\" for OTLP over HTTP";
    let instead = "the variable OTEL_EXPORTER_OTLP_HEADERS";
    let mut url = http_url(&text(value)?, example, instead)?;
    let path = url.path().trim_end_matches('/').trim_end_matches(PATH);
    url.set_path(&format!("{path}{PATH}"));
    Ok(url)
}
