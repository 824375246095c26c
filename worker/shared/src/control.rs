//! The control block: atomics for the head, the backends' pins, the heartbeat and the positions reached.

use std::{
    fs::{self, File},
    io,
    ops::RangeInclusive,
    ptr,
    sync::atomic::{
        AtomicBool, AtomicI32, AtomicU32, AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
    thread,
    time::Duration,
};

use memmap2::MmapRaw;
use tailrace_model::{Lsn, MAX_BACKENDS};

use crate::{Paths, Refusal, SharedError, Usage, usage::PerCache};

pub const HEARTBEAT: Duration = Duration::from_millis(60);
/// Many heartbeats, since a busy machine can keep the agent waiting for a while.
const SILENCE_LIMIT_MILLIS: u64 = 5000;

/// All zeros is the starting state.
#[repr(C)]
struct ControlBlock {
    head: AtomicU64,
    /// In the order of [`Reached`].
    reached: [AtomicU64; 2],
    /// These three are milliseconds on the monotonic clock. The first two are zero until the node is first ready.
    ready_since: AtomicU64,
    serve_until: AtomicU64,
    heartbeat: AtomicU64,
    /// Pinned snapshots before this number were dropped for their age.
    expired_before: AtomicU64,
    lag_bytes: AtomicU64,
    /// A futex that counts changes of `reached`.
    advances: AtomicU32,
    beats: AtomicU32,
    changing_catalog: AtomicBool,
    copying: AtomicBool,
    usage: Usage,
    pins: [Pin; MAX_BACKENDS],
}

/// The range of snapshot numbers that one backend holds. It has a cache line of its own, since the backend writes it
/// for each statement.
#[repr(C, align(64))]
struct Pin {
    process: AtomicI32,
    /// Zero if nothing is pinned.
    oldest: AtomicU64,
    newest: AtomicU64,
    hits: PerCache<AtomicU64>,
}

/// In which sense the head has everything up to a position.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reached {
    /// Every commit, in the tables that can be read.
    Visible,
    /// Also what has to be polled for, and no table is waiting for its copy.
    Settled,
}

pub struct Control(MmapRaw);

impl Control {
    pub(super) fn create(paths: &Paths) -> io::Result<Self> {
        // Not sparse: on a full disk, the first write to a hole in a map would kill the process.
        fs::write(paths.control(), vec![0; size_of::<ControlBlock>()])?;
        Self::open(paths)
    }

    pub fn open(paths: &Paths) -> io::Result<Self> {
        let map = MmapRaw::map_raw(&File::options().read(true).write(true).open(paths.control())?)?;
        if map.len() != size_of::<ControlBlock>() {
            return Err(io::Error::other("the agent and the extension are of different versions"));
        }
        Ok(Self(map))
    }

    fn block(&self) -> &ControlBlock {
        let block = self.0.as_ptr().cast::<ControlBlock>();
        // SAFETY: the map lives as long as `self`, is page-aligned, and `open` checked its size. Every field is an
        // atomic for which zero is valid, and all processes write through those atomics only.
        unsafe { &*block }
    }

    /// Returns the newest snapshot's number, or zero before the first.
    pub fn head(&self) -> u64 {
        self.block().head.load(SeqCst)
    }

    pub(super) fn set_head(&self, number: u64) {
        self.block().head.store(number, SeqCst);
    }

    pub fn reached(&self, kind: Reached) -> Lsn {
        Lsn(self.block().reached[kind as usize].load(SeqCst))
    }

    /// Raises the positions that the head has reached, and wakes the backends that wait for them.
    pub fn reach(&self, visible: Lsn, polled: Lsn, is_copying: bool) {
        let (block, settled) = (self.block(), if is_copying { Lsn::default() } else { polled });
        let pairs = block.reached.iter().zip([visible, settled]);
        if pairs.filter(|(word, lsn)| word.fetch_max(lsn.0, SeqCst) < lsn.0).count() > 0 {
            block.advances.fetch_add(1, SeqCst);
            let futex = block.advances.as_ptr();
            // SAFETY: `futex` points to an aligned 32-bit word in the map, which outlives the call.
            unsafe { libc::syscall(libc::SYS_futex, futex, libc::FUTEX_WAKE, i32::MAX) };
        }
    }

    /// Whether `lsn` is reached, after waiting at most `timeout`. It may give up early.
    pub fn wait_until(&self, kind: Reached, lsn: Lsn, timeout: Duration) -> bool {
        let futex = &self.block().advances;
        let seen = futex.load(SeqCst);
        if self.reached(kind) < lsn {
            let timeout =
                libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos().into() };
            let (futex, timeout) = (futex.as_ptr(), ptr::from_ref(&timeout));
            // SAFETY: `futex` points to an aligned 32-bit word in the map, and `timeout` to a local. Both outlive
            // the call.
            unsafe { libc::syscall(libc::SYS_futex, futex, libc::FUTEX_WAIT, seen, timeout) };
        }
        self.reached(kind) >= lsn
    }

    /// Lets backends answer for this long. The agent calls it whenever it hears from ingest.
    pub fn serve_for(&self, time: Duration) {
        let time = u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        let now = monotonic_millis();
        self.block().serve_until.store(now.saturating_add(time), SeqCst);
        let _ = self.block().ready_since.compare_exchange(0, now, SeqCst, SeqCst);
    }

    pub fn stop_serving(&self) {
        self.block().serve_until.store(0, SeqCst);
    }

    /// How long ago the node first became ready, if it has.
    pub fn ready_for(&self) -> Option<Duration> {
        let since = self.block().ready_since.load(SeqCst);
        (since != 0).then(|| Duration::from_millis(monotonic_millis() - since))
    }

    /// Tells whether the node has a snapshot, and has heard from ingest lately.
    pub fn is_fresh(&self) -> bool {
        monotonic_millis() < self.block().serve_until.load(SeqCst)
    }

    /// Shows backends that the agent is alive. It calls this every [`HEARTBEAT`].
    pub fn stamp_heartbeat(&self) {
        self.block().heartbeat.store(monotonic_millis(), SeqCst);
        self.block().beats.fetch_add(1, Relaxed);
    }

    /// Counts heartbeats. It is the clock by which the caches tell use from disuse.
    pub fn beat(&self) -> u32 {
        self.block().beats.load(Relaxed)
    }

    /// Fails if the agent has been silent for too long.
    pub fn check_heartbeat(&self) -> Result<(), Refusal> {
        // After a pause of the whole machine, the agent needs a moment to stamp it again.
        for _ in 0..4 {
            if monotonic_millis() < self.block().heartbeat.load(SeqCst) + SILENCE_LIMIT_MILLIS {
                return Ok(());
            }
            thread::sleep(HEARTBEAT);
        }
        Err(Refusal::AgentSilent)
    }

    /// Fails unless backends may read tables.
    pub fn check_serving(&self) -> Result<(), Refusal> {
        let (block, now) = (self.block(), monotonic_millis());
        if now >= block.heartbeat.load(SeqCst) + SILENCE_LIMIT_MILLIS {
            self.check_heartbeat()?;
        }
        if now < block.serve_until.load(SeqCst) { Ok(()) } else { Err(Refusal::Stale) }
    }

    /// How much more WAL the primary had written, when the node last heard, than its head shows.
    pub fn lag_bytes(&self) -> &AtomicU64 {
        &self.block().lag_bytes
    }

    /// True from just before a snapshot is published with a change of the catalog until that change commits.
    pub fn changing_catalog(&self) -> &AtomicBool {
        &self.block().changing_catalog
    }

    /// True while some table cannot be read until its copy is in.
    pub fn copying(&self) -> &AtomicBool {
        &self.block().copying
    }

    pub fn usage(&self) -> &Usage {
        &self.block().usage
    }

    /// Adds to a backend's counts of cache hits. Only that backend calls this, so it needs no locked instruction.
    pub(super) fn add_hits(&self, backend: usize, hits: PerCache<u64>) {
        for (total, more) in self.block().pins[backend].hits.iter().zip(hits) {
            total.store(total.load(Relaxed) + more, Relaxed);
        }
    }

    /// Sums the cache hits of the transactions that have ended, in the order of `CacheKind::ALL`.
    pub fn hits(&self) -> PerCache<u64> {
        std::array::from_fn(|at| self.block().pins.iter().map(|pin| pin.hits[at].load(Relaxed)).sum())
    }

    pub(super) fn expire_before(&self, number: u64) {
        self.block().expired_before.fetch_max(number, SeqCst);
    }

    /// Explains why a snapshot that was pinned is no longer kept.
    pub(super) fn why_gone(&self, number: u64) -> SharedError {
        if number < self.block().expired_before.load(SeqCst) {
            Refusal::TooOld.into()
        } else {
            SharedError::VersionGone
        }
    }

    /// Adds the head to the snapshots that this backend holds, and returns its number.
    pub fn pin_head(&self, backend: usize, process: i32) -> u64 {
        let pin = &self.block().pins[backend];
        pin.process.store(process, SeqCst);
        let first = pin.oldest.load(SeqCst) == 0;
        loop {
            let head = self.head();
            pin.newest.store(head, SeqCst);
            if first {
                pin.oldest.store(head, SeqCst);
            }
            // If it is still the head, no collection has passed it over.
            if self.head() == head {
                return head;
            }
        }
    }

    pub fn unpin(&self, backend: usize) {
        self.block().pins[backend].oldest.store(0, SeqCst);
    }

    /// Lists the snapshot numbers that living backends hold.
    pub(super) fn pins(&self) -> Vec<RangeInclusive<u64>> {
        let held = self.block().pins.iter().filter_map(|pin| {
            let oldest = pin.oldest.load(SeqCst);
            (oldest != 0 && is_alive(pin.process.load(SeqCst)))
                .then(|| oldest..=pin.newest.load(SeqCst).max(oldest))
        });
        held.collect()
    }
}

fn is_alive(process: i32) -> bool {
    // SAFETY: it takes no pointer, and signal 0 only tests that the process exists.
    unsafe { libc::kill(process, 0) == 0 }
}

/// Reads the monotonic clock. `Instant` would do, but processes cannot share one.
fn monotonic_millis() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is valid for writing.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut now) };
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}
