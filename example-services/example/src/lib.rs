//! The service protocol `example`, from the Amorphos text: a form that posts texts to a repository
//! on another host. See `spec/example.md`.

use std::time::Duration;

use amorphos::store::{Schema, sql};
use amorphos::{Action, Context, Failure, HostName, Protocol, Retransmission, Service, guard};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Stores a text, exactly once.
pub const POST_EXAMPLE: Action<Post, Done> =
    Action::new("example", "repository", "post-example").described("Stores a text, exactly once.");

/// Lists the stored texts, oldest first.
pub const LIST_EXAMPLES: Action<Page, Listing> =
    Action::new("example", "repository", "list-examples")
        .described("Lists the stored texts, oldest first.");

/// Posts a text to a host's repository, and answers when that has. For local callers only.
pub const SUBMIT: Action<Submission, Done> =
    Action::new("example", "form", "submit").described("Posts a text to a host's repository.");

const SCHEMA: Schema = Schema::new(
    "example",
    &[
        "CREATE TABLE example_texts (seq BIGSERIAL PRIMARY KEY, sender TEXT NOT NULL, bytes BIGINT NOT NULL, text TEXT NOT NULL)",
    ],
);
const MOST_PER_PAGE: u64 = 1000;
/// Room in a listing for what stands around the texts.
const LISTING_BYTES: usize = 128;

/// The request of [`POST_EXAMPLE`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Post {
    /// The text.
    pub text: String,
}

impl Post {
    /// A post of `text`.
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into() }
    }
}

/// The request of [`SUBMIT`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Submission {
    /// Whose repository it goes to.
    pub host: HostName,
    /// The text.
    pub text: String,
}

impl Submission {
    /// `text`, for the repository of `host`.
    pub fn new(host: HostName, text: impl Into<String>) -> Self {
        Self {
            host,
            text: text.into(),
        }
    }
}

/// The request of [`LIST_EXAMPLES`]. The default is the first 1,000 texts.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Page {
    /// How many texts to skip.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    /// How many to give. More than 1,000 counts as 1,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u64>,
}

impl Page {
    /// Up to `limit` texts, after the first `offset`.
    pub fn new(offset: u64, limit: u64) -> Self {
        Self {
            offset: Some(offset),
            limit: Some(limit),
        }
    }
}

/// The answer to [`LIST_EXAMPLES`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Listing {
    /// `ok`.
    pub status: String,
    /// How many texts there are in all.
    pub total: u64,
    /// The page. It is short of the limit if more would not fit in a payload.
    pub texts: Vec<String>,
}

impl Listing {
    /// A page of `texts`, out of `total`.
    pub fn new(total: u64, texts: Vec<String>) -> Self {
        Self {
            status: "ok".into(),
            total,
            texts,
        }
    }
}

/// `{"status": "ok"}`, which is its default.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Done {
    /// `ok`.
    pub status: String,
}

impl Default for Done {
    fn default() -> Self {
        Self {
            status: "ok".into(),
        }
    }
}

/// The protocol. Its repository is open to every host unless you add a [`Protocol::guard`].
pub fn protocol() -> Protocol {
    Protocol::new("example", "1.0.0")
        .timeout(Duration::from_secs(10))
        .retransmission(Retransmission::default())
        .schema(SCHEMA)
        .service(
            Service::new("repository")
                .batched_action(POST_EXAMPLE, post)
                .action(LIST_EXAMPLES, list),
        )
        .service(
            Service::new("form")
                .guard(guard::local_only())
                .action(SUBMIT, submit),
        )
}

fn page_bytes(cx: &Context) -> usize {
    cx.host()
        .limits()
        .packet
        .payload_bytes
        .saturating_sub(LISTING_BYTES)
}

async fn post(cx: Context, post: Post) -> Result<Done, Failure> {
    // Its size in a listing, with quotes, escapes and a comma.
    let bytes = serde_json::Value::from(post.text.as_str())
        .to_string()
        .len()
        + 1;
    if bytes > page_bytes(&cx) {
        let reason = format!(
            "the text has {bytes} bytes as JSON, and only {} can be listed under the limit payload-bytes",
            page_bytes(&cx)
        );
        return Err(Failure::too_large(reason));
    }
    let insert = sql("INSERT INTO example_texts (sender, bytes, text) VALUES ($1, $2, $3)");
    let insert = insert
        .bind(cx.sender().host().as_str())
        .bind(bytes as i64)
        .bind(post.text);
    cx.transaction().await?.execute(insert).await?;
    Ok(Done::default())
}

async fn list(cx: Context, page: Page) -> Result<Listing, Failure> {
    let number = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
    let query = sql("SELECT text FROM example_texts WHERE seq = ANY(ARRAY(\
        SELECT seq FROM (SELECT seq, SUM(bytes) OVER (ORDER BY seq) AS so_far FROM (\
            SELECT seq, bytes FROM example_texts ORDER BY seq LIMIT $1 OFFSET $2\
        ) AS page) AS sized WHERE so_far <= $3)) ORDER BY seq");
    let limit = page.limit.unwrap_or(MOST_PER_PAGE).min(MOST_PER_PAGE);
    let query = query
        .bind(number(limit))
        .bind(number(page.offset.unwrap_or(0)))
        .bind(page_bytes(&cx) as i64);
    let store = cx.store()?;
    let texts = store
        .fetch_all(query)
        .await?
        .iter()
        .map(|row| row.get(0))
        .collect::<Result<_, _>>()?;
    let total: i64 = store
        .fetch_one(sql("SELECT COUNT(*) FROM example_texts"))
        .await?
        .get(0)?;
    Ok(Listing::new(total.unsigned_abs(), texts))
}

async fn submit(cx: Context, submission: Submission) -> Result<Done, Failure> {
    let post = Post::new(submission.text);
    let posted = cx.call(POST_EXAMPLE.at(&submission.host), &post).await;
    posted.map_err(|error| match error.failure() {
        // The text is our caller's, so a complaint about it is for them.
        Some(failure) if matches!(failure.code(), "invalid-payload" | "too-large") => {
            failure.clone()
        }
        _ => error.into(),
    })
}
