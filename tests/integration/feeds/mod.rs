//! Feeds.

mod blog;
mod both;
mod cluster;
pub(crate) mod daemon;
mod edges;
mod erasing;
mod gaps;
mod killed;
mod memory;
mod pace;
mod sizes;
mod wire;

#[path = "../../../amorphos/examples/microblog.rs"]
mod microblog;

#[test]
fn the_microblog_runs_and_has_under_300_lines() {
    microblog::main().unwrap();
    assert!(
        include_str!("../../../amorphos/examples/microblog.rs")
            .lines()
            .count()
            < 300
    );
}
