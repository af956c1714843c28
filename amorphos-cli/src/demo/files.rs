//! A file that is too large for any message reaches the one host that may read it.

use tokio::io::AsyncReadExt;

use super::hosts::{A, B, C, Hosts};
use crate::outcome::Outcome;

pub(super) async fn show(hosts: &mut Hosts) -> Outcome {
    hosts.step("A file stays with its owner, and only its reference travels")?;
    let photo = Vec::from_iter((0..=250).cycle().take(4 << 20));
    let put = hosts.host(B).files().put(&photo[..]);
    let reference = put.name("cat.png").allow([A]).await?;
    hosts.tell(format!("{B} puts cat.png, of 4 MiB, for {A} alone"))?;

    let mut copy = Vec::new();
    let mut reader = hosts.host(A).files().get(&reference).await?;
    reader.read_to_end(&mut copy).await?;
    hosts.check(
        copy == photo,
        format!("{A} fetches {} bytes that fit the hash", copy.len()),
    )?;
    let refusal = hosts.host(C).files().get(&reference).await.err();
    hosts.check(
        refusal.is_some_and(|error| error.code() == Some("unknown-file")),
        format!("{C} has the reference too, and is told that there is no such file"),
    )
}
