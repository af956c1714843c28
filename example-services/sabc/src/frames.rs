//! Reads frames from a connection, giving the codec its bytes and its clock. Bytes that are waiting
//! never count as silence.

use amorphos_bridge::Reader;
use tokio::time::{Instant, timeout_at};

use crate::codec::{Decoder, Fault, Frame};

/// Where bytes come from.
pub(crate) trait Source {
    /// Feeds `decoder` once. An error ends the connection, and may say why. Cancelling this must
    /// lose nothing.
    async fn fill(&mut self, decoder: &mut Decoder) -> Result<(), Option<Fault>>;
}

impl Source for Reader {
    async fn fill(&mut self, decoder: &mut Decoder) -> Result<(), Option<Fault>> {
        decoder.feed(self.chunk().await.ok_or(None)?);
        Ok(())
    }
}

pub(crate) struct Frames<S> {
    pub(crate) source: S,
    pub(crate) decoder: Decoder,
    ended: bool,
}

impl<S: Source> Frames<S> {
    pub(crate) fn new(source: S, decoder: Decoder) -> Self {
        Self {
            source,
            decoder,
            ended: false,
        }
    }

    /// The next frame or refusal, or `None` at the end. Cancelling this loses nothing.
    pub(crate) async fn next(&mut self) -> Option<Result<Frame, Fault>> {
        loop {
            let read = self.decoder.next(Instant::now().into_std());
            if read.is_some() || self.ended {
                return read;
            }
            let deadline = self.decoder.deadline();
            let fill = self.source.fill(&mut self.decoder);
            // A timeout tries its future first, so bytes that are waiting never count as silence.
            let filled = match deadline {
                Some(deadline) => timeout_at(deadline.into(), fill).await,
                None => Ok(fill.await),
            };
            match filled {
                Ok(Ok(())) => {}
                Ok(Err(fault)) => {
                    self.ended = true;
                    self.decoder.feed_end();
                    if let Some(fault) = fault {
                        return Some(Err(fault));
                    }
                }
                Err(_) => self.decoder.feed_silence(Instant::now().into_std()),
            }
        }
    }
}
