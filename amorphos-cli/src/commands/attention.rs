//! `amorphos attention`: the list at the top of the console. It fails unless that is empty.

use super::arguments::ConfigFile;
use crate::admin::attention;
use crate::outcome::Outcome;
use crate::output::{self, printable, say};

#[derive(clap::Args)]
pub(crate) struct Attention {
    /// Print JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    config: ConfigFile,
}

impl Attention {
    pub(super) async fn run(self) -> Outcome {
        let attention::Attention { items } = self.config.client()?.get("/v1/attention").await?;
        for item in &items {
            if self.json {
                output::json_line(item)?;
                continue;
            }
            say!("{}: {}", printable(&item.subject), item.problem)?;
            if let Some(cause) = &item.cause {
                say!("  Why: {}", printable(cause))?;
            }
            say!("  What to do: {}", item.advice)?;
        }
        match items.len() {
            0 if self.json => Ok(()),
            0 => Ok(say!("Nothing needs attention.")?),
            1 => Err("1 thing needs attention".into()),
            count => Err(format!("{count} things need attention").into()),
        }
    }
}
