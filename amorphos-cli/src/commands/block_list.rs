//! Reading a list of hosts to block: one pattern a line, or Mastodon's CSV. A mistake on any line
//! fails the whole list.

use amorphos::HostPattern;

use crate::admin::blocks::NewBlock;

#[derive(Debug, Default)]
pub(super) struct BlockList {
    pub(super) blocks: Vec<NewBlock>,
    /// Rows of a severity short of a block, such as `silence`.
    pub(super) milder: usize,
    /// Rows whose publisher has put stars in the name.
    pub(super) obscured: usize,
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

    fn add(&mut self, line: u64, host: &str, reason: Option<&str>) -> Result<(), String> {
        let pattern: HostPattern = host
            .parse()
            .map_err(|error| format!("line {line}: {error}"))?;
        let (host, reason) = (pattern.to_string(), reason.map(Into::into));
        if host == "*" {
            return Err(format!(
                "line {line}: `*` would block every host; give it as an argument if you mean that"
            ));
        }
        self.blocks.push(NewBlock { host, reason });
        Ok(())
    }

    fn read_lines(&mut self, text: &str) -> Result<(), String> {
        for (number, line) in (1..).zip(text.lines()) {
            let (host, comment) = line.split_once('#').unwrap_or((line, ""));
            if !host.trim().is_empty() {
                self.add(
                    number,
                    host.trim(),
                    Some(comment.trim()).filter(|text| !text.is_empty()),
                )?;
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
            match field("severity").map(str::to_lowercase).as_deref() {
                Some("silence" | "limit" | "noop") => self.milder += 1,
                Some("suspend") | None if domain.contains('*') => self.obscured += 1,
                Some("suspend") | None => {
                    // There a block covers the names under it too.
                    self.add(line, domain, field("public_comment"))?;
                    if domain
                        .parse::<amorphos::HostName>()
                        .is_ok_and(|name| name.ip().is_none())
                    {
                        self.add(line, &format!("*.{domain}"), field("public_comment"))?;
                    }
                }
                Some(other) => {
                    return Err(format!(
                        "line {line}: the severity {other:?} is none of suspend, silence and noop"
                    ));
                }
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
