//! sABC's frames, without I/O or a clock. See "Native frames" in `spec/sabc.md`.
//!
//! The scanner finds where frames begin and end, the assembler joins them into messages, and the
//! [`Decoder`] drives both.

mod assembler;
mod boundary;
mod decoder;
mod delimiter;
mod fault;
mod frame;
mod head;
mod scanner;
mod sieve;

pub use decoder::{Decoder, Limits, SILENCE};
pub use delimiter::Delimiter;
pub use fault::Fault;
pub use frame::{Command, Frame};
pub use head::{HEAD_BYTES, ID_BYTES};
pub(crate) use head::{check_header, header};
