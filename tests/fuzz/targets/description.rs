#![no_main]
//! A description that was read can be saved and read again, and so can a `traceparent`.

use amorphos::describe::Description;
use amorphos::telemetry::TraceParent;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(description) = Description::parse(text) {
        let saved = serde_json::to_string(&description).unwrap();
        assert_eq!(Description::parse(&saved).unwrap(), description);
    }
    if let Ok(parent) = text.parse::<TraceParent>() {
        assert_eq!(parent.to_string().parse().ok(), Some(parent));
    }
});
