//! The process groups of running commands. None outlives its request by more than a moment, or
//! a daemon that stops.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
#[cfg(unix)]
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep_until};

#[derive(Clone, Debug, Default)]
pub(crate) struct Groups(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    leaders: HashSet<u32>,
    is_closed: bool,
}

/// A program and all that it has started. Dropping this kills them.
pub(crate) struct Group {
    groups: Groups,
    leader: Option<u32>,
}

impl Groups {
    /// Starts `command` as the leader of a new group.
    pub(crate) fn spawn(&self, command: &mut Command) -> io::Result<(Child, Group)> {
        #[cfg(unix)]
        command.process_group(0);
        #[cfg(target_os = "linux")]
        pass_on_no_capability();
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
    pub(crate) fn close(&self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        state.leaders.drain().for_each(kill);
    }
}

impl Group {
    /// Leaves any children of the program alone until `end`.
    pub(crate) fn kill_at(self, end: Instant) {
        // The number of an empty group may be given to another, so it is not held on to.
        if self.leader.is_some_and(has_members) {
            tokio::spawn(async move {
                sleep_until(end).await;
                drop(self);
            });
        }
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

/// A service manager gives the daemon its capabilities in a way that children inherit. Each thread
/// has its own sets, and emptying this one takes nothing that the thread itself uses.
#[cfg(target_os = "linux")]
fn pass_on_no_capability() {
    if let Ok(mut sets) = rustix::thread::capabilities(None)
        && !sets.inheritable.is_empty()
    {
        sets.inheritable = rustix::thread::CapabilitySet::empty();
        if let Err(error) = rustix::thread::set_capabilities(None, sets) {
            tracing::warn!(%error, "cannot keep the daemon's capabilities from a [[service]]");
        }
    }
}

#[cfg(unix)]
fn has_members(leader: u32) -> bool {
    Pid::from_raw(leader.cast_signed()).is_some_and(|group| test_kill_process_group(group).is_ok())
}

#[cfg(unix)]
fn kill(leader: u32) {
    if let Some(group) = Pid::from_raw(leader.cast_signed()) {
        // It fails for a group that has ended by itself, as most have.
        _ = kill_process_group(group, Signal::KILL);
    }
}

#[cfg(not(unix))]
fn has_members(_: u32) -> bool {
    false
}

/// Without groups, only `kill_on_drop` ends the program itself.
#[cfg(not(unix))]
fn kill(_: u32) {}
