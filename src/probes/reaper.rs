//! Leaves no process behind.
//!
//! Killing a probe's process group misses a child that has made a group of its own, as daemons do.
//! So the agent has orphans handed to it rather than to init, and kills and reaps those that belong
//! to no running probe. It never waits for one: a process stuck in the kernel is reaped later.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, io};

use parking_lot::Mutex;
use rustix::process::{self, Pid, Signal, WaitId, WaitIdOptions, WaitOptions};
use tokio::process::{Child, Command};
use tokio::sync::Notify;

/// The process groups of the probes that are running.
static RUNNING: Mutex<BTreeSet<i32>> = Mutex::new(BTreeSet::new());
static ENDED: Notify = Notify::const_new();
static ADOPTING: AtomicBool = AtomicBool::new(false);

/// Kills a probe's process group when dropped.
pub struct Group(Pid);

pub fn spawn(command: &mut Command) -> io::Result<(Child, Group)> {
    let mut running = RUNNING.lock();
    let child = command.process_group(0).spawn()?;
    let pid =
        child.id().and_then(|id| Pid::from_raw(id as i32)).ok_or_else(|| io::Error::other("it has no process id"))?;
    running.insert(pid.as_raw_pid());
    Ok((child, Group(pid)))
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = process::kill_process_group(self.0, Signal::KILL);
        RUNNING.lock().remove(&self.0.as_raw_pid());
        ENDED.notify_one();
    }
}

/// Starts the sweeping. From now on, every child of this process must come from [`spawn`].
pub fn adopt_orphans() {
    if let Err(error) = process::set_child_subreaper(Some(process::getpid())) {
        tracing::warn!(%error, "processes that leave a probe's group will not be cleaned up");
    }
    ADOPTING.store(true, Relaxed);
    tokio::spawn(async {
        loop {
            ENDED.notified().await;
            end_orphans().await;
        }
    });
}

/// Waits up to a second for cancelled probes to have killed their groups.
pub async fn probes_stopped() {
    for _ in 0..100 {
        if RUNNING.lock().is_empty() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Tries for up to a second. Each death can orphan more processes, so once is not enough.
pub async fn end_orphans() {
    for _ in 0..50 {
        if !ADOPTING.load(Relaxed) || tokio::task::spawn_blocking(kill_orphans).await.unwrap_or(0) == 0 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Returns how many strays there were.
fn kill_orphans() -> usize {
    if process::waitid(WaitId::All, WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT).is_err() {
        return 0;
    }
    let pids = || {
        fs::read_dir("/proc").into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
    };
    let children: Vec<i32> = pids().filter(|&pid| group_of_child(pid).is_some()).collect();
    // Under the lock, no child is between being started and being listed as running.
    let running = RUNNING.lock();
    let is_stray =
        |pid: &i32| !running.contains(pid) && group_of_child(*pid).is_some_and(|group| !running.contains(&group));
    let strays: Vec<Pid> = children.into_iter().filter(is_stray).filter_map(Pid::from_raw).collect();
    for &pid in &strays {
        let _ = process::kill_process(pid, Signal::KILL);
        let _ = process::waitpid(Some(pid), WaitOptions::NOHANG);
    }
    strays.len()
}

/// A process's group, if it is our child.
fn group_of_child(pid: i32) -> Option<i32> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    // The state, parent and group follow the name, which may hold anything.
    let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut numbers = after_name.split_whitespace().skip(1).map(|field| field.parse().ok());
    (numbers.next()?? == process::getpid().as_raw_pid()).then_some(numbers.next()??)
}
