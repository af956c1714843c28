//! Other processes, and what Linux knows of one.

use std::process::{Child, Command, Stdio};

pub(crate) struct Killed(pub(crate) Child);

impl Drop for Killed {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

/// This program again, for a part whose memory must be its own.
pub(crate) fn again(part: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.arg(part).stderr(Stdio::inherit());
    command
}

/// The numbers that a part prints.
pub(crate) fn figures<const N: usize>(part: &str) -> [f64; N] {
    let output = String::from_utf8(again(part).output().unwrap().stdout).unwrap();
    output
        .split_whitespace()
        .map(|word| word.parse().unwrap())
        .collect::<Vec<_>>()
        .try_into()
        .unwrap()
}

/// A size from `/proc/PID/status`, such as `VmRSS`, in KiB.
pub(crate) fn kib(process: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// The processor time of this process's threads, in microseconds.
pub(crate) fn busy_micros() -> f64 {
    let threads = std::fs::read_dir("/proc/self/task").unwrap();
    let each = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    each.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1000.0)
        .sum()
}

/// The whole machine's processor time since it started.
pub(crate) struct Ticks {
    pub(crate) all: f64,
    /// What a virtual machine wanted and did not get. Figures taken meanwhile are unsteady.
    pub(crate) stolen: f64,
}

pub(crate) fn ticks() -> Ticks {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let columns = stat.split_whitespace().skip(1).take(8);
    let columns: Vec<f64> = columns.map(|ticks| ticks.parse().unwrap()).collect();
    Ticks {
        all: columns.iter().sum(),
        stolen: columns[7],
    }
}
