//! What the bridges share. Exon, being the simplest, stands for all of them where one is needed.

mod accounts;
mod listeners;
mod names;
mod passwords;
mod replicas;
mod sessions;
mod settings;

use amorphos_bridge::Limits;

fn limits(change: impl FnOnce(&mut Limits)) -> Limits {
    let mut limits = Limits::default();
    change(&mut limits);
    limits
}
