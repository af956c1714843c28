//! `amorphos move-to-postgres`. The host's folder is kept.

use super::arguments::ConfigFile;
use crate::outcome::Outcome;
use crate::output::{Listing, progress};
use crate::ownership::Ownership;
use crate::stderr::note;

#[derive(clap::Args)]
pub(crate) struct MoveToPostgres {
    /// The database, as postgres://user:password@host/database; by default the configured one
    url: Option<String>,
    #[command(flatten)]
    config: ConfigFile,
}

impl MoveToPostgres {
    pub(super) async fn run(self) -> Outcome {
        let settings = self.config.load()?;
        let url = self.url.as_ref().or(settings.postgres.as_ref());
        let url = url.ok_or("give the database's URL, here or as `url` under [store]")?;
        let _ownership = Ownership::of(&settings.data_dir);
        let bar = progress("copying");
        let tables = amorphos::move_to_postgres(&settings.name, &settings.data_dir, url).await?;
        drop(bar);
        Listing::new(false, ["table", "rows"])
            .print(&tables, |(table, rows)| [table.clone(), rows.to_string()])?;
        let next = match settings.postgres.as_ref() == Some(url) {
            true => "Start the host",
            false => "Set `url` under [store] to this database, and start the host",
        };
        note!("The host and its keys are copied, and its folder is kept. {next}.");
        Ok(())
    }
}
