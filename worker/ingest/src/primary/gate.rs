//! Holds the stream's events back from the log until the [gate](tailrace_source::Gate) has checked them.
//!
//! Why all that is in the log may be published. A commit enters it only once a snapshot of the primary has seen it,
//! so none still waits for a synchronous standby. A position enters it only after a check that began later. What
//! that check found goes first, and the applier publishes nothing past a finding until it has read the catalog.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use tailrace_model::{Lsn, PgSnapshot};
use tailrace_source::{
    StreamEvent,
    pgoutput::{self, Message},
};
use tokio::time::Instant;

/// A commit becomes visible just after it is logged, or once a synchronous standby has it.
const RETRIES_AT_ONCE: u32 = 2;
const LONGEST_RETRY: Duration = Duration::from_millis(50);
/// Other databases' WAL moves the position too, and must not have the primary asked without a break.
const PAUSE_FOR_POSITIONS: Duration = Duration::from_millis(2);
/// In a burst of DDL nodes wait for the catalog anyway, and each check would take the primary as long as a command.
const PAUSE_IN_A_BURST: Duration = Duration::from_millis(50);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// A reload of the configuration writes no WAL.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

struct Commit {
    xid: u32,
    end: Lsn,
    /// The tables that it describes, until a check that sees it has looked at them.
    described: Vec<u32>,
}

pub(crate) struct Queue {
    events: VecDeque<(StreamEvent, Option<Commit>)>,
    bytes: usize,
    /// The transaction whose messages are arriving, and whether they are a block of a streamed one.
    current: (u32, bool),
    described: HashMap<u32, Vec<u32>>,
    /// Of the last check.
    snapshot: Option<PgSnapshot>,
    checked_at: Instant,
    /// When a check last vouched for a position that is no commit's.
    moved_at: Instant,
    /// How many checks in a row have not let the first commit pass.
    misses: u32,
    /// The last position that has arrived, that has left the queue, and that is vouched for.
    arrived: Lsn,
    passed: Lsn,
    vouched: Lsn,
}

impl Queue {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            events: VecDeque::new(),
            bytes: 0,
            current: (0, false),
            described: HashMap::new(),
            snapshot: None,
            checked_at: now,
            moved_at: now,
            misses: 0,
            arrived: Lsn(0),
            passed: Lsn(0),
            vouched: Lsn(0),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn push(&mut self, event: StreamEvent) {
        let commit = match &event {
            StreamEvent::Data { message, .. } => {
                self.bytes += message.len();
                self.observe(message)
            }
            StreamEvent::Keepalive { sent, .. } => {
                self.arrived = self.arrived.max(*sent);
                None
            }
        };
        self.events.push_back((event, commit));
    }

    /// A malformed message is the applier's to report.
    fn observe(&mut self, message: &[u8]) -> Option<Commit> {
        if !b"BCRSEcA".contains(message.first()?) {
            return None;
        }
        let (current, is_streaming) = self.current;
        let (xid, end) = match pgoutput::parse(message, is_streaming).ok()?.message {
            Message::Commit { end, .. } => (current, end),
            Message::StreamCommit { xid, end, .. } => (xid, end),
            other => {
                match other {
                    Message::Begin { xid } => self.current = (xid, false),
                    Message::StreamStart { xid, .. } => self.current = (xid, true),
                    Message::StreamStop => self.current = (0, false),
                    Message::StreamAbort { xid, subtransaction } if xid == subtransaction => {
                        self.described.remove(&xid);
                    }
                    Message::Relation { table, .. } => {
                        self.described.entry(current).or_default().push(table.0)
                    }
                    _ => {}
                }
                return None;
            }
        };
        Some(Commit { xid, end, described: self.described.remove(&xid).unwrap_or_default() })
    }

    /// The next event, unless it is a commit that must wait.
    pub(crate) fn pop(&mut self) -> Option<StreamEvent> {
        let may_pass = |commit: &Commit| {
            commit.described.is_empty() && self.snapshot.as_ref().is_some_and(|it| sees(it, commit))
        };
        let (event, commit) = self.events.pop_front_if(|(_, commit)| commit.as_ref().is_none_or(may_pass))?;
        match &event {
            StreamEvent::Data { message, .. } => self.bytes -= message.len(),
            StreamEvent::Keepalive { sent, .. } => self.passed = self.passed.max(*sent),
        }
        if let Some(commit) = commit {
            (self.vouched, self.misses) = (self.vouched.max(commit.end), 0);
        }
        Some(event)
    }

    /// Every commit up to here has left the queue, and every change has been looked for.
    pub(crate) fn progress(&self) -> Lsn {
        self.passed.min(self.vouched)
    }

    /// When to check next. Call it once nothing can be popped.
    pub(crate) fn due(&self, in_burst: bool) -> Instant {
        let pause = if self.snapshot.is_none() {
            Duration::ZERO
        } else if !self.is_empty() {
            LONGEST_RETRY.min(Duration::from_micros(250) * self.misses.saturating_sub(RETRIES_AT_ONCE))
        } else if self.passed > self.vouched {
            PAUSE_FOR_POSITIONS
        } else {
            // What moved the position may have been a commit that was not visible yet.
            (4 * (self.checked_at - self.moved_at)).clamp(FIRST_PAUSE, LONGEST_PAUSE)
        };
        self.checked_at + if in_burst { pause.max(PAUSE_IN_A_BURST) } else { pause }
    }

    /// The tables that the next check must look at.
    pub(crate) fn described(&self) -> Vec<u32> {
        let commits = self.events.iter().filter_map(|(_, commit)| commit.as_ref());
        commits.flat_map(|commit| &commit.described).copied().collect()
    }

    /// Takes the snapshot of a check that began after the last push.
    pub(crate) fn checked(&mut self, snapshot: PgSnapshot, now: Instant) {
        for commit in self.events.iter_mut().filter_map(|(_, commit)| commit.as_mut()) {
            if sees(&snapshot, commit) {
                commit.described.clear();
            }
        }
        if self.arrived > self.vouched {
            self.moved_at = now;
        }
        self.misses = self.misses.saturating_add((!self.is_empty()).into());
        (self.snapshot, self.checked_at, self.vouched) =
            (Some(snapshot), now, self.vouched.max(self.arrived));
    }
}

fn sees(snapshot: &PgSnapshot, commit: &Commit) -> bool {
    snapshot.sees(snapshot.xmax().widen(commit.xid))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data(parts: &[&[u8]]) -> StreamEvent {
        StreamEvent::Data { lsn: Lsn(0), message: parts.concat().into() }
    }

    fn push_transaction(queue: &mut Queue, xid: u32, end: u64, described: Option<u32>) {
        queue.push(data(&[b"B", &[0; 16], &xid.to_be_bytes()]));
        if let Some(table) = described {
            queue.push(data(&[b"R", &table.to_be_bytes(), b"public\0t\0d\0\0"]));
        }
        queue.push(data(&[b"C", &[0; 9], &end.to_be_bytes(), &[0; 8]]));
    }

    fn commits_that_pass(queue: &mut Queue) -> usize {
        let is_commit =
            |event: &StreamEvent| matches!(event, StreamEvent::Data { message, .. } if message[0] == b'C');
        std::iter::from_fn(|| queue.pop()).filter(is_commit).count()
    }

    fn check(queue: &mut Queue, snapshot: &str) {
        queue.checked(snapshot.parse().unwrap(), Instant::now());
    }

    #[test]
    fn commits_pass_in_order_once_a_snapshot_sees_them() {
        let mut queue = Queue::new(Instant::now());
        for (xid, end) in [(10, 100), (11, 200), (12, 300)] {
            push_transaction(&mut queue, xid, end, None);
        }
        queue.push(StreamEvent::Keepalive { sent: Lsn(400), reply: false });
        assert_eq!(commits_that_pass(&mut queue), 0);
        check(&mut queue, "11:13:11");
        assert_eq!((commits_that_pass(&mut queue), queue.progress()), (1, Lsn(0)));
        check(&mut queue, "20:20:");
        assert_eq!((commits_that_pass(&mut queue), queue.progress(), queue.bytes()), (2, Lsn(400), 0));

        // A backlog needs no further check, but a later position does.
        push_transaction(&mut queue, 13, 500, None);
        queue.push(StreamEvent::Keepalive { sent: Lsn(600), reply: false });
        assert_eq!((commits_that_pass(&mut queue), queue.progress()), (1, Lsn(500)));
        check(&mut queue, "20:20:");
        assert_eq!(queue.progress(), Lsn(600));
    }

    #[test]
    fn a_described_table_is_looked_at_by_a_check_that_sees_its_commit() {
        let mut queue = Queue::new(Instant::now());
        check(&mut queue, "20:20:");
        push_transaction(&mut queue, 10, 100, Some(7));
        push_transaction(&mut queue, 20, 200, Some(8));
        assert_eq!((commits_that_pass(&mut queue), queue.described()), (0, vec![7, 8]));
        check(&mut queue, "20:20:");
        assert_eq!((commits_that_pass(&mut queue), queue.described()), (1, vec![8]));
    }
}
