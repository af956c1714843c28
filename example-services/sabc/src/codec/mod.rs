//! sABC's frames, without I/O or a clock. See "Native frames" in `spec/sabc.md`.
//!
//! The scanner finds where frames begin and end, the assembler joins them into messages, and the
//! [`Decoder`] drives both.

mod assembler;
mod boundary;
mod command;
mod decoder;
mod delimiter;
mod fault;
mod frame;
mod head;
pub(crate) mod header;
mod limits;
mod scanner;
mod skipped_head;

pub use command::Command;
pub use decoder::{Decoder, SILENCE};
pub use delimiter::Delimiter;
pub use fault::Fault;
pub use frame::Frame;
pub(crate) use header::check_header;
pub use header::{HEAD_BYTES, ID_BYTES};
pub use limits::Limits;
