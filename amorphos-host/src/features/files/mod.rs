//! Files of any size. A file stays with the host that put it, and what travels is its [`Reference`].
//! See `docs/files.md`, and `spec/files.md` for the protocol.
//!
//! ```
//! # use amorphos_host::{Error, Host, files::Reference};
//! async fn share(host: &Host, photo: tokio::fs::File) -> Result<Reference, Error> {
//!     host.files().put(photo).name("cat.png").allow(["b.example"]).await
//! }
//!
//! async fn save(host: &Host, photo: &Reference) -> Result<u64, Box<dyn std::error::Error>> {
//!     let mut reader = host.files().get(photo).await?;
//!     let mut copy = tokio::fs::File::create("photo").await?;
//!     Ok(tokio::io::copy(&mut reader, &mut copy).await?)
//! }
//! ```

// Our own files.
mod objects;
mod own;
mod putting;
#[cfg(feature = "s3")]
mod s3;
mod table;

// Serving them.
mod download;
mod serving;
mod transfers;

// Fetching other hosts' files.
mod cache;
mod fetching;
mod partial;

mod handle;
mod reference;
mod settings;
mod wire;

use std::sync::Arc;

pub use handle::{Fetch, FileStats, Files, Reader};
pub use putting::{Put, Staged};
pub use reference::Reference;
pub use settings::{Access, Location};
pub use table::StoredFile;

use crate::base::StartError;
use crate::rpc::{Offered, Setup};

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let settings: settings::Settings = setup.config.settings.get().cloned().unwrap_or_default();
    let own = Arc::new(own::Own::new(setup, &settings)?);
    let server = Arc::new(serving::Server::new(own.clone(), &settings));
    let fetcher = fetching::Fetcher::new(own.clone(), setup.config, &settings);
    setup.spawn_at_start(own.sweep_for_ever());
    setup.hooks.routes.push(download::routes);
    setup.parts.insert(server);
    setup.parts.insert(Arc::new(fetcher));
    setup.registry.add(serving::protocol(), Offered::Unlisted)
}
