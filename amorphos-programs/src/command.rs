//! One run of a `command`, and what its exit code means. A message reaches the program only on its
//! standard input, and the daemon's environment only as far as it is listed here.

use std::future::pending;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use amorphos::Failure;
use futures_util::future::{join, maybe_done};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::error_output::ErrorOutput;
use crate::groups::{Group, Groups};
use crate::reply::{Reply, too_large};

/// For each `[[service]]`.
pub(crate) const MOST_AT_ONCE: usize = 16;
pub(crate) const MOST_STREAMING: usize = 512;
const PASSED_ON: [&str; 9] = [
    "HOME", "LANG", "LC_ALL", "LC_CTYPE", "LOGNAME", "PATH", "TMPDIR", "TZ", "USER",
];
/// Where a bare name is looked for if the daemon has no `PATH`.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// How long the program's children have to finish writing, or to leave its group, once it has exited.
const AFTER_EXIT: Duration = Duration::from_secs(1);
const TIMED_OUT: &str = "it did not end within its `timeout`, and was killed";

type Pipes = (ChildStdin, ChildStdout, ChildStderr);

/// A program that is run for each request.
#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    /// A path from `folder`, or a bare name to look for in `PATH`.
    pub program: PathBuf,
    /// Given exactly as they are, with no shell.
    pub arguments: Vec<String>,
    /// Where it runs. This must be absolute.
    pub folder: PathBuf,
}

impl Command {
    /// The file to run, or why there is none.
    pub(crate) fn find(&self) -> Result<PathBuf, String> {
        let (program, folder) = (&self.program, &self.folder);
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

    fn start(&self, groups: &Groups) -> Result<(Child, Group, Pipes), Failure> {
        let file = self.find().map_err(Failure::unavailable)?;
        let passed_on = PASSED_ON.map(|name| Some((name, std::env::var_os(name)?)));
        let mut command = tokio::process::Command::new(&file);
        command
            .args(&self.arguments)
            .current_dir(&self.folder)
            .env_clear()
            .envs(passed_on.into_iter().flatten())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let (mut child, group) = groups.spawn(&mut command).map_err(|error| {
            let cure = "a script starts with a line like #!/bin/sh, and has Unix line ends";
            Failure::unavailable(format!("cannot run {}: {error}; {cure}", file.display()))
        })?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(stdin), Some(stdout), Some(stderr)) = pipes else {
            return Err(Failure::new("internal", "it has no pipes"));
        };
        Ok((child, group, (stdin, stdout, stderr)))
    }

    /// Writes, reads and waits all at once, since a program may do these in any order or not at all.
    pub(crate) async fn run(
        &self,
        groups: &Groups,
        service: &str,
        message: String,
        most_bytes: usize,
        timeout: Duration,
    ) -> Result<Reply, Failure> {
        let (mut child, group, (stdin, stdout, stderr)) = self.start(groups)?;
        // With room for a line end after the largest answer.
        let most = most_bytes.saturating_add(2);
        let (mut output, mut errors) = (Vec::new(), ErrorOutput::new(service));
        let writing = async move {
            write_message(stdin, message).await;
            pending().await
        };
        let read_output = async {
            let mut stdout = stdout.take((most as u64).saturating_add(1));
            while let Ok(1..) = stdout.read_buf(&mut output).await {}
            match output.len() > most {
                true => Err(too_large(most_bytes)),
                false => Ok(()),
            }
        };
        let read_errors = async {
            errors.read(stderr).await;
            Ok(())
        };
        let mut reading = Box::pin(async { tokio::try_join!(read_output, read_errors) });
        let (mut writing, mut deadline) = (pin!(writing), pin!(sleep(timeout)));
        let mut is_read = false;
        let status = loop {
            tokio::select! {
                biased;
                status = child.wait() => break status,
                () = &mut deadline => return Err(Failure::unavailable(TIMED_OUT)),
                () = &mut writing => {}
                read = &mut reading, if !is_read => is_read = read.map(|_| true)?,
            }
        };
        let end = Instant::now() + AFTER_EXIT;
        group.kill_at(end);
        if !is_read && let Ok(read) = timeout_at(end, &mut reading).await {
            read?;
        }
        drop(reading);
        let status = status.map_err(|error| Failure::new("internal", error.to_string()))?;
        Ok(Reply {
            verdict: verdict(status),
            output: Some(output),
            retry_after: None,
        })
    }

    /// Starts a run that has no time limit. Gives its output, and a future for what its exit code
    /// means. Dropping that future kills it.
    pub(crate) fn stream(
        &self,
        groups: &Groups,
        service: String,
        message: String,
    ) -> Result<
        (
            ChildStdout,
            impl Future<Output = Result<(), Failure>> + use<>,
        ),
        Failure,
    > {
        let (mut child, group, (stdin, stdout, stderr)) = self.start(groups)?;
        // A task of its own, since nobody polls a stream whose reader is slow.
        let run = AbortOnDropHandle::new(tokio::spawn(async move {
            let mut errors = ErrorOutput::new(&service);
            let talking = join(write_message(stdin, message), errors.read(stderr));
            let mut talking = pin!(maybe_done(talking));
            let status = tokio::select! {
                status = child.wait() => status,
                () = &mut talking => child.wait().await,
            };
            let end = Instant::now() + AFTER_EXIT;
            group.kill_at(end);
            _ = timeout_at(end, talking).await;
            status
        }));
        Ok((stdout, async {
            let status = run.await.unwrap_or_else(|error| Err(error.into()));
            verdict(status.map_err(|error| Failure::new("internal", error.to_string()))?)
        }))
    }
}

/// Writes `message` as one line, and closes the pipe. A program need not read it.
async fn write_message(mut stdin: ChildStdin, message: String) {
    // Only a payload can hold a line break, and there it is white space.
    let line = message.replace(['\r', '\n'], " ") + "\n";
    _ = stdin.write_all(line.as_bytes()).await;
}

/// The codes are those of `sysexits.h`.
fn verdict(status: ExitStatus) -> Result<(), Failure> {
    let said = format!("the service ended with {status}");
    match status.code() {
        Some(0) => Ok(()),
        Some(64 | 65) => Err(Failure::invalid_payload(said)),
        Some(69) => Err(Failure::unavailable(said)),
        Some(75) => Err(Failure::overloaded(said)),
        Some(77) => Err(Failure::forbidden(said)),
        _ => Err(Failure::new("internal", said)),
    }
}

fn is_executable(file: &Path) -> bool {
    #[cfg(unix)]
    if let Ok(about) = file.metadata() {
        return std::os::unix::fs::MetadataExt::mode(&about) & 0o111 != 0;
    }
    file.exists()
}
