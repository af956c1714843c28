//! Reading a list of hosts to block: one pattern a line, or Mastodon's CSV.
//!
//! A plain list is the operator's own, so a mistake on any line fails it. A CSV is somebody else's,
//! so a row with a mistake is skipped and named, as Mastodon skips it.

use amorphos::{HostList, HostName, HostPattern};

use crate::admin::blocks::NewBlock;

/// The longest reason that a host stores.
const REASON_BYTES: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct BlockList {
    pub(super) blocks: Vec<NewBlock>,
    /// Rows of a severity short of a block, such as `silence`, that stay unblocked.
    pub(super) milder: usize,
    /// Rows whose publisher has put stars in the name.
    pub(super) obscured: usize,
    /// What there is to say of single rows, each with its line.
    pub(super) remarks: Vec<String>,
}

/// A reason is only a note, so a long one is cut.
fn reason(text: &str) -> Option<String> {
    match text.len() {
        0 => None,
        1..=REASON_BYTES => Some(text.into()),
        _ => Some(text[..text.floor_char_boundary(REASON_BYTES - '…'.len_utf8())].to_owned() + "…"),
    }
}

fn heading(field: &str) -> String {
    field
        .trim()
        .trim_matches('"')
        .trim_start_matches('#')
        .to_lowercase()
        .replace(' ', "_")
}

/// The separator, if `line` is a CSV's heading. A spreadsheet may have saved it with another.
fn separator_of_heading(line: &str) -> Option<u8> {
    let separator = [',', ';', '\t']
        .into_iter()
        .find(|c| line.contains(*c))
        .unwrap_or(',');
    let has_domain = line
        .split(separator)
        .any(|field| heading(field) == "domain");
    has_domain.then_some(separator as u8)
}

impl BlockList {
    pub(super) fn read(text: &str) -> Result<Self, String> {
        let mut list = Self::default();
        // A title or comments may come before the heading, but no host may.
        let is_host = |line: &str| {
            let first = line.split([',', ';', '\t', '#']).next().unwrap_or_default();
            first.contains('.') && first.trim().parse::<HostPattern>().is_ok()
        };
        let mut top = text.lines().take_while(|line| !is_host(line)).enumerate();
        match top.find_map(|(place, line)| Some((place, separator_of_heading(line)?))) {
            Some((place, separator)) => {
                let lines = text.split_inclusive('\n').enumerate();
                let table: String = lines
                    .map(|(at, line)| if at < place { "\n" } else { line })
                    .collect();
                list.read_csv(&table, separator)?
            }
            None => list.read_lines(text)?,
        }
        Ok(list)
    }

    fn add(&mut self, host: &str, comment: &str) -> Result<(), String> {
        let pattern = host.parse::<HostPattern>();
        let host = pattern.map_err(|error| error.to_string())?.to_string();
        if host == "*" {
            return Err(
                "`*` would block every host; give it as an argument if you mean that".into(),
            );
        }
        let reason = reason(comment);
        self.blocks.push(NewBlock { host, reason });
        Ok(())
    }

    /// In Mastodon, a block covers the names under its domain too.
    fn suspend(&mut self, domain: &str, comment: &str) -> Result<(), String> {
        self.add(domain, comment)?;
        match domain
            .parse::<HostName>()
            .is_ok_and(|name| name.ip().is_none())
        {
            true => self.add(&format!("*.{domain}"), comment),
            false => Ok(()),
        }
    }

    fn read_lines(&mut self, text: &str) -> Result<(), String> {
        for (number, line) in (1..).zip(text.lines()) {
            let (host, comment) = line.split_once('#').unwrap_or((line, ""));
            if !host.trim().is_empty() {
                self.add(host.trim(), comment.trim())
                    .map_err(|problem| format!("line {number}: {problem}"))?;
            }
        }
        Ok(())
    }

    fn read_csv(&mut self, text: &str, separator: u8) -> Result<(), String> {
        let mut options = csv::ReaderBuilder::new();
        options
            .delimiter(separator)
            .flexible(true)
            .trim(csv::Trim::All);
        let mut reader = options.from_reader(text.as_bytes());
        let headings: Vec<_> = reader
            .headers()
            .map_err(|error| error.to_string())?
            .iter()
            .map(heading)
            .collect();
        let (mut milder, mut mistakes) = (Vec::new(), Vec::new());
        for row in reader.records() {
            let row = row.map_err(|error| error.to_string())?;
            let line = row.position().map_or(0, csv::Position::line);
            let field = |name: &str| {
                let place = headings.iter().position(|heading| heading == name)?;
                row.get(place).filter(|text| !text.is_empty())
            };
            let Some(domain) = field("domain") else {
                continue;
            };
            let mistake = match field("severity").map(str::to_lowercase).as_deref() {
                Some("silence" | "limit" | "noop") => {
                    milder.push((line, domain.parse::<HostName>()));
                    None
                }
                Some("suspend") | None if domain.contains('*') => {
                    self.obscured += 1;
                    None
                }
                Some("suspend") | None => {
                    let comment = field("public_comment").unwrap_or_default();
                    self.suspend(domain, comment).err()
                }
                Some(other) => Some(format!(
                    "the severity {other:?} is none of suspend, silence and noop"
                )),
            };
            mistakes.extend(mistake.map(|mistake| format!("line {line}: {mistake}")));
        }
        // With no good row at all, it is more likely the wrong file.
        if self.blocks.is_empty() && milder.is_empty() && !mistakes.is_empty() {
            return Err(mistakes.swap_remove(0));
        }
        self.remarks
            .extend(mistakes.iter().map(|it| format!("skipped {it}")));
        // Mastodon would spare these, as its longest match wins. A block here has no exceptions.
        let blocked = HostList::new(self.blocks.iter().map(|block| &block.host));
        let blocked = blocked.map_err(|error| error.to_string())?;
        for (line, name) in milder {
            match name {
                Ok(name) if blocked.contains(&name) => self.remarks.push(format!(
                    "line {line}: {name} is not suspended itself, but is covered by a domain that is"
                )),
                _ => self.milder += 1,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(text: &str) -> Vec<String> {
        let blocks = BlockList::read(text).unwrap().blocks;
        blocks
            .into_iter()
            .map(|block| block.host + "=" + &block.reason.unwrap_or_default())
            .collect()
    }

    #[test]
    fn a_plain_list_may_have_comments_and_blank_lines() {
        assert_eq!(
            hosts("# ours\n\n B.example. \n*.c.example # floods\n"),
            ["b.example=", "*.c.example=floods"]
        );
        assert_eq!(
            hosts("b.example\n#domain\nc.example"),
            ["b.example=", "c.example="]
        );
        assert!(hosts("").is_empty());
    }

    #[test]
    fn mastodons_csv_blocks_what_it_suspends_with_the_names_under_it() {
        let text = "#domain,#severity,#reject_media,#reject_reports,#public_comment,#obfuscate\n\
            b.example,suspend,false,false,\"spam, and\nmore\",false\nc.example,silence,true,false,,false\nd**.example,suspend,,,,true\n";
        assert_eq!(
            hosts(text),
            ["b.example=spam, and\nmore", "*.b.example=spam, and\nmore"]
        );
        let list = BlockList::read(text).unwrap();
        assert_eq!((list.milder, list.obscured), (1, 1));
        for other in [
            "\n\"Severity\";\"Domain\"\nsuspend;b.example\n",
            "#domain\nb.example",
            "sep=;\n# Exported: today\nOur list\n#domain;#severity\nb.example;suspend",
        ] {
            assert_eq!(hosts(other), ["b.example=", "*.b.example="]);
        }
    }

    #[test]
    fn a_long_reason_is_cut_between_characters() {
        let long = "é".repeat(5000);
        for text in [
            format!("b.example # {long}"),
            format!("domain,public_comment\nb.example,{long}"),
        ] {
            let reason = BlockList::read(&text).unwrap().blocks[0]
                .reason
                .clone()
                .unwrap();
            assert_eq!(reason, "é".repeat(2046) + "…");
        }
    }

    #[test]
    fn a_mistake_is_refused_with_its_line() {
        for text in [
            "b.example\nnot a name",
            "b.example\n*",
            "domain,severity\nb.example,harsh",
            "domain\nb example",
        ] {
            assert!(
                BlockList::read(text).unwrap_err().starts_with("line 2: "),
                "{text}"
            );
        }
    }
}
