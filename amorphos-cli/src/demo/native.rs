//! A bridge's native client, which knows nothing of Amorphos.

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::hosts::{Hosts, PATIENCE};
use crate::outcome::Outcome;

pub(super) struct Native<S>(BufReader<S>);

impl Native<TcpStream> {
    pub(super) async fn connect(hosts: &Hosts, host: &str, bridge: &str) -> Outcome<Self> {
        Ok(Self::over(
            TcpStream::connect(hosts.listener(host, bridge)?).await?,
        ))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Native<S> {
    pub(super) fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub(super) async fn write(&mut self, text: &str) -> Outcome {
        self.0.write_all(text.as_bytes()).await?;
        Ok(self.0.flush().await?)
    }

    /// What comes before `end`, or before the connection closes.
    pub(super) async fn until(&mut self, end: u8) -> Outcome<String> {
        let mut bytes = Vec::new();
        tokio::time::timeout(PATIENCE, self.0.read_until(end, &mut bytes)).await??;
        bytes.pop_if(|last| *last == end);
        Ok(String::from_utf8(bytes)?.trim_end().to_owned())
    }

    /// Writes a line, and reads one.
    pub(super) async fn ask(&mut self, line: &str) -> Outcome<String> {
        self.write(&format!("{line}\n")).await?;
        self.until(b'\n').await
    }
}
