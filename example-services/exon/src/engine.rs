//! The built-in engine: items in the host's store. A change commits together with its answer, so a
//! repeated request changes nothing more.

use amorphos::store::{Schema, sql};
use amorphos::{Context, Failure};
use amorphos_bridge::{Accounts, Sessions, normalised, spellings};

use crate::codec::Command;
use crate::service::document::ANONYMOUS;
use crate::service::{Data, Document, Item, Login, NAME};

/// All comments of one item. Even if JSON escapes every byte, the item fits in a payload.
const COMMENTS_BYTES: usize = 64 << 10;

pub(crate) const SCHEMA: Schema = Schema::new(
    NAME,
    &["CREATE TABLE exon_items (
    id BIGSERIAL PRIMARY KEY,
    name TEXT NOT NULL,
    folded TEXT NOT NULL UNIQUE,
    added BIGINT NOT NULL,
    author TEXT NOT NULL,
    comments TEXT NOT NULL
)"],
);

pub(crate) struct Engine {
    accounts: Accounts,
    sessions: Sessions,
    max_items: u32,
}

/// An id past the column's range becomes one that no item has.
fn column(id: u64) -> i64 {
    id.try_into().unwrap_or(0)
}

impl Engine {
    pub(crate) fn new(sessions: Sessions, max_items: u32) -> Self {
        Self {
            accounts: Accounts::new(NAME),
            sessions,
            max_items,
        }
    }

    pub(crate) async fn run<S>(
        &self,
        cx: &Context<S>,
        command: &Command,
        user: Option<&str>,
    ) -> Result<Document, Failure> {
        match command {
            Command::Id(id) => get(cx, *id).await,
            Command::Add { name, comments } => {
                self.add(cx, name, comments, user.unwrap_or(ANONYMOUS))
                    .await
            }
            Command::Comment { id, comments } => comment(cx, *id, comments).await,
            Command::Auth(login) => self.authenticate(cx, login).await,
            Command::Del(id) => delete(cx, *id).await,
        }
    }

    async fn add<S>(
        &self,
        cx: &Context<S>,
        name: &str,
        comments: &str,
        author: &str,
    ) -> Result<Document, Failure> {
        let folded = name.trim().to_lowercase();
        let (forms, folded) = (spellings(&folded), normalised(&folded));
        let mut tx = cx.transaction().await?;
        tx.lock("exon-items").await?;
        let same = sql("SELECT id FROM exon_items WHERE folded = ANY($1) ORDER BY id").bind(forms);
        if let Some(row) = tx.fetch_optional(same).await? {
            return Ok(Document::error(
                "Item already exists",
                Data::Text(row.get::<i64>(0)?.to_string()),
            ));
        }
        // Counting reads every row, so it waits until the ids show that there may be too many.
        let most = i64::from(self.max_items);
        let highest = sql("SELECT COALESCE(MAX(id), 0) FROM exon_items");
        let count = sql("SELECT COUNT(*) FROM exon_items");
        if tx.fetch_one(highest).await?.get::<i64>(0)? >= most
            && tx.fetch_one(count).await?.get::<i64>(0)? >= most
        {
            return Ok(Document::error("No room for more items", Data::Nothing));
        }
        let insert = sql(
            "INSERT INTO exon_items (name, folded, added, author, comments) \
            VALUES ($1, $2, $3, $4, $5) RETURNING id",
        );
        let insert = insert
            .bind(name)
            .bind(folded)
            .bind(jiff::Timestamp::now().as_second());
        let id: i64 = tx
            .fetch_one(insert.bind(author).bind(comments))
            .await?
            .get(0)?;
        Ok(Document::success(
            "New item registered",
            Data::Id(id.unsigned_abs()),
        ))
    }

    async fn authenticate<S>(&self, cx: &Context<S>, login: &Login) -> Result<Document, Failure> {
        let name = Data::Text(login.username.clone());
        let account = self
            .accounts
            .verify(cx.store()?, &login.username, &login.password)
            .await?;
        let Some(account) = account else {
            return Ok(Document::error("Authentication failed", name));
        };
        let (token, _) = self.sessions.open(cx, &account).await?;
        Ok(Document {
            session: Some(token),
            ..Document::success("Successful authentication", name)
        })
    }
}

async fn get<S>(cx: &Context<S>, id: u64) -> Result<Document, Failure> {
    let query = sql("SELECT name, added, comments, author FROM exon_items WHERE id = $1");
    let Some(row) = cx.store()?.fetch_optional(query.bind(column(id))).await? else {
        return Ok(Document::error(
            "Item not found.",
            Data::Text(String::new()),
        ));
    };
    let added = jiff::Timestamp::from_second(row.get(1)?).map_err(|_| Failure::internal())?;
    let item = Item {
        name: row.get(0)?,
        id,
        date: added.strftime("%Y-%m-%d %H:%M:%S").to_string(),
        comments: row.get(2)?,
        author: row.get(3)?,
    };
    Ok(Document::success("Item is available.", Data::Item(item)))
}

async fn comment<S>(cx: &Context<S>, id: u64, comment: &str) -> Result<Document, Failure> {
    let mut tx = cx.transaction().await?;
    let query = sql("SELECT comments FROM exon_items WHERE id = $1 FOR UPDATE");
    if let Some(row) = tx.fetch_optional(query.bind(column(id))).await? {
        let comments = format!("{}\n{comment}", row.get::<String>(0)?);
        if comments.len() <= COMMENTS_BYTES {
            let update = sql("UPDATE exon_items SET comments = $1 WHERE id = $2");
            tx.execute(update.bind(comments).bind(column(id))).await?;
            return Ok(Document::success("New comment added.", Data::Id(id)));
        }
    }
    Ok(Document::comment_refused(id))
}

async fn delete<S>(cx: &Context<S>, id: u64) -> Result<Document, Failure> {
    let delete = sql("DELETE FROM exon_items WHERE id = $1").bind(column(id));
    Ok(match cx.transaction().await?.execute(delete).await? {
        0 => Document::error("Non-existing item", Data::Text(id.to_string())),
        _ => Document::success("Item successfully deleted", Data::Id(id)),
    })
}
