//! One run of a `command`, and what its exit code means. A message reaches the program only on its
//! standard input, and the daemon's environment only as far as it is listed here.

use std::io;
use std::path::PathBuf;
use std::pin::pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use amorphos::Failure;
use futures_util::future::pending;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Child;
use tokio::time::{sleep, timeout};

use super::error_output::ErrorOutput;
use super::groups::{Group, Groups};
use super::replies::{Answer, Replies};
use crate::config::services::Command;

/// For each `[[service]]`.
pub(super) const MOST_AT_ONCE: usize = 16;
const PASSED_ON: [&str; 9] = [
    "HOME", "LANG", "LC_ALL", "LC_CTYPE", "LOGNAME", "PATH", "TMPDIR", "TZ", "USER",
];
/// Where a bare name is looked for if the daemon has no `PATH`.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// How long the program's children may go on writing once it has exited.
const AFTER_EXIT: Duration = Duration::from_secs(1);

pub(super) struct Runner {
    pub(super) command: Command,
    pub(super) groups: Groups,
    pub(super) timeout: Duration,
}

enum Ending {
    Exited(io::Result<ExitStatus>),
    TimedOut,
    PrintedTooMuch,
}

impl Runner {
    /// The file to run, or why there is none.
    pub(super) fn find(&self) -> Result<PathBuf, String> {
        let Command {
            program, folder, ..
        } = &self.command;
        let beside = folder.join(program);
        if program.components().count() > 1 {
            return match beside.is_file() {
                true if is_executable(&beside) => Ok(beside),
                true => Err(format!(
                    "{} is not executable; use chmod +x",
                    beside.display()
                )),
                false => Err(format!("there is no file {}", beside.display())),
            };
        }
        let path = std::env::var_os("PATH").unwrap_or_else(|| DEFAULT_PATH.into());
        let mut files = std::env::split_paths(&path).map(|it| folder.join(it).join(program));
        let found = files.find(|file| file.is_file() && is_executable(file));
        let program = program.display();
        found.ok_or_else(|| match beside.is_file() {
            true => format!("{program} is not in PATH; for the file here, write ./{program}"),
            false => format!("{program} is not in PATH"),
        })
    }

    fn start(&self) -> Result<(Child, Group), String> {
        let file = self.find()?;
        let passed_on = PASSED_ON.map(|name| Some((name, std::env::var_os(name)?)));
        let mut command = tokio::process::Command::new(&file);
        command
            .args(&self.command.arguments)
            .current_dir(&self.command.folder)
            .env_clear()
            .envs(passed_on.into_iter().flatten())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        self.groups.spawn(&mut command).map_err(|error| {
            let cure = "a script starts with a line like #!/bin/sh, and has Unix line ends";
            format!("cannot run {}: {error}; {cure}", file.display())
        })
    }

    pub(super) async fn run(&self, message: String, replies: &Replies) -> Answer {
        let (child, group) = self.start().map_err(|cause| replies.down(&cause))?;
        // Only a payload can hold a line break, and there it is white space.
        let line = message.replace(['\r', '\n'], " ") + "\n";
        let mut output = Vec::new();
        let ending = self.exchange(child, line, &mut output, replies).await;
        drop(group);
        match ending {
            Ending::Exited(Ok(status)) => {
                replies.read(Some(&output), || by_status(status, replies))
            }
            Ending::Exited(Err(error)) => Err(replies.failed(&error.to_string())),
            Ending::TimedOut => {
                Err(replies.down("it did not end within its `timeout`, and was killed"))
            }
            Ending::PrintedTooMuch => Err(replies.too_large()),
        }
    }

    /// Writes, reads and waits all at once, since a program may do these in any order or not at all.
    async fn exchange(
        &self,
        mut child: Child,
        line: String,
        output: &mut Vec<u8>,
        replies: &Replies,
    ) -> Ending {
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else {
            return Ending::Exited(Err(io::Error::other("it has no pipes")));
        };
        // With room for a line end after the largest answer.
        let most = replies.most_bytes().saturating_add(2);
        let mut errors = ErrorOutput::new(&replies.service);
        let writing = async move {
            _ = stdin.write_all(line.as_bytes()).await;
            drop(stdin);
            pending().await
        };
        let read_output = async {
            let mut stdout = stdout.take((most as u64).saturating_add(1));
            while let Ok(1..) = stdout.read_buf(output).await {}
            match output.len() > most {
                true => Err(Ending::PrintedTooMuch),
                false => Ok(()),
            }
        };
        let read_errors = async {
            errors.read(stderr).await;
            Ok(())
        };
        let mut reading = pin!(async { tokio::try_join!(read_output, read_errors) });
        let (mut writing, mut deadline) = (pin!(writing), pin!(sleep(self.timeout)));
        let mut is_read = false;
        let status = loop {
            tokio::select! {
                biased;
                status = child.wait() => break status,
                () = &mut deadline => return Ending::TimedOut,
                () = &mut writing => {}
                read = &mut reading, if !is_read => match read {
                    Ok(_) => is_read = true,
                    Err(ending) => return ending,
                },
            }
        };
        if !is_read && let Ok(Err(ending)) = timeout(AFTER_EXIT, reading).await {
            return ending;
        }
        Ending::Exited(status)
    }
}

/// The codes are those of `sysexits.h`.
fn by_status(status: ExitStatus, replies: &Replies) -> Result<(), Failure> {
    let said = format!("the service ended with {status}");
    match status.code() {
        Some(0) => Ok(()),
        Some(64 | 65) => Err(Failure::invalid_payload(said)),
        Some(69) => Err(replies.down(&said)),
        Some(75) => Err(Failure::overloaded(said)),
        Some(77) => Err(Failure::forbidden(said)),
        _ => Err(replies.failed(&said)),
    }
}

#[cfg(unix)]
fn is_executable(file: &std::path::Path) -> bool {
    use std::os::unix::fs::PermissionsExt;
    file.metadata()
        .is_ok_and(|it| it.permissions().mode() & 0o111 != 0)
}

#[cfg(not(unix))]
fn is_executable(_: &std::path::Path) -> bool {
    true
}
