//! YAMTP's bytes, in both directions and both forms, without I/O.

mod content;
mod envelope;
mod head;
mod request;
mod response;
mod status;
mod timer;

pub use crate::exact::{ExactOutcome, ExactRequest};
pub use crate::json::Json;
pub use envelope::{Envelope, read_outcome, read_request};
pub(crate) use envelope::{check_page, check_request, stated_method, take_authentication};
pub use head::HEAD_BYTES;
pub use request::{CONTENT_BYTES, Event, Frame, Phase, RequestDecoder, write_request};
pub use response::{CONTINUE, RESPONSE_BYTES, Response, ResponseDecoder, write_response};
pub use status::Refusal;
pub(crate) use status::{failure_code, status_of};
pub use timer::RequestTimer;

/// Which protocol a request line names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Yamtp,
    Http,
}

impl Form {
    fn version(self) -> &'static str {
        match self {
            Self::Yamtp => "YAMTP/0.0.03",
            Self::Http => "HTTP/1.1",
        }
    }
}
