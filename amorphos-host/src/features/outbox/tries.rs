//! One try at a message, and the line that stands for it in a stored history. No text can pass for
//! another field or line.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::base::clock;

/// The code of an answer that is no failure.
pub(crate) const OK: &str = "ok";
const MOST_CHARACTERS: usize = 500;

/// One try at a message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Try {
    /// Which it was, counted from 1.
    pub number: u64,
    /// When it ended.
    pub at: SystemTime,
    /// The connection protocol that carried it, or `local`. `None` if it found no link.
    pub link: Option<String>,
    /// `ok`, or the code of the failure, if it was answered.
    pub code: Option<String>,
    /// Why it was not answered.
    pub error: Option<String>,
}

/// `text`, on one line and of a bounded length.
pub(crate) fn field(text: &str) -> String {
    let plain = |c: char| if c.is_control() { ' ' } else { c };
    text.chars().take(MOST_CHARACTERS).map(plain).collect()
}

/// The line for a try that ends now, less the number that it starts with.
pub(crate) fn line(link: Option<&str>, code: Option<&str>, error: &str) -> String {
    let (link, code) = (link.unwrap_or_default(), field(code.unwrap_or_default()));
    format!("\t{}\t{link}\t{code}\t{}\n", clock::millis(), field(error))
}

/// The tries in a history, oldest first. Here a failure has its reason as its error.
pub(crate) fn read(history: &str) -> Vec<Try> {
    let read = |line: &str| {
        // The oldest line may have been cut short.
        let mut fields = line.strip_suffix('\n')?.split('\t');
        let (number, at) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        let mut text = || {
            fields
                .next()
                .filter(|text| !text.is_empty())
                .map(String::from)
        };
        Some(Try {
            number,
            at: UNIX_EPOCH + clock::from_millis(at),
            link: text(),
            code: text(),
            error: text(),
        })
    };
    history
        .split_inclusive('\n')
        .rev()
        .filter_map(read)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_in_its_field_and_a_cut_line_is_left_out() {
        let line = line(None, Some("a\tb"), "c\n9\t9\tx");
        let [only] = &read(&format!("2{line}1{}", line.trim_end()))[..] else {
            panic!()
        };
        assert_eq!((only.number, &only.link), (2, &None));
        assert_eq!(
            (only.code.as_deref(), only.error.as_deref()),
            (Some("a b"), Some("c 9 9 x"))
        );
    }
}
