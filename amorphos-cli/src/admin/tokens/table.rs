//! The stored tokens. Only a hash of each is kept, in a table that comes with the first. A token is
//! 256 random bits, so a plain hash is as good as a slow one.

use std::time::SystemTime;

use amorphos::store::{self, Row, Schema, Store, sql};
use amorphos_core::Identifier;
use aws_lc_rs::digest::{SHA256, digest};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::admin::access::new_secret;
use crate::admin::problem::Problem;
use crate::duration::date;

/// `protocols` has a space between names, and is empty for a read-only token.
const SCHEMA: Schema = Schema::new(
    "amorphos-tokens",
    &["CREATE TABLE amorphos_tokens (
        name TEXT PRIMARY KEY, hash TEXT NOT NULL, protocols TEXT NOT NULL, added TEXT NOT NULL)"],
);
/// Lets a person or a scanner tell what a leaked token is.
pub(super) const PREFIX: &str = "amo_";
const NAME_BYTES: usize = 64;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct NewToken {
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) protocols: Vec<String>,
    /// In place of `protocols`.
    #[serde(default)]
    pub(crate) read_only: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct TokenSecret {
    /// It is shown this once.
    pub(crate) token: String,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TokenName {
    pub(crate) name: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Token {
    pub(crate) name: String,
    pub(crate) protocols: Vec<String>,
    pub(crate) read_only: bool,
    #[schema(format = DateTime)]
    pub(crate) added: String,
    #[serde(skip)]
    pub(super) hash: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Tokens {
    pub(crate) tokens: Vec<Token>,
}

pub(super) fn hash(token: &str) -> String {
    let digest = digest(&SHA256, token.as_bytes());
    String::from_iter(digest.as_ref().iter().map(|byte| format!("{byte:02x}")))
}

impl NewToken {
    fn check(&self) -> Result<(), String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        if !(1..=NAME_BYTES).contains(&self.name.len()) || !self.name.chars().all(is_plain) {
            return Err(format!(
                "a token's name is 1 to {NAME_BYTES} of a-z, A-Z, 0-9, `.`, `_` and `-`"
            ));
        }
        if self.read_only != self.protocols.is_empty() {
            return Err("give either `protocols` or `read-only`".into());
        }
        for protocol in &self.protocols {
            protocol
                .parse::<Identifier>()
                .map_err(|error| error.to_string())?;
            if protocol.starts_with("amorphos-") {
                return Err(format!(
                    "{protocol} would reach into other protocols; name the program's own"
                ));
            }
        }
        Ok(())
    }
}

pub(crate) async fn add(store: &Store, new: &NewToken) -> Result<TokenSecret, Problem> {
    new.check().map_err(Problem::invalid)?;
    let token = PREFIX.to_owned() + &new_secret().map_err(Problem::unavailable)?;
    store.migrate(&SCHEMA).await.map_err(Problem::unavailable)?;
    let insert = sql("INSERT INTO amorphos_tokens VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING");
    let insert = insert.bind(&new.name).bind(hash(&token));
    let insert = insert
        .bind(new.protocols.join(" "))
        .bind(date(SystemTime::now()));
    if store.execute(insert).await.map_err(Problem::unavailable)? == 0 {
        let reason = format!(
            "a token is called {} already; remove it, or choose another name",
            new.name
        );
        return Err(Problem::new(StatusCode::CONFLICT, "name-taken", reason));
    }
    Ok(TokenSecret { token })
}

pub(crate) async fn remove(store: &Store, old: &TokenName) -> Result<TokenName, Problem> {
    if !list(store)
        .await?
        .tokens
        .iter()
        .any(|token| token.name == old.name)
    {
        let reason = format!(
            "no token is called {:?}; see `amorphos tokens list`",
            old.name
        );
        return Err(Problem::new(StatusCode::NOT_FOUND, "not-found", reason));
    }
    let delete = sql("DELETE FROM amorphos_tokens WHERE name = $1").bind(&old.name);
    store.execute(delete).await.map_err(Problem::unavailable)?;
    Ok(old.clone())
}

pub(crate) async fn list(store: &Store) -> Result<Tokens, Problem> {
    let token = |row: &Row| {
        let protocols: String = row.get(2)?;
        Ok(Token {
            name: row.get(0)?,
            hash: row.get(1)?,
            protocols: protocols.split_whitespace().map(Into::into).collect(),
            read_only: protocols.is_empty(),
            added: row.get(3)?,
        })
    };
    let read = async {
        if !store.has(&SCHEMA).await? {
            return Ok(Vec::new());
        }
        let all = sql("SELECT name, hash, protocols, added FROM amorphos_tokens ORDER BY name");
        store
            .fetch_all(all)
            .await?
            .iter()
            .map(token)
            .collect::<Result<_, store::Error>>()
    };
    let tokens = read.await.map_err(Problem::unavailable)?;
    Ok(Tokens { tokens })
}
