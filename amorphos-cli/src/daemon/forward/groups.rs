//! The process groups of running commands. None outlives its request, or a daemon that stops.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::process::{Child, Command};

#[derive(Clone, Default)]
pub(super) struct Groups(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    leaders: HashSet<u32>,
    is_closed: bool,
}

/// A program and all that it has started. Dropping this kills them.
pub(super) struct Group {
    groups: Groups,
    leader: Option<u32>,
}

impl Groups {
    /// Starts `command` as the leader of a new group.
    pub(super) fn spawn(&self, command: &mut Command) -> io::Result<(Child, Group)> {
        #[cfg(unix)]
        command.process_group(0);
        // Held throughout, so that no process starts unseen by `close`.
        let mut state = self.0.lock();
        if state.is_closed {
            return Err(io::Error::other("the host has stopped"));
        }
        let child = command.kill_on_drop(true).spawn()?;
        let (groups, leader) = (self.clone(), child.id());
        state.leaders.extend(leader);
        Ok((child, Group { groups, leader }))
    }

    /// Kills every group, and starts no more.
    pub(super) fn close(&self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        state.leaders.drain().for_each(kill);
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let mut state = self.groups.0.lock();
        if let Some(leader) = self.leader.filter(|leader| state.leaders.remove(leader)) {
            kill(leader);
        }
    }
}

#[cfg(unix)]
fn kill(leader: u32) {
    use rustix::process::{Pid, Signal, kill_process_group};
    if let Some(group) = leader.try_into().ok().and_then(Pid::from_raw) {
        // It fails for a group that has ended by itself, as most have.
        _ = kill_process_group(group, Signal::KILL);
    }
}

/// Without groups, only `kill_on_drop` ends the program itself.
#[cfg(not(unix))]
fn kill(_: u32) {}
