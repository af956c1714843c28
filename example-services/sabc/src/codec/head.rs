//! Reads the header section, and checks which headers go with which command. A faulty head still
//! yields every header that can be read.

use super::header::*;
use super::{Command, Fault, Frame};

/// A frame up to its body.
pub(super) struct Head {
    /// Has every header that could be read, so that a fault can name its message.
    pub(super) frame: Frame,
    pub(super) fault: Option<Fault>,
    /// Bytes from the start of the command to the start of the body.
    pub(super) size: usize,
}

impl Head {
    pub(super) fn parse(command: Command, section: &[u8], size: usize) -> Self {
        let (mut frame, mut fault) = (Frame::new(command), None);
        for line in section.split(|byte| *byte == b'\n') {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if !line.is_empty() {
                fault = fault.or(add_line(&mut frame, line).err());
            }
        }
        let fault = fault.or_else(|| check_rules(&frame).err());
        Self { frame, fault, size }
    }
}

fn add_line(frame: &mut Frame, line: &[u8]) -> Result<(), Fault> {
    let line = str::from_utf8(line).map_err(|_| Fault::malformed("a header is not UTF-8"))?;
    let (name, value) = line.split_once("::").ok_or_else(|| {
        Fault::malformed("headers must follow the command, each as name::value on a line")
    })?;
    check_header(name, value)?;
    if frame.header(name).is_some() {
        let reason = format!("the header {name:.64} is given twice");
        return Err(Fault::malformed(reason));
    }
    if [MSG_ID, REF_MSG_ID].contains(&name) && !(1..=ID_BYTES).contains(&value.len()) {
        let reason = format!("{name} must have 1 to {ID_BYTES} bytes");
        return Err(Fault::malformed(reason));
    }
    frame.headers.push((name.to_owned(), value.to_owned()));
    Ok(())
}

fn check_rules(frame: &Frame) -> Result<(), Fault> {
    let word = frame.command.word();
    let refuse = |problem: &str| Err(Fault::malformed(format!("{word} {problem}")));
    let has = |name: &str| frame.header(name).is_some();
    if frame.headers.is_empty() {
        return refuse("has no headers");
    }
    let (required, optional): (_, &[_]) = match frame.command {
        Command::Connect => (CLIENT_ID, &[CLIENT_PASSCODE]),
        Command::Connected => (SESSION_ID, &[SESSION_EXPIRY]),
        Command::Disconnect | Command::Disconnecting => (SESSION_ID, &[]),
        Command::Message => (SESSION_ID, &[MSG_ID, REF_MSG_ID, SEND_ONLY, MSG_MORE]),
        // sABC leaves an error's headers to its sender, and its own example has no session.
        Command::Error => return Ok(()),
    };
    if !has(required) {
        return refuse(&format!("needs the header {required}"));
    }
    let misplaced = |name: &&str| has(name) && *name != required && !optional.contains(name);
    if let Some(name) = RESERVED.into_iter().find(misplaced) {
        return refuse(&format!("cannot have the reserved header {name}"));
    }
    if frame.command == Command::Message && !has(MSG_ID) && !has(REF_MSG_ID) {
        return refuse("needs the header msg-id or ref-msg-id");
    }
    if frame.says_yes(SEND_ONLY) && has(REF_MSG_ID) {
        return refuse("cannot be both send-only and a response");
    }
    Ok(())
}
