//! Starts copies of tables and swaps them in, without ever holding up the stream.
//!
//! Why copy and stream together have each change once. The table is published before its copy, and a DDL message tells
//! when that begins or ends. From a copy's start, every commit's changes to the
//! table are kept. Each earlier commit is in the copy, because it was visible before the gate let it into the
//! log. Once the reader has passed the copy's marker, it has passed all that
//! the snapshot sees, so the copy plus the kept changes that the snapshot does not see is the table at that
//! position. A rewrite, or a change of columns or identity, in between discards the copy. After a crash it starts again.

use std::{mem, sync::Arc, time::Duration};

use anyhow::Result;
use tailrace_client::PgError;
use tailrace_model::{PgXid, Problem, StorageId, TableId};
use tailrace_source::CopyProgress;
use tailrace_store::{Contents, FileName};
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, info, warn};

use super::{
    Reader, apply,
    rows::LiveRows,
    table::{State, Table},
};
use crate::{
    committer::Stored,
    copier::{self, FinishedCopy, Request},
    failpoint::{self, Step},
    faults::Fault,
    replica::{CopyStatus, Replica},
    write_cache::Changes,
};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// A table that the primary keeps locked, or refuses the login for, counts as failed after this many tries, so that
/// nobody waits for it.
const PATIENT_TRIES: u32 = 6;
/// A migration may overtake many copies in a row. This many take over a minute.
const OVERTAKEN_TRIES: u32 = 12;

/// Dropping it cancels the copy and deletes its files.
pub(super) struct CopyUnderWay {
    /// An entry's owner is its top-level transaction.
    pub(super) kept: Changes,
    storage: StorageId,
    finished: Option<FinishedCopy>,
    _task: AbortOnDropHandle<()>,
    _shown: Shown,
}

/// Shows a copy in the status for as long as it lasts.
struct Shown(Arc<Replica>, TableId);

impl Drop for Shown {
    fn drop(&mut self) {
        self.0.status.lock().copies.remove(&self.1);
    }
}

impl Reader {
    pub(super) fn review_resyncs(&mut self) {
        if self.replica.resyncs.take_change() {
            self.follow_resyncs();
        }
    }

    /// Asks for the copies that requests want, and gives up those that serve none any more.
    pub(super) fn follow_resyncs(&mut self) {
        let mut wanted = self.replica.resyncs.by_table();
        for (id, table) in &mut self.tables {
            let requests = wanted.remove(id).unwrap_or_default();
            table.copy_after = requests.iter().copied().max().unwrap_or(StorageId(0));
            // A table without rows needs its copy whoever has asked for it.
            let Some(last) = table.rows().map(|rows| rows.stored().rows.copy) else { continue };
            let meets_one = |copy: &CopyUnderWay| requests.iter().any(|&it| last < it && it < copy.storage);
            if table.copy.take_if(|copy| !meets_one(copy)).is_some() {
                info!("the copy of {} is cancelled", table.schema.qualified_name());
            }
            if table.needs_copy() {
                self.copies_to_start.insert(*id);
            } else if table.failures.take().is_some() {
                // A failed copy may have raised it. If it lasts, the committer raises it again.
                self.replica.faults.clear(Fault::ObjectStoreUnavailable);
            }
        }
    }

    /// Makes a table unreadable, in the version being made, until a copy that starts later is in.
    pub(super) fn invalidate(&mut self, id: TableId, why: &str) {
        let Some(table) = self.tables.get_mut(&id).filter(|table| !table.is_excluded()) else { return };
        table.copy = None;
        self.set_state(id, State::Unreadable(Contents::Copying(why.to_owned())));
        self.copies_to_start.insert(id);
    }

    /// For a table that has left the publication without a DDL message, as by a direct edit of the catalog.
    pub(super) fn tables_unlisted(&mut self, unlisted: &[TableId]) {
        for id in unlisted {
            if self.tables.get_mut(id).is_some_and(|table| table.rows().is_some()) {
                self.invalidate(*id, "it was taken out of the publication");
                self.new_manifest_version();
            }
        }
    }

    pub(super) fn file_damaged(&mut self, id: TableId, file: FileName) {
        let Some(table) = self.tables.get_mut(&id) else { return };
        if table.rows().is_some_and(|rows| rows.files().any(|used| used == file)) {
            self.table_damaged(id, &file);
            self.new_manifest_version();
        }
    }

    /// As [`Self::invalidate`], with a fault.
    pub(super) fn table_damaged(&mut self, id: TableId, detail: &dyn std::fmt::Display) {
        let Some(table) = self.tables.get(&id) else { return };
        let cause = format!("a file of {} is damaged ({detail})", table.schema.qualified_name());
        let fix = "The table is being copied again. If this comes back, check the disk or the object store.";
        self.replica.faults.raise(Fault::FileDamaged, Problem::new(cause, fix));
        self.damaged.insert(id);
        self.invalidate(id, "one of its files is damaged");
    }

    /// Ends the faults that a table's copy was to repair, once that is in or no longer wanted.
    pub(super) fn review_faults(&mut self) {
        let is_repaired = |id: &TableId| !self.tables.get(id).is_some_and(Table::needs_copy);
        if self.damaged.extract_if(.., is_repaired).count() > 0 && self.damaged.is_empty() {
            self.replica.faults.clear(Fault::FileDamaged);
        }
        if self.replica.status.lock().lacks_space_for.take_if(|id| is_repaired(id)).is_some() {
            self.replica.faults.clear(Fault::DiskFull);
        }
    }

    pub(super) fn start_copies(&mut self) {
        // A copy made by a stale schema would be thrown away.
        if self.copies_to_start.is_empty() || self.schema.is_stale() {
            return;
        }
        for id in mem::take(&mut self.copies_to_start) {
            let table = self.tables.get_mut(&id).filter(|table| table.copy.is_none() && table.needs_copy());
            let Some(table) = table else { continue };
            let (failures, last_error) = table.failures.clone().unzip();
            let delay = failures
                .map_or(Duration::ZERO, |count| LONGEST_RETRY.min(FIRST_RETRY * (1 << count.min(16))));
            let (storage, progress) = (self.replica.new_storage_id(), Arc::<CopyProgress>::default());
            self.replica.status.lock().copies.insert(
                id,
                CopyStatus {
                    name: table.schema.qualified_name(),
                    is_system: table.schema.is_system(),
                    progress: progress.clone(),
                    last_error,
                },
            );
            let request = Request { schema: table.schema.clone(), storage, delay, progress };
            table.copy = Some(CopyUnderWay {
                kept: Changes::new(&self.replica.write_cache),
                storage,
                finished: None,
                _task: copier::spawn(self.replica.clone(), request),
                _shown: Shown(self.replica.clone(), id),
            });
        }
    }

    pub(super) fn copy_ended(
        &mut self,
        id: TableId,
        storage: StorageId,
        outcome: Result<FinishedCopy, PgError>,
    ) {
        let Some(table) = self.tables.get_mut(&id) else { return };
        let Some(copy) = table.copy.as_mut().filter(|copy| copy.storage == storage) else { return };
        let error = match outcome {
            Ok(finished) => {
                self.copies_to_swap.insert((finished.marker, id));
                copy.finished = Some(finished);
                return;
            }
            Err(error) => error,
        };
        let problem = error.problem();
        let text = format!("{}. {}", problem.cause, problem.fix);
        if let (Fault::DiskFull, problem) = Fault::of_failure(problem.cause.clone()) {
            self.replica.faults.raise(Fault::DiskFull, problem);
            self.replica.status.lock().lacks_space_for = Some(id);
        }
        let is_locked_out = self.replica.faults.note_refused_login(&error);
        table.copy = None;
        let failures = table.failures.as_ref().map_or(0, |(count, _)| *count) + 1;
        table.failures = Some((failures, text.clone()));
        self.copies_to_start.insert(id);
        // While the whole replica stands still, the table is not to blame.
        let stands_still = !self.replica.status.lock().connected
            || self.replica.faults.is_active(Fault::ObjectStoreUnavailable);
        let tries = if error.is_overtaken() { OVERTAKEN_TRIES } else { PATIENT_TRIES };
        let is_patient = failures < tries || !table.awaits_copy() || stands_still;
        if (error.is_transient() || is_locked_out) && is_patient {
            info!("the copy of {} will be tried again: {}", table.schema.qualified_name(), problem.cause);
            return;
        }
        warn!("cannot copy {}: {text}", table.schema.qualified_name());
        // A table that still has its old rows goes on serving them.
        if table.rows().is_none() {
            self.set_state(id, State::Unreadable(Contents::Failed(text)));
            self.new_manifest_version();
        }
    }

    pub(super) fn swap_copies(&mut self) -> Result<()> {
        // A marker's position says nothing if the primary has gone back in time.
        if self.copies_to_swap.is_empty() || self.replica.status.lock().followed_timeline.is_none() {
            return Ok(());
        }
        while let Some(&(marker, id)) = self.copies_to_swap.first().filter(|(marker, _)| *marker <= self.lsn)
        {
            self.copies_to_swap.pop_first();
            let Some(table) = self.tables.get_mut(&id) else { continue };
            let is_this_copy =
                |copy: &mut CopyUnderWay| copy.finished.as_ref().is_some_and(|done| done.marker == marker);
            let Some(CopyUnderWay { kept, finished: Some(mut copy), .. }) = table.copy.take_if(is_this_copy)
            else {
                continue;
            };
            let rows = copy.take_rows();
            debug!("copied {} rows of {}", rows.live_rows, table.schema.qualified_name());
            if table.failures.take().is_some() {
                self.replica.faults.clear(Fault::ObjectStoreUnavailable);
            }
            let is_users = !table.schema.is_system();
            if is_users {
                failpoint::before(Step::CopySwap);
            }
            self.replica.status.lock().replaying = true;
            self.set_state(id, State::Live(LiveRows::new(Stored::fresh(rows))));
            kept.for_each(|entry| {
                if copy.snapshot.sees(PgXid(entry.owner)) {
                    Ok(())
                } else {
                    self.apply(id, apply::parse(entry)?)
                }
            })?;
            self.catalog_version = self.version.next();
            self.new_manifest_version();
            self.indexer.examine(id);
            self.replica.metrics.copies.inc();
            if is_users {
                failpoint::after(Step::CopySwap);
            }
            // A resync may have been asked for after this copy began.
            self.copies_to_start.insert(id);
            self.flush_if_full()?;
            self.review_resyncs();
        }
        Ok(())
    }
}
