//! Joins `tracing`'s spans to those of other hosts and programs. See `docs/monitoring.md`.
//!
//! A `traceparent` crosses only to and from the hosts given to
//! [`Config::propagate_traces`](crate::Config::propagate_traces). Without the cargo feature
//! `telemetry`, and a layer from this module's `tracing_opentelemetry` in the subscriber, there is
//! none. That crate and `opentelemetry` are re-exported since their versions may rise in any release.

pub use amorphos_core::TraceParent;
use amorphos_core::{Address, HostList, HostName};
use tracing::Span;
#[cfg(feature = "telemetry")]
pub use {opentelemetry, tracing_opentelemetry};

/// The current span, to pass on to another program.
pub fn current() -> Option<TraceParent> {
    exported::parent_of(&Span::current())
}

/// Makes `span` a child of another program's. It must not have been entered yet.
pub fn set_parent(span: &Span, parent: TraceParent) {
    exported::set_parent(span, parent);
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
    pub(crate) fn outgoing(&self, peer: &HostName) -> Option<TraceParent> {
        self.crosses(peer).then(current).flatten()
    }

    /// Says in an exported span which action it is about. The log does not show this.
    pub(crate) fn label(&self, span: &Span, to: &Address) {
        if self.is_on() {
            exported::label(span, to);
        }
    }
}

#[cfg(feature = "telemetry")]
mod exported {
    use opentelemetry::Context;
    use opentelemetry::trace::{SpanContext, TraceContextExt, TraceFlags, TraceState};
    use tracing_opentelemetry::OpenTelemetrySpanExt;

    use super::{Address, Span, TraceParent};

    pub(super) fn parent_of(span: &Span) -> Option<TraceParent> {
        let context = span.context();
        let span = context.span();
        let ids = span.span_context();
        TraceParent::new(
            u128::from_be_bytes(ids.trace_id().to_bytes()),
            u64::from_be_bytes(ids.span_id().to_bytes()),
            ids.trace_flags().to_u8(),
        )
    }

    pub(super) fn set_parent(span: &Span, parent: TraceParent) {
        let (trace, id, flags) = (
            parent.trace_id().into(),
            parent.span_id().into(),
            TraceFlags::new(parent.flags()),
        );
        let remote = SpanContext::new(trace, id, flags, true, TraceState::NONE);
        // It fails only if no layer exports the span.
        _ = span.set_parent(Context::new().with_remote_span_context(remote));
    }

    pub(super) fn label(span: &Span, to: &Address) {
        span.set_attribute("amorphos.address", to.to_string());
    }
}

#[cfg(not(feature = "telemetry"))]
mod exported {
    use super::{Address, Span, TraceParent};

    pub(super) fn parent_of(_: &Span) -> Option<TraceParent> {
        None
    }

    pub(super) fn set_parent(_: &Span, _: TraceParent) {}

    pub(super) fn label(_: &Span, _: &Address) {}
}
