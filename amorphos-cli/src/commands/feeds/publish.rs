//! `amorphos publish` and `amorphos erase`. A number is printed only once its event is on disk.

use amorphos::Payload;
use reqwest::Method;

use crate::admin::feeds::publishing;
use crate::admin::{Client, Problem, messages};
use crate::commands::arguments::ConfigFile;
use crate::commands::{payload, send};
use crate::outcome::Outcome;
use crate::output::say;

/// A topic of one of this host's feeds.
#[derive(clap::Args)]
struct Topic {
    /// The service protocol, such as `blog`
    protocol: String,
    /// The feed, such as `posts`
    feed: String,
    /// The topic, which is any text of up to 256 bytes
    #[arg(long, default_value = "", hide_default_value = true)]
    topic: String,
}

#[derive(clap::Args)]
pub(crate) struct Publish {
    #[command(flatten)]
    to: Topic,
    /// The payload, a JSON object; `-` reads one a line from standard input
    #[arg(default_value = "{}")]
    json: String,
    /// For 7 days, a repeat prints the same number and publishes nothing; with `-`, each line counts by itself
    #[arg(long, value_name = "KEY", value_parser = messages::check_key)]
    idempotency_key: Option<String>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Publish {
    pub(super) async fn run(self) -> Outcome {
        let settings = self.config.load()?;
        let client =
            Client::new(&settings).map_err(|problem| format!("{problem}\nNothing was stored."))?;
        if self.json == "-" {
            let store = async |payloads, offset| self.store(&client, payloads, offset).await;
            return send::stream(settings.limits, "numbers", store).await;
        }
        let payload = payload::parse(&self.json, &settings.limits)?;
        let numbers = self.store(&client, vec![payload], 0).await;
        let numbers = numbers.map_err(|problem| match problem.may_have_been_delivered {
            true => format!("{problem}\nThe event may have been published."),
            false => format!("{problem}\nThe event was not published."),
        })?;
        let printed = say!("{}", numbers.concat());
        Ok(printed.map_err(|error| {
            format!("the event was published, but its number cannot be printed: {error}")
        })?)
    }

    /// `offset` is how many payloads of the input came before these.
    async fn store(
        &self,
        client: &Client,
        payloads: Vec<Payload>,
        offset: u64,
    ) -> Result<Vec<String>, Problem> {
        let publish = publishing::Publish {
            protocol: self.to.protocol.clone(),
            feed: self.to.feed.clone(),
            topic: self.to.topic.clone(),
            payload: None,
            payloads: Some(payloads),
            // An older daemon refuses this field, where it would overlook the header.
            offset: self.idempotency_key.as_ref().map(|_| offset),
        };
        let mut request = client.request(Method::POST, "/v1/publish").json(&publish);
        if let Some(key) = &self.idempotency_key {
            request = request.header(messages::KEY_HEADER, key.as_bytes());
        }
        let published: publishing::Published = client.ask(request).await?;
        Ok(published.numbers.iter().map(u64::to_string).collect())
    }
}

#[derive(clap::Args)]
pub(crate) struct Erase {
    #[command(flatten)]
    of: Topic,
    /// The event's number
    number: u64,
    /// Also add an event that tells followers to delete their copies
    #[arg(long)]
    tell: bool,
    #[command(flatten)]
    config: ConfigFile,
}

impl Erase {
    pub(super) async fn run(self) -> Outcome {
        let (client, number) = (self.config.client()?, self.number);
        let erase = publishing::Erase {
            protocol: self.of.protocol,
            feed: self.of.feed,
            topic: self.of.topic,
            number,
            tell: self.tell,
        };
        let publishing::Erased { erased, told_in } = client.post("/v1/erase", &erase).await?;
        match told_in {
            Some(told) => Ok(say!(
                "Erased event {number}. Event {told} tells followers."
            )?),
            None if erased => Ok(say!("Erased event {number}.")?),
            _ => Err(format!(
                "no payload has the number {number} in the topic {:?}: it is erased or removed \
                 already, or was never published",
                erase.topic
            )
            .into()),
        }
    }
}
