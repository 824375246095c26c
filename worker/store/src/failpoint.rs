//! Crashes and faults for tests. docs/development.md lists them.
//!
//! `TAILRACE_FAILPOINTS` holds entries between commas. `name` fires the first time that its point is reached,
//! and `name@N` the Nth time. Without the variable, a point costs one test of a pointer.

use std::{
    fmt,
    io::{self, Write},
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering},
    },
};

macro_rules! steps {
    ($($step:ident = $name:literal,)*) => {
        /// A step with a crash point on either side: `before-NAME` and `after-NAME`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Step {
            $($step,)*
        }

        impl Step {
            /// The kill test draws from these, and fails unless each can fire.
            pub const ALL: &[Self] = &[$(Self::$step,)*];

            fn name(self) -> &'static str {
                match self {
                    $(Self::$step => $name,)*
                }
            }
        }
    };
}

steps! {
    IdentityWrite = "identity-write",
    SlotCreation = "slot-creation",
    GenerationWrite = "generation-write",
    LogCut = "log-cut",
    LogRoll = "log-roll",
    LogAppend = "log-append",
    LogSync = "log-sync",
    SlotConfirmation = "slot-confirmation",
    LogRemoval = "log-retirement",
    TableCopy = "table-copy",
    CopySwap = "copy-swap",
    SegmentWrite = "segment-write",
    IndexFileWrite = "run-write",
    BitmapWrite = "bitmap-write",
    IndexBuild = "index-build",
    IndexMerge = "index-merge",
    Compaction = "compaction",
    FolderSync = "folder-sync",
    CheckpointWrite = "checkpoint-write",
    SwapCheckpointWrite = "swap-checkpoint-write",
    ResyncWrite = "resync-write",
    CatalogTrim = "catalog-trim",
    FileDeletion = "file-deletion",
    NodePublication = "node-publication",
    NodeCatalogCommit = "node-catalog-commit",
}

impl Step {
    pub fn points(self) -> [Point; 2] {
        ["before", "after"].map(|side| Point { side, step: self })
    }
}

/// Its `Display` is its name in `TAILRACE_FAILPOINTS`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Point {
    side: &'static str,
    pub step: Step,
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.side, self.step.name())
    }
}

impl fmt::Debug for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub fn before(step: Step) {
    reach(step.points()[0]);
}

pub fn after(step: Step) {
    reach(step.points()[1]);
}

pub fn around<T>(step: Step, work: impl FnOnce() -> T) -> T {
    before(step);
    let outcome = work();
    after(step);
    outcome
}

/// Tells whether the fault of this name is to be simulated now.
pub fn fires(name: &str) -> bool {
    ARMED.as_ref().is_some_and(|armed| armed.fires(name))
}

fn reach(point: Point) {
    if ARMED.as_ref().is_some_and(|armed| armed.fires(&point.to_string())) {
        // One write, so that no other thread's line cuts into it.
        let _ = io::stderr().write_all(format!("crashing at failpoint {point}\n").as_bytes());
        // SAFETY: `raise` takes no pointer, and SIGKILL runs no handler.
        unsafe { libc::raise(libc::SIGKILL) };
    }
}

static ARMED: LazyLock<Option<Armed>> =
    LazyLock::new(|| Some(Armed::parse(&std::env::var("TAILRACE_FAILPOINTS").ok()?)));

struct Armed(Vec<Entry>);

struct Entry {
    name: String,
    due: u64,
    reached: AtomicU64,
}

impl Armed {
    fn parse(entries: &str) -> Self {
        let entry = |text: &str| {
            let (name, due) = text.split_once('@').unwrap_or((text, "1"));
            Some(Entry { name: name.to_owned(), due: due.parse().ok()?, reached: AtomicU64::new(0) })
        };
        Self(entries.split(',').filter_map(entry).collect())
    }

    fn fires(&self, name: &str) -> bool {
        let named = self.0.iter().filter(|entry| entry.name == name);
        // Not `any`: every entry of the name has to count this time.
        named.filter(|entry| entry.reached.fetch_add(1, Ordering::Relaxed) + 1 == entry.due).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_entry_fires_once_at_its_turn() {
        let armed = Armed::parse("a,b@2,b@4,c@x,");
        let turns = |name| Vec::from_iter((1..=5).filter(|_| armed.fires(name)));
        assert_eq!([turns("a"), turns("b"), turns("c"), turns("d")], [vec![1], vec![2, 4], vec![], vec![]]);
    }
}
