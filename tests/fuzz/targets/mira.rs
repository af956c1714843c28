#![no_main]
//! A Mira command or reply that was read is written as one line that means the same.

use amorphos_mira::codec::{self, Command, Reply};

/// The one line in `text`, as a connection would give it.
fn only_line(text: &str) -> String {
    let mut lines = codec::lines();
    lines.push(format!("{}\n", text.trim_end_matches('\n')).as_bytes());
    let line = lines.next_line().unwrap().unwrap();
    assert!(lines.is_empty());
    line
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut lines = codec::lines();
    lines.push(bytes);
    lines.push(b"\n");
    for line in std::iter::from_fn(|| lines.next_line()).flatten() {
        if let Ok(command) = Command::parse(&line) {
            assert_eq!(Command::parse(&only_line(&command.to_line())), Ok(command));
        }
        if let Ok(Some(reply)) = Reply::parse(&line) {
            // An error's control characters are written as spaces, so the lines are compared.
            let again = Reply::parse(&only_line(&reply.to_line())).unwrap().unwrap();
            assert_eq!(again.to_line(), reply.to_line());
        }
    }
});
