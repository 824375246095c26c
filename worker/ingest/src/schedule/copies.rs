//! Starts copies of tables, retries them and swaps them in, without ever holding up the stream.
//!
//! Why copy and stream together have each change once. The table is published before its copy, and a DDL message tells
//! when that begins or ends. From a copy's start, the applier keeps every commit's changes to the table in a backlog.
//! Each earlier commit is in the copy, because it was visible before the gate let it into the log. Once the applier has
//! passed the copy's marker, it has passed all that the copy's snapshot sees. So the copy, plus the changes in the
//! backlog that the snapshot does not see, is the table at that position. A rewrite, or a change of columns or
//! identity, in between discards the copy. After a crash it starts again.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_client::PgError;
use tailrace_model::{Lsn, StorageId, TableId};
use tailrace_source::CopyProgress;
use tailrace_store::failpoint::{self, Step};
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::{debug, info, warn};

use super::{
    Context,
    repairs::Repairs,
    work::{CopyJob, CopyOutcome, FinishedCopy, Jobs},
};
use crate::{
    apply::{Applier, Cause, Tables},
    faults::Fault,
    status::{CopyStatus, Status},
    time::Backoff,
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// A table that the primary keeps locked, or refuses the login for, counts as failed after this many tries, so that
/// nobody waits for it.
const PATIENT_TRIES: u32 = 6;
/// A migration may overtake many copies in a row, so those count only toward this limit. It takes over a minute.
const OVERTAKEN_TRIES: u32 = 12;

pub(super) struct Copies {
    context: Context,
    /// Tables that may need a copy.
    to_start: BTreeSet<TableId>,
    under_way: HashMap<TableId, Attempt>,
    /// Finished copies, by their markers.
    to_swap: BTreeSet<(Lsn, TableId)>,
    /// For each table that a resync names: it wants a copy with a higher id than this.
    wanted_after: HashMap<TableId, StorageId>,
    failures: HashMap<TableId, Failures>,
}

/// One try at copying a table. Dropping it cancels the job and deletes its files.
struct Attempt {
    storage: StorageId,
    finished: Option<FinishedCopy>,
    _cancel: DropGuard,
    _shown: Shown,
}

/// Shows a copy in the status for as long as it lasts.
struct Shown(Arc<Mutex<Status>>, TableId);

impl Drop for Shown {
    fn drop(&mut self) {
        self.0.lock().copies.remove(&self.1);
    }
}

/// A table's copies that have failed in a row.
struct Failures {
    count: u32,
    /// How many of them DDL overtook.
    overtaken: u32,
    last_error: String,
    backoff: Backoff,
    /// Before the next try.
    delay: Duration,
}

impl Copies {
    pub(super) fn new(context: Context) -> Self {
        Self {
            context,
            to_start: BTreeSet::new(),
            under_way: HashMap::new(),
            to_swap: BTreeSet::new(),
            wanted_after: HashMap::new(),
            failures: HashMap::new(),
        }
    }

    /// Whether a table has no rows, or has rows from before a resync that names it.
    pub(super) fn is_needed(&self, id: TableId, tables: &Tables) -> bool {
        tables.get(id).is_some_and(|table| match table.rows() {
            Some(rows) => self.wanted_after.get(&id).is_some_and(|&after| rows.stored().rows.copy < after),
            None => !table.is_excluded(),
        })
    }

    /// Cancels a table's copy, and starts another if one is needed.
    pub(super) fn restart(&mut self, id: TableId) {
        self.under_way.remove(&id);
        self.to_start.insert(id);
    }

    pub(super) fn forget(&mut self, id: TableId) {
        self.under_way.remove(&id);
        self.wanted_after.remove(&id);
        self.failures.remove(&id);
    }

    /// Follows the resync requests if one has come or gone.
    pub(super) fn review_resyncs(&mut self, tables: &mut Tables) {
        if self.context.resyncs.take_change() {
            self.follow_resyncs(tables);
        }
    }

    /// Queues the copies that resync requests want, and cancels those that serve none any more.
    pub(super) fn follow_resyncs(&mut self, tables: &mut Tables) {
        let mut wanted = self.context.resyncs.by_table();
        self.wanted_after.clear();
        for id in Vec::from_iter(tables.ids()) {
            let requests = wanted.remove(&id).unwrap_or_default();
            self.wanted_after.extend(requests.iter().max().map(|&after| (id, after)));
            // A table without rows needs its copy whoever has asked for it.
            let Some((table, rows)) = tables.get(id).zip(tables.rows(id)) else { continue };
            let last = rows.stored().rows.copy;
            let meets_one = |copy: &Attempt| requests.iter().any(|&it| last < it && it < copy.storage);
            if self.under_way.get(&id).is_some_and(|copy| !meets_one(copy)) {
                info!("the copy of {} is cancelled", table.schema.qualified_name());
                self.under_way.remove(&id);
                tables.end_backlog(id);
            }
            if self.is_needed(id, tables) {
                self.to_start.insert(id);
            } else {
                self.forget_failures(id);
            }
        }
    }

    fn forget_failures(&mut self, id: TableId) {
        if self.failures.remove(&id).is_some() {
            // A failed copy may have raised it. If the outage lasts, the committer raises it again.
            self.context.faults.clear(Fault::ObjectStoreUnavailable);
        }
    }

    /// Starts a copy of every queued table that needs one.
    pub(super) fn start(&mut self, applier: &mut Applier, jobs: &mut impl Jobs) {
        // A copy made by a stale schema would be thrown away.
        if applier.schema_is_stale() {
            return;
        }
        let tables = &mut applier.tables;
        for id in mem::take(&mut self.to_start) {
            let is_due = !self.under_way.contains_key(&id) && self.is_needed(id, tables);
            let Some(table) = tables.get(id).filter(|_| is_due) else { continue };
            let (schema, failures) = (table.schema.clone(), self.failures.get(&id));
            let (storage, progress) = (self.context.storage_ids.next(), Arc::<CopyProgress>::default());
            let shown = CopyStatus {
                name: schema.qualified_name(),
                is_system: schema.is_system(),
                progress: progress.clone(),
                last_error: failures.map(|failures| failures.last_error.clone()),
            };
            self.context.status.lock().copies.insert(id, shown);
            let cancel = CancellationToken::new();
            let attempt = Attempt {
                storage,
                finished: None,
                _cancel: cancel.clone().drop_guard(),
                _shown: Shown(self.context.status.clone(), id),
            };
            self.under_way.insert(id, attempt);
            tables.begin_backlog(id);
            let delay = failures.map_or(Duration::ZERO, |failures| failures.delay);
            jobs.copy_table(CopyJob { schema, storage, delay, progress, cancel });
        }
    }

    /// Takes a job's outcome. That of a copy which was cancelled meanwhile is dropped.
    pub(super) fn finish(&mut self, outcome: CopyOutcome, applier: &mut Applier, repairs: &mut Repairs) {
        let CopyOutcome { table: id, storage, result } = outcome;
        let Some(attempt) = self.under_way.get_mut(&id).filter(|it| it.storage == storage) else { return };
        match result {
            Ok(finished) => {
                self.to_swap.insert((finished.marker, id));
                attempt.finished = Some(finished);
            }
            Err(error) => {
                repairs.note_failed_copy(id, &error);
                self.retry(id, &error, applier);
            }
        }
    }

    /// Queues a failed copy again, and marks its table as failed once waiting for it is of no use.
    fn retry(&mut self, id: TableId, error: &PgError, applier: &mut Applier) {
        let is_locked_out = self.context.faults.note_refused_login(error);
        self.restart(id);
        applier.tables.end_backlog(id);
        let Some(table) = applier.tables.get(id) else { return };
        let problem = error.problem();
        let text = format!("{}. {}", problem.cause, problem.fix);
        let failures = self.failures.entry(id).or_insert_with(|| Failures {
            count: 0,
            overtaken: 0,
            last_error: String::new(),
            backoff: Backoff::new(FIRST_RETRY, LONGEST_RETRY),
            delay: Duration::ZERO,
        });
        failures.count += 1;
        failures.overtaken += u32::from(error.is_overtaken());
        (failures.last_error, failures.delay) = (text.clone(), failures.backoff.next_delay());
        // While the whole replica stands still, the table is not to blame.
        let stands_still =
            !self.context.link.is_connected() || self.context.faults.is_active(Fault::ObjectStoreUnavailable);
        let has_tries =
            failures.count < OVERTAKEN_TRIES && failures.count - failures.overtaken < PATIENT_TRIES;
        let is_patient = has_tries || !table.awaits_copy() || stands_still;
        if (error.is_transient() || is_locked_out) && is_patient {
            info!("the copy of {} will be tried again: {}", table.schema.qualified_name(), problem.cause);
            return;
        }
        warn!("cannot copy {}: {text}", table.schema.qualified_name());
        // A table that still has its old rows goes on serving them.
        if table.rows().is_none() {
            applier.tables.mark_failed(id, text);
            applier.end_version(Cause::Manifest);
        }
    }

    /// Swaps in the finished copies whose markers the applier has passed.
    pub(super) fn swap_in(&mut self, applier: &mut Applier) -> Result<()> {
        // A marker's position says nothing if the primary has gone back in time.
        if self.to_swap.is_empty() || self.context.link.followed_timeline().is_none() {
            return Ok(());
        }
        while let Some(&(marker, id)) = self.to_swap.first().filter(|(marker, _)| *marker <= applier.lsn()) {
            self.to_swap.pop_first();
            let Some(table) = applier.tables.get(id) else { continue };
            let Some(attempt) = self.under_way.get_mut(&id) else { continue };
            let Some(mut copy) = attempt.finished.take_if(|copy| copy.marker == marker) else { continue };
            let rows = copy.take_rows(attempt.storage);
            debug!("copied {} rows of {}", rows.live_rows, table.schema.qualified_name());
            // A resync may have been requested after this copy began.
            self.restart(id);
            self.forget_failures(id);
            let is_users = !table.schema.is_system();
            if is_users {
                failpoint::before(Step::CopySwap);
            }
            self.context.status.lock().replaying = true;
            applier.swap_in(id, rows, &copy.snapshot)?;
            self.context.metrics.copies.inc();
            if is_users {
                failpoint::after(Step::CopySwap);
            }
            applier.checkpoint_if_spilled()?;
            self.review_resyncs(&mut applier.tables);
        }
        Ok(())
    }
}
