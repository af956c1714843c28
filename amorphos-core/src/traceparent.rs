//! The W3C `traceparent` and `tracestate` that a request may carry. What is not well formed is never
//! passed on.

use std::fmt;
use std::str::FromStr;

use crate::NameError;

/// Names a span of a distributed trace, as in `00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceParent {
    trace: u128,
    span: u64,
    flags: u8,
}

impl TraceParent {
    /// `None` if either id is zero.
    pub fn new(trace_id: u128, span_id: u64, flags: u8) -> Option<Self> {
        (trace_id != 0 && span_id != 0).then_some(Self {
            trace: trace_id,
            span: span_id,
            flags,
        })
    }

    /// The id of the whole trace.
    pub fn trace_id(self) -> u128 {
        self.trace
    }

    /// The id of the span.
    pub fn span_id(self) -> u64 {
        self.span
    }

    /// The lowest bit says whether the trace is being recorded.
    pub fn flags(self) -> u8 {
        self.flags
    }
}

impl FromStr for TraceParent {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let mut fields = text.split('-');
        let mut hex = |digits: usize| {
            let is_hex = |field: &&str| {
                field.len() == digits
                    && field
                        .bytes()
                        .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
            };
            u128::from_str_radix(fields.next().filter(is_hex)?, 16).ok()
        };
        let read = match [2, 32, 16, 2].map(&mut hex) {
            // A later version may have more fields.
            [
                Some(version @ 0..0xff),
                Some(trace),
                Some(span),
                Some(flags),
            ] if version > 0 || fields.next().is_none() => {
                Self::new(trace, span as u64, flags as u8)
            }
            _ => None,
        };
        read.ok_or_else(|| {
            NameError::new(
                "traceparent",
                text,
                "it is not in the form of W3C Trace Context",
            )
        })
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "00-{:032x}-{:016x}-{:02x}",
            self.trace, self.span, self.flags
        )
    }
}

/// The most of a `tracestate` that is kept, which is what W3C Trace Context asks for.
const STATE_BYTES: usize = 512;

/// A span of a distributed trace, with the `tracestate` that tracing systems pass along it.
///
/// As text it is one line, which also reads as a [`TraceParent`]: with a state, that is one of a
/// later version, and the state is its fifth field. That form is for storing, and not for headers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TraceContext {
    parent: TraceParent,
    state: Box<str>,
}

impl TraceContext {
    /// A `state` that is not printable ASCII is left out, and so are its entries past 512 bytes.
    pub fn new(parent: TraceParent, mut state: &str) -> Self {
        while state.len() > STATE_BYTES {
            state = state.rsplit_once(',').map_or("", |(first, _)| first);
        }
        let is_printable = state
            .bytes()
            .all(|byte| matches!(byte, b' '..=b'~' | b'\t'));
        let state = if is_printable { state } else { "" }.into();
        Self { parent, state }
    }

    /// The value for `traceparent`.
    pub fn parent(&self) -> TraceParent {
        self.parent
    }

    /// The value for `tracestate`, if there is one.
    pub fn state(&self) -> Option<&str> {
        Some(&*self.state).filter(|state| !state.is_empty())
    }
}

impl FromStr for TraceContext {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let state = text.splitn(5, '-').nth(4).unwrap_or_default();
        Ok(Self::new(text.parse()?, state))
    }
}

impl fmt::Display for TraceContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.state() {
            Some(state) => write!(f, "fe{}-{state}", &self.parent.to_string()[2..]),
            None => self.parent.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_is_bounded_and_its_stored_form_still_reads_as_a_parent() {
        let parent = TraceParent::new(1, 2, 1).unwrap();
        let long = format!("a=1,b={}", "x".repeat(STATE_BYTES));
        for (given, kept) in [
            ("a=b-c,d=\"", Some("a=b-c,d=\"")),
            (&long, Some("a=1")),
            (&long[4..], None),
            ("a=\r\nb", None),
            ("", None),
        ] {
            let context = TraceContext::new(parent, given);
            assert_eq!(context.state(), kept);
            let stored = context.to_string();
            assert_eq!(stored.parse::<TraceParent>().unwrap(), parent);
            assert_eq!(stored.parse::<TraceContext>().unwrap(), context);
        }
    }

    #[test]
    fn only_a_well_formed_one_is_read() {
        let good = "00-0bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
        assert_eq!(good.parse::<TraceParent>().unwrap().to_string(), good);
        assert_eq!(
            format!("01{}-more", &good[2..])
                .parse::<TraceParent>()
                .unwrap()
                .to_string(),
            good
        );
        for bad in [
            String::new(),
            format!("{good}-more"),
            format!("ff{}", &good[2..]),
            good.to_uppercase(),
            good.replace("00f067aa0ba902b7", "0000000000000000"),
            good.replace("-0b", "-+b"),
        ] {
            assert!(bad.parse::<TraceParent>().is_err(), "{bad}");
        }
    }
}
