//! What a host says of its actions, and how to ask it.

/// What an action says of itself.
#[derive(Clone, Default)]
pub(crate) struct About {}
