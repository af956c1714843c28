//! `amorphos info`. It prints what the host serves at `/.amorphos`, which holds no secret.

use amorphos::Payload;
use serde::Deserialize;

use super::arguments::ConfigFile;
use super::either_way::either_way;
use crate::admin::{Client, Problem};
use crate::outcome::Outcome;
use crate::{daemon, output};

#[derive(Deserialize)]
struct About {
    info: Payload,
}

pub(super) async fn run(config: &ConfigFile) -> Outcome {
    let settings = config.load()?;
    let ask = async |client: Client| {
        client
            .get::<About>("/v1/host")
            .await
            .map(|about| about.info)
    };
    let describe = async || {
        let info = daemon::describe(&settings)
            .await
            .map_err(Problem::unavailable)?;
        Payload::new(&info).map_err(Problem::unavailable)
    };
    let info = match settings.postgres {
        Some(_) => ask(Client::new(&settings)?).await?,
        None => either_way(&settings, async |_| describe().await, ask).await?,
    };
    Ok(output::json_text(info.as_str())?)
}
