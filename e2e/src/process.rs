//! Child processes that outlive neither their handle nor the thread that started them.

use std::{
    fs,
    os::unix::process::CommandExt,
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::{
        prctl,
        signal::{Signal, kill},
    },
    unistd::Pid,
};

/// What `tailrace` promises after SIGTERM.
const STOP_LIMIT: Duration = Duration::from_secs(30);

pub struct Process {
    child: Child,
    identity: Identity,
}

impl Process {
    /// Starts a child in a process group of its own, so that Ctrl-C reaches only us.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        command.stdin(Stdio::null()).process_group(0);
        // SAFETY: the closure makes one system call, and does not allocate.
        unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let child = command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let identity = Stat::read(child.id().try_into()?).context("the child is not in /proc")?.identity;
        Ok(Self { child, identity })
    }

    pub fn pid(&self) -> i32 {
        self.identity.pid
    }

    pub fn is_running(&self) -> bool {
        self.identity.is_running()
    }

    /// After SIGSTOP it waits until every thread has stopped. On a busy machine, some work on for a while.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.identity.signal(signal)?;
        if signal == Signal::SIGSTOP {
            within(STOP_LIMIT, || {
                let threads =
                    fs::read_dir(format!("/proc/{}/task", self.pid())).into_iter().flatten().flatten();
                let mut stats =
                    threads.filter_map(|thread| Stat::read(thread.file_name().to_str()?.parse().ok()?));
                stats.all(|stat| stat.is_stopped || stat.ended)
            });
        }
        Ok(())
    }

    pub fn wait(&mut self, limit: Duration) -> Result<ExitStatus> {
        within(limit, || !matches!(self.child.try_wait(), Ok(None)));
        self.child.try_wait()?.with_context(|| format!("the process still runs after {limit:?}"))
    }

    /// Signals this process alone, and fails unless it and all its descendants end.
    pub fn end(mut self, signal: Signal) -> Result<ExitStatus> {
        let descendants = self.descendants();
        self.signal(signal)?;
        let status = self.wait(STOP_LIMIT).with_context(|| format!("after {signal}"))?;
        within(STOP_LIMIT, || !descendants.iter().any(Identity::is_running));
        let survivors: Vec<_> = descendants.iter().filter(|process| process.is_running()).collect();
        let titles: Vec<_> = survivors.iter().map(|process| process.title()).collect();
        for survivor in survivors {
            survivor.signal(Signal::SIGKILL)?;
        }
        ensure!(titles.is_empty(), "{signal} left processes behind: {titles:?}");
        Ok(status)
    }

    /// Sends SIGKILL to a descendant. Fails for any other process.
    pub fn kill_descendant(&self, pid: i32) -> Result<()> {
        let found = self.descendants().into_iter().find(|process| process.pid == pid);
        found.with_context(|| format!("{pid} is no descendant of {}", self.pid()))?.signal(Signal::SIGKILL)
    }

    fn descendants(&self) -> Vec<Identity> {
        if self.is_running() { descendants_of(self.pid()) } else { Vec::new() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let descendants = self.descendants();
        let _ = self.child.kill();
        let _ = self.child.wait();
        // A PostgreSQL that ends by itself frees its shared memory.
        within(Duration::from_secs(5), || !descendants.iter().any(Identity::is_running));
        for process in descendants {
            let _ = process.signal(Signal::SIGKILL);
        }
    }
}

pub fn parent_of(pid: i32) -> Result<i32> {
    Ok(Stat::read(pid).with_context(|| format!("{pid} is not in /proc"))?.parent)
}

/// The process and all its descendants.
pub fn family_of(pid: i32) -> impl Iterator<Item = i32> {
    descendants_of(pid).into_iter().map(|process| process.pid).chain([pid])
}

/// Finds descendants by parent id, since each of PostgreSQL's processes starts its own session.
fn descendants_of(pid: i32) -> Vec<Identity> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let all: Vec<_> =
        entries.filter_map(|entry| Stat::read(entry.file_name().to_str()?.parse().ok()?)).collect();
    let (mut parents, mut found) = (vec![pid], Vec::new());
    while let Some(parent) = parents.pop() {
        for child in all.iter().filter(|stat| stat.parent == parent) {
            parents.push(child.identity.pid);
            found.push(child.identity);
        }
    }
    found
}

fn within(limit: Duration, mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !done() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(10));
    }
}

/// The start time tells a process from a later one with the same id.
#[derive(Clone, Copy, PartialEq)]
struct Identity {
    pid: i32,
    started: u64,
}

impl Identity {
    fn is_running(&self) -> bool {
        Stat::read(self.pid).is_some_and(|stat| stat.identity == *self && !stat.ended)
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        if self.is_running() {
            kill(Pid::from_raw(self.pid), signal)?;
        }
        Ok(())
    }

    fn title(&self) -> String {
        let title = fs::read_to_string(format!("/proc/{}/cmdline", self.pid)).unwrap_or_default();
        title.replace('\0', " ").trim().to_owned()
    }
}

struct Stat {
    identity: Identity,
    parent: i32,
    is_stopped: bool,
    ended: bool,
}

impl Stat {
    fn read(pid: i32) -> Option<Self> {
        let line = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // The fields after the name, which may itself hold spaces and brackets: see proc_pid_stat(5).
        let fields: Vec<_> = line.rsplit_once(')')?.1.split_whitespace().collect();
        Some(Self {
            identity: Identity { pid, started: fields.get(19)?.parse().ok()? },
            parent: fields.get(1)?.parse().ok()?,
            is_stopped: *fields.first()? == "T",
            ended: matches!(*fields.first()?, "Z" | "X"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eventually;

    #[test]
    fn dropping_ends_the_descendants_too() -> Result<()> {
        let shell = Process::spawn(Command::new("sh").args(["-c", "setsid sleep 200 & wait"]))?;
        eventually("the shell has a child", || Ok(shell.descendants().len() == 1))?;
        let child = shell.descendants()[0];
        assert!(child.is_running());
        drop(shell);
        eventually("the child is gone", || Ok(!child.is_running()))
    }
}
