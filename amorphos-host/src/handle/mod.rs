//! [`Host`], the handle that applications, handlers and connection protocols hold. It offers what is
//! public, and hands out none of the parts behind it.

mod control;
pub mod describe;
mod host;
pub mod inspect;

pub(crate) use control::Control;
pub use host::Host;
pub(crate) use host::{Handle, WeakHost};
