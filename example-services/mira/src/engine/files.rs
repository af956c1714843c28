//! The utility `Files`: the names of a group's documents. Mira has no way to carry their content.

use amorphos::Failure;
use amorphos::store::{Schema, Transaction, sql};
use amorphos_bridge::{normalised, spellings};

use super::rows::{check_room, first_column, now};
use super::utility::{Usage, Utility};
use crate::limits::{FIELD_BYTES, FILES_PER_GROUP};
use crate::service::Text;

const SCHEMA: Schema = Schema::new(
    "mira-files",
    &["CREATE TABLE mira_files (
    id BIGSERIAL PRIMARY KEY,
    group_id BIGINT NOT NULL,
    name TEXT NOT NULL,
    UNIQUE (group_id, name)
)"],
);

pub(super) struct Files;

impl Utility for Files {
    fn name(&self) -> &str {
        "Files"
    }

    fn schema(&self) -> Option<Schema> {
        Some(SCHEMA)
    }

    async fn run(&self, usage: Usage<'_>) -> Result<Vec<Vec<Text>>, Failure> {
        let (tx, group) = (usage.transaction, usage.group_id);
        let words: Vec<_> = usage.arguments.iter().map(Text::as_str).collect();
        let done = |verb: &str, file: &str| -> Result<Vec<Text>, Failure> {
            Ok(vec![
                verb.parse()?,
                file.parse()?,
                now().to_string().parse()?,
            ])
        };
        let reply = match words[..] {
            ["CREATE", typed, ..] => {
                let file = &*normalised(typed);
                if !(1..=FIELD_BYTES).contains(&file.len()) {
                    let problem = format!("a file's name has 1 to {FIELD_BYTES} bytes");
                    return Err(Failure::invalid_payload(problem));
                }
                let count = sql("SELECT COUNT(*) FROM mira_files WHERE group_id = $1").bind(group);
                check_room(&tx.fetch_one(count).await?, FILES_PER_GROUP, "on files")?;
                if stored_name(tx, group, typed).await?.is_some() {
                    return Err(Failure::new("name-taken", "there is such a file already"));
                }
                let insert = sql("INSERT INTO mira_files (group_id, name) VALUES ($1, $2)");
                tx.execute(insert.bind(group).bind(file)).await?;
                done("CREATED", file)?
            }
            ["DELETE", typed, ..] => {
                let file = stored_name(tx, group, typed).await?;
                let file =
                    &*file.ok_or_else(|| Failure::new("no-such-file", "there is no such file"))?;
                let delete = sql("DELETE FROM mira_files WHERE group_id = $1 AND name = $2");
                tx.execute(delete.bind(group).bind(file)).await?;
                done("DELETED", file)?
            }
            ["LIST", ..] => {
                let list = sql("SELECT name FROM mira_files WHERE group_id = $1 ORDER BY id");
                let names = first_column(&tx.fetch_all(list.bind(group)).await?)?;
                [vec!["LIST".parse()?], names].concat()
            }
            _ => {
                let problem = "Files takes CREATE name, DELETE name or LIST";
                return Err(Failure::invalid_payload(problem));
            }
        };
        Ok(vec![reply])
    }
}

/// The name of the group's file that `typed` names in some Unicode form.
async fn stored_name(
    tx: &mut Transaction,
    group: i64,
    typed: &str,
) -> Result<Option<String>, Failure> {
    if typed.len() > 3 * FIELD_BYTES {
        return Ok(None);
    }
    let forms = spellings(typed);
    let query = sql("SELECT name FROM mira_files WHERE group_id = $1 AND name = ANY($2)");
    let stored: Vec<String> =
        first_column(&tx.fetch_all(query.bind(group).bind(forms.clone())).await?)?;
    Ok(forms.into_iter().find(|form| stored.contains(form)))
}
