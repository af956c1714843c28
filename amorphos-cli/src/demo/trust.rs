//! A host cannot speak for another.

use amorphos::wire::{DropReason, Packet};
use amorphos::{Address, Host, Payload, Request, Sender};
use amorphos_example::Post;

use super::hosts::{A, B, C, Hosts, copies, eventually};
use crate::outcome::Outcome;

pub(super) async fn show(hosts: &mut Hosts) -> Outcome {
    let a = hosts.host(A);
    hosts.step("A forged sender is dropped")?;
    hosts.tell(format!(
        "{C} logs in to {A} as itself, and posts two texts: one claims to be from {B}"
    ))?;
    let before = forgeries(&a);
    let messages = [post(&a, B, "forged")?, post(&a, C, "honest")?];
    let packet = Packet::from_messages(messages.iter().map(String::as_str));
    hosts.raw_links.link(a.name()).await?.send(packet).await?;

    let arrived = async || copies(&a, "honest").await.ok().filter(|copies| *copies > 0);
    let honest = eventually("the honest text is stored", arrived).await?;
    let after = forgeries(&a);
    hosts.check(
        after == before + 1,
        format!("{A}'s count of forged senders goes from {before} to {after}"),
    )?;
    let forged = copies(&a, "forged").await?;
    hosts.check((honest, forged) == (1, 0), "only the honest text is stored")
}

fn forgeries(host: &Host) -> u64 {
    host.stats()
        .dropped
        .remove(&DropReason::ForgedSender)
        .unwrap_or(0)
}

fn post(to: &Host, sender: &str, text: &str) -> Outcome<String> {
    let sender = Sender::new(sender.parse()?, "example", "form");
    let to = Address::new(to.name().clone(), "example", "repository", "post-example");
    Ok(Request::new(sender, text, to, Payload::new(&Post::new(text))?).to_json())
}
