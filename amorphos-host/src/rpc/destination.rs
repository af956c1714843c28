//! The ways to say where a request goes. A typed action takes only its own types.

use amorphos_core::{Address, NameError};

use super::Addressed;

/// Where a request of type `Q` can go: `"host/protocol/service/action"` as text, an [`Address`], or
/// a typed action from [`Action::at`](crate::Action::at).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a destination for a request of type `{Q}`",
    note = "give an address as text, an `Address`, or `ACTION.at(host)` with the action's request type"
)]
pub trait Destination<Q: ?Sized>: sealed::IntoAddress {}

/// A [`Destination`] whose answer is read as `A`.
#[diagnostic::on_unimplemented(message = "`{Self}` does not take `{Q}` and answer `{A}`")]
pub trait Target<Q: ?Sized, A>: Destination<Q> {}

mod sealed {
    pub trait IntoAddress {
        fn into_address(self) -> Result<super::Address, super::NameError>;
    }
}

macro_rules! untyped_destinations {
    ($($kind:ty: $convert:expr;)*) => {$(
        impl sealed::IntoAddress for $kind {
            fn into_address(self) -> Result<Address, NameError> {
                $convert(self)
            }
        }
        impl<Q: ?Sized> Destination<Q> for $kind {}
        impl<Q: ?Sized, A> Target<Q, A> for $kind {}
    )*};
}

untyped_destinations! {
    &str: str::parse;
    &String: str::parse;
    String: |text: String| text.parse();
    Address: Ok;
    &Address: |address: &Address| Ok(address.clone());
}

impl<Q, A> sealed::IntoAddress for Addressed<Q, A> {
    fn into_address(self) -> Result<Address, NameError> {
        Ok(self.address)
    }
}

impl<Q, A> Destination<Q> for Addressed<Q, A> {}
impl<Q, A> Target<Q, A> for Addressed<Q, A> {}
