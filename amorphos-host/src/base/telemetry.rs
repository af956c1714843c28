//! Joins `tracing`'s spans to those of other hosts and programs. See `docs/monitoring.md`.
//!
//! A trace crosses only to and from the hosts given to
//! [`Config::propagate_traces`](crate::Config::propagate_traces). Without the cargo feature
//! `telemetry`, and a layer from this module's `tracing_opentelemetry` in the subscriber, there is
//! none. That crate and `opentelemetry` are re-exported since their versions may rise in any release.

use amorphos_core::{Address, HostList, HostName, Payload};
pub use amorphos_core::{TraceContext, TraceParent};
use tracing::Span;
#[cfg(feature = "telemetry")]
pub use {opentelemetry, tracing_opentelemetry};

/// The current span and its trace's state, to pass on to another program.
pub fn current_context() -> Option<TraceContext> {
    exported::context_of(&Span::current())
}

/// Makes `span` a child of another program's. It must not have been entered yet.
pub fn set_context(span: &Span, context: &TraceContext) {
    exported::set_context(span, context);
}

/// Like [`current_context`], without the state.
pub fn current() -> Option<TraceParent> {
    current_context().as_ref().map(TraceContext::parent)
}

/// Like [`set_context`], without a state.
pub fn set_parent(span: &Span, parent: TraceParent) {
    set_context(span, &TraceContext::new(parent, ""));
}

/// Exports `span` as failed. Only the code goes out, since a reason may quote a payload.
pub(crate) fn set_failed(span: &Span, code: &str) {
    exported::set_failed(span, code);
}

/// Which hosts share traces with this one. It is off until it has a list, even an empty one.
#[derive(Clone)]
pub(crate) struct Propagation {
    pub(crate) us: HostName,
    pub(crate) hosts: Option<HostList>,
}

impl Propagation {
    pub(crate) fn is_on(&self) -> bool {
        self.hosts.is_some()
    }

    pub(crate) fn crosses(&self, peer: &HostName) -> bool {
        let hosts = self.hosts.as_ref();
        hosts.is_some_and(|hosts| *peer == self.us || hosts.contains(peer))
    }

    /// What a request to `peer` carries.
    pub(crate) fn outgoing(&self, peer: &HostName) -> Option<TraceContext> {
        self.crosses(peer).then(current_context).flatten()
    }

    /// Gives an exported span its OpenTelemetry `kind`, and the action that it is about. The span must
    /// have an empty field `otel.kind`, and not have been entered yet.
    pub(crate) fn label(&self, span: &Span, kind: &str, to: &Address) {
        if self.is_on() {
            exported::label(span, kind, to);
        }
    }

    /// Exports the `span` of a request as failed, if its `answer` is a failure.
    pub(crate) fn note_answer(&self, span: impl FnOnce() -> Span, answer: &Payload) {
        if self.is_on()
            && let Some(failure) = answer.failure()
        {
            set_failed(&span(), failure.code());
        }
    }
}

#[cfg(feature = "telemetry")]
mod exported {
    use std::collections::HashMap;

    use opentelemetry::Context;
    use opentelemetry::propagation::TextMapPropagator;
    use opentelemetry::trace::Status;
    use opentelemetry_sdk::propagation::TraceContextPropagator;
    use tracing_opentelemetry::OpenTelemetrySpanExt;

    use super::{Address, Span, TraceContext};

    pub(super) fn context_of(span: &Span) -> Option<TraceContext> {
        let mut headers = HashMap::<String, String>::new();
        TraceContextPropagator::new().inject_context(&span.context(), &mut headers);
        let parent = headers.get("traceparent")?.parse().ok()?;
        let state = headers.get("tracestate").map_or("", String::as_str);
        Some(TraceContext::new(parent, state))
    }

    pub(super) fn set_context(span: &Span, context: &TraceContext) {
        let mut headers = HashMap::from([("traceparent".to_owned(), context.parent().to_string())]);
        headers.extend(
            context
                .state()
                .map(|state| ("tracestate".into(), state.into())),
        );
        let remote = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
        // It fails only if no layer exports the span.
        _ = span.set_parent(remote);
    }

    pub(super) fn label(span: &Span, kind: &str, to: &Address) {
        span.record("otel.kind", kind);
        span.set_attribute("amorphos.address", to.to_string());
    }

    pub(super) fn set_failed(span: &Span, code: &str) {
        span.set_status(Status::error(code.to_owned()));
    }
}

#[cfg(not(feature = "telemetry"))]
mod exported {
    use super::{Address, Span, TraceContext};

    pub(super) fn context_of(_: &Span) -> Option<TraceContext> {
        None
    }

    pub(super) fn set_context(_: &Span, _: &TraceContext) {}

    pub(super) fn label(_: &Span, _: &str, _: &Address) {}

    pub(super) fn set_failed(_: &Span, _: &str) {}
}
