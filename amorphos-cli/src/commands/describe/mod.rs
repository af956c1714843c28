//! `amorphos describe`.

use crate::outcome::Outcome;

#[derive(clap::Args)]
pub(crate) struct Describe {}

impl Describe {
    pub(super) async fn run(self) -> Outcome {
        Err("not built yet".into())
    }
}
