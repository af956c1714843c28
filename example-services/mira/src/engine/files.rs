//! The utility `Files`: the names of a group's documents. Mira has no way to carry their content.

use amorphos::Failure;
use amorphos::store::{Schema, sql};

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
            ["CREATE", file, ..] => {
                if !(1..=FIELD_BYTES).contains(&file.len()) {
                    let problem = format!("a file's name has 1 to {FIELD_BYTES} bytes");
                    return Err(Failure::invalid_payload(problem));
                }
                let count = sql("SELECT COUNT(*) FROM mira_files WHERE group_id = $1").bind(group);
                check_room(&tx.fetch_one(count).await?, FILES_PER_GROUP, "on files")?;
                let insert = sql("INSERT INTO mira_files (group_id, name) VALUES ($1, $2) \
                    ON CONFLICT DO NOTHING");
                if tx.execute(insert.bind(group).bind(file)).await? == 0 {
                    return Err(Failure::new("name-taken", "there is such a file already"));
                }
                done("CREATED", file)?
            }
            ["DELETE", file, ..] => {
                let delete = sql("DELETE FROM mira_files WHERE group_id = $1 AND name = $2");
                if tx.execute(delete.bind(group).bind(file)).await? == 0 {
                    return Err(Failure::new("no-such-file", "there is no such file"));
                }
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
