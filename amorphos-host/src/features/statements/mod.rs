//! Statements: what a host has said, in a form that any other host can check later, whoever passed
//! it on. See `docs/statements.md`, and `spec/statements.md` for the format.
//!
//! ```
//! # use amorphos_host::{Error, Host, statements::Statement};
//! # #[derive(serde::Serialize, serde::Deserialize)] struct Post { text: String }
//! async fn write(host: &Host, post: &Post) -> Result<Statement<Post>, Error> {
//!     host.sign("blog/post", post).await
//! }
//!
//! async fn show(host: &Host, statement: &Statement<Post>) -> Result<String, Error> {
//!     let post = host.verify("blog/post", statement).await?;
//!     Ok(format!("{} wrote: {}", post.host, post.payload.text))
//! }
//! ```

mod history;
mod issuers;
mod jws;
mod key_set;
mod own_keys;
mod signing;
mod statement;
mod tables;
mod verifying;

use std::sync::Arc;

use issuers::Issuers;
use own_keys::OwnKeys;
pub use signing::Signing;
pub use statement::Statement;
use tables::Tables;
pub use verifying::Verified;

use crate::base::StartError;
use crate::rpc::Setup;

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let (engine, folder) = (setup.engine.clone(), setup.config.data_dir.as_deref());
    let tables = Arc::new(Tables::new(setup.storage(), folder.is_some()));
    let keys = Arc::new(OwnKeys::new(engine.clone(), tables.clone(), folder));
    let loaded = keys.load().await;
    loaded.map_err(|error| StartError::Identity(error.to_string()))?;
    if tables.storage.is_shared() {
        setup.spawn_at_start(keys.clone().follow_replicas());
    }
    setup.hooks.key_holders.push(keys.clone());
    setup.parts.insert(keys);
    setup.parts.insert(Arc::new(Issuers::new(engine, tables)));
    Ok(())
}
