//! Remembers the long stretches of dead entries that a backend has met in sorted runs, such as a queue's deleted head.
//!
//! Why a later scan may leap over one. A run never changes, and a row that is dead in one version is dead in all later
//! ones of the same subscription.

use std::{cell::RefCell, collections::BTreeMap};

use tailrace_model::{FileId, Version};
use tailrace_store::index::Position;

use crate::NodeSnapshot;

const MAX_STRETCHES: usize = 4096;

/// By run and first position.
#[derive(Default)]
pub(super) struct DeadEntries(RefCell<BTreeMap<(FileId, Position), Stretch>>);

struct Stretch {
    end: Position,
    subscription: u32,
    dead_since: Version,
}

impl DeadEntries {
    /// Returns the ends of a known stretch that has this position within it.
    pub(super) fn around(&self, run: FileId, at: Position, snapshot: &NodeSnapshot) -> Option<[Position; 2]> {
        let stretches = self.0.borrow();
        let (&(file, start), stretch) = stretches.range(..=(run, at)).next_back()?;
        let holds = stretch.subscription == snapshot.subscription && stretch.dead_since <= snapshot.version;
        (file == run && at <= stretch.end && holds).then_some([start, stretch.end])
    }

    /// Records that all entries from the least of these positions to the greatest are dead.
    pub(super) fn note(&self, run: FileId, positions: &[Position], snapshot: &NodeSnapshot) {
        let (Some(&start), Some(&end)) = (positions.iter().min(), positions.iter().max()) else { return };
        let mut stretches = self.0.borrow_mut();
        stretches.extract_if((run, start)..=(run, end), |_, _| true).for_each(drop);
        if stretches.len() >= MAX_STRETCHES {
            stretches.clear();
        }
        stretches.insert(
            (run, start),
            Stretch { end, subscription: snapshot.subscription, dead_since: snapshot.version },
        );
    }
}
