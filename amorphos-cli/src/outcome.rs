//! What a command ends with. Its error is only ever shown, so the text is all that matters.

pub(crate) type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;
