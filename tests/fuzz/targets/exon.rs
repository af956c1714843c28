#![no_main]
//! Exon reads alike however it is split, and a command that is written is one line that means the same.

use amorphos_exon::codec::{self, Command, Input};

fn read(bytes: &[u8], piece: usize) -> Vec<Input> {
    let (mut lines, mut inputs) = (codec::lines(), Vec::new());
    for piece in bytes.chunks(piece) {
        lines.push(piece);
        inputs.extend(std::iter::from_fn(|| lines.next_line()).map(codec::read_input));
    }
    inputs
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(read(bytes, usize::MAX), read(bytes, 1));
    let text = String::from_utf8_lossy(bytes);
    let (name, comments) = text.split_once('|').unwrap_or((&text, ""));
    let add = Command::Add {
        name: name.into(),
        comments: comments.into(),
    };
    for command in [&add, &Command::Id(1), &Command::Del(1)] {
        _ = codec::read_reply(command, &text);
    }
    if let Ok(line) = codec::write_command(&add) {
        assert_eq!(
            read(
                format!("{}\n", line.trim_end_matches('\n')).as_bytes(),
                usize::MAX
            ),
            [Input::Command(add)]
        );
    }
});
