//! For at least how long ingest has been behind the primary, or refused by it. Nodes take it as a floor on their lag.
//!
//! Why it is never too high. Time counts from when a position is found to be lacking, and never from a commit, so an
//! idle primary makes no lag. Nor does one that is down, since nobody can get what it took with it.

use std::time::{Duration, Instant};

use tailrace_model::Lsn;

use crate::faults::{Fault, Faults};

/// Longer than the pause between two epochs, in which nobody polls.
const ANSWER_LASTS: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(crate) struct Lag {
    /// A position of the primary that has not been applied, and since when it is known.
    lacked: Option<(Lsn, Instant)>,
    /// The primary's position as this epoch or an earlier one last heard it.
    pub(crate) last_primary: Lsn,
    /// When the primary last answered a poll, unless the connection has failed since.
    pub(crate) answered_at: Option<Instant>,
}

impl Lag {
    /// `primary` is zero until this epoch has heard from it.
    pub(crate) fn measure(&mut self, primary: Lsn, applied: Lsn, faults: &Faults) -> Duration {
        if primary > Lsn(0) {
            self.last_primary = primary;
        }
        // A stream that hangs, or whose slot is taken, has these faults too, while the primary goes on.
        let is_away = faults.is_active(Fault::PrimaryUnreachable) || faults.is_active(Fault::PrimarySilent);
        if is_away && self.answered_at.is_none_or(|at| at.elapsed() > ANSWER_LASTS) {
            self.lacked = None;
            return Duration::ZERO;
        }
        // A primary that crashed has lost the WAL that it had not flushed.
        self.lacked.take_if(|(lsn, _)| *lsn <= applied || (Lsn(0) < primary && primary < *lsn));
        if primary > applied {
            self.lacked.get_or_insert((primary, Instant::now()));
        }
        let beginnings = [self.lacked.map(|(_, since)| since), faults.active_since(Fault::PrimaryRefused)];
        beginnings.into_iter().flatten().min().map(|since| since.elapsed()).unwrap_or_default()
    }
}
