//! Samples the memory of process trees that the kernel cannot take back: anonymous plus shared.
//!
//! It errs upwards. A page that a fork left in two processes counts twice, and a segment of shared memory counts
//! once but whole, since its pages stay whether or not a process has them mapped.

use std::{
    collections::HashMap,
    fs,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use tailrace_e2e::family_of;

const INTERVAL: Duration = Duration::from_millis(50);
/// How the kinds of shared memory are named in /proc/PID/maps.
const SHARED: [&str; 5] = ["/dev/zero", "/SYSV", "/dev/shm/", "/memfd:", "[anon_shmem:"];

/// Runs the work, and returns its result and the highest sample in bytes.
pub fn peak_during<T>(roots: [i32; 2], work: impl FnOnce() -> Result<T>) -> Result<(T, u64)> {
    let (working, ended) = mpsc::channel::<()>();
    let sampler = thread::spawn(move || {
        let mut peak = 0;
        while ended.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(bytes(&roots));
        }
        peak
    });
    let outcome = work();
    drop(working);
    let (outcome, peak) = (outcome?, sampler.join().map_err(|_| anyhow!("the sampler panicked"))?);
    ensure!(peak > 0, "/proc shows no memory for the processes {roots:?}");
    Ok((outcome, peak))
}

/// Measures the processes and their descendants.
pub fn bytes(roots: &[i32]) -> u64 {
    let read = |pid: i32, file: &str| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
    let field = |status: &str, name: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(name))?;
        line.split_whitespace().next()?.parse::<u64>().ok()
    };
    let (mut anonymous, mut shared) = (0, HashMap::new());
    for pid in roots.iter().copied().flat_map(family_of) {
        anonymous += field(&read(pid, "status"), "RssAnon:").unwrap_or(0) * 1024;
        for (segment, end) in read(pid, "maps").lines().filter_map(shared_segment) {
            let size = shared.entry(segment).or_default();
            *size = end.max(*size);
        }
    }
    anonymous + shared.values().sum::<u64>()
}

/// Which segment a mapping is of, and where in the segment it ends.
fn shared_segment(mapping: &str) -> Option<(String, u64)> {
    let [range, access, offset, device, inode, name, ..] = Vec::from_iter(mapping.split_whitespace())[..]
    else {
        return None;
    };
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (start, end) = range.split_once('-')?;
    let is_shared = access.ends_with('s') && SHARED.iter().any(|kind| name.starts_with(kind));
    is_shared.then_some((format!("{device} {inode} {name}"), hex(offset)? + hex(end)? - hex(start)?))
}
