//! Reading text as editors and shells save it: UTF-8, UTF-16 or UTF-32, with or without a
//! byte-order mark, and with any line ending.

use std::io::{self, BufRead, Read};

/// The lines of an input. An error is the last item.
pub(crate) struct Lines<R> {
    input: io::Chain<io::Cursor<Vec<u8>>, R>,
    unit_bytes: usize,
    big_endian: bool,
    most_units: usize,
    after_return: bool,
}

impl<R: BufRead> Lines<R> {
    /// A line of more than `most_bytes` may be refused, so that none is held without bound.
    pub(crate) fn new(mut input: R, most_bytes: usize) -> io::Result<Self> {
        // No more is read than is needed to tell, since someone may be typing.
        let mut start = Vec::new();
        input.by_ref().take(2).read_to_end(&mut start)?;
        if matches!(start[..], [0xff, 0xfe] | [_, 0]) {
            input.by_ref().take(2).read_to_end(&mut start)?;
        }
        let (unit_bytes, big_endian) = match start[..] {
            [0, 0, ..] => (4, true),
            [_, _, 0, 0] => (4, false),
            [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
            [0xfe, 0xff] | [0, _] => (2, true),
            _ => (1, false),
        };
        Ok(Self {
            input: io::Cursor::new(start).chain(input),
            unit_bytes,
            big_endian,
            most_units: most_bytes,
            after_return: false,
        })
    }

    fn unit(&mut self) -> Result<Option<u32>, String> {
        let mut unit = 0;
        for index in 0..self.unit_bytes {
            let buffered = self.input.fill_buf().map_err(|error| error.to_string())?;
            let byte = match buffered.first() {
                Some(byte) => u32::from(*byte),
                None if index == 0 => return Ok(None),
                None => return Err("it ends in the middle of a character".into()),
            };
            self.input.consume(1);
            unit = match self.big_endian {
                true => unit << 8 | byte,
                false => unit | byte << (8 * index),
            };
        }
        Ok(Some(unit))
    }

    fn line(&mut self) -> Result<Option<String>, String> {
        let mut units = Vec::new();
        loop {
            let unit = self.unit()?;
            let after_return = std::mem::replace(&mut self.after_return, unit == Some(0x0d));
            match unit {
                None if units.is_empty() => return Ok(None),
                Some(0x0a) if after_return => {}
                None | Some(0x0a | 0x0d) => break,
                Some(_) if units.len() >= self.most_units => return Err(self.too_long()),
                Some(unit) => units.push(unit),
            }
        }
        let units = units.into_iter();
        let line: Option<String> = match self.unit_bytes {
            1 => String::from_utf8(units.map(|unit| unit as u8).collect()).ok(),
            2 => char::decode_utf16(units.map(|unit| unit as u16))
                .map(Result::ok)
                .collect(),
            _ => units.map(char::from_u32).collect(),
        };
        let line = line.ok_or_else(|| {
            let bits = self.unit_bytes * 8;
            format!("it is not valid UTF-{bits}; save the text as UTF-8")
        })?;
        // Files that were joined have a mark on later lines too.
        Ok(Some(line.trim_start_matches('\u{feff}').to_owned()))
    }

    fn too_long(&self) -> String {
        format!("{TOO_LONG} {} bytes", self.most_units)
    }
}

/// How the complaint about an input that is over its bound begins.
pub(crate) const TOO_LONG: &str = "it is longer than";

impl<R: BufRead> Iterator for Lines<R> {
    type Item = Result<String, String>;

    fn next(&mut self) -> Option<Self::Item> {
        self.line().transpose()
    }
}

/// The whole of `input`, with plain line endings. An error gives its line's number.
pub(crate) fn read(input: impl BufRead, most_bytes: usize) -> Result<String, (usize, String)> {
    let mut lines = Lines::new(input, most_bytes).map_err(|error| (1, error.to_string()))?;
    let mut text = String::new();
    for number in 1.. {
        let Some(line) = lines.next() else { break };
        text += &line.map_err(|problem| (number, problem))?;
        if text.len() > most_bytes {
            return Err((number, lines.too_long()));
        }
        text.push('\n');
    }
    Ok(text)
}
