//! The applier: turns the log's transactions into versions of the tables.
//!
//! Why every version is a state that the primary had. One thread makes every change to every table, in the order of
//! the primary's commits, and ends a version only between commits. A change that it cannot apply exactly makes the
//! table unreadable in that same version, until a copy replaces it.
//!
//! | Step | Module |
//! |---|---|
//! | Group the log's messages by transaction | [`transactions`] |
//! | Apply a commit's changes to the [`tables`] | [`changes`] |
//! | Follow schema changes | [`schema`], [`reshape`], [`adopt`] |
//! | Number the version, and decide how nodes get it | [`versions`] |
//! | Hand memtables and checkpoints to the committer | [`flusher`] |
//!
//! The applier starts no background work. It reports [`Event`]s to the scheduler, which hands the results back.

mod adopt;
mod applied;
mod changes;
mod convert;
mod findings;
mod flusher;
mod generated;
mod graphs;
mod journal;
mod outbox;
mod reshape;
mod schema;
mod table;
mod tables;
#[cfg(test)]
pub(crate) mod tests;
mod transactions;
mod tuples;
mod versions;

use std::{
    collections::BTreeSet,
    mem,
    sync::{Arc, mpsc},
};

use anyhow::{Context as _, Result};
use parking_lot::Mutex;
use tailrace_model::{Lsn, PgSnapshot, PgXid, TableId, TablePattern, graph::GraphSettings};
use tailrace_source::CatalogSnapshot;
use tailrace_store::{Directory, FileName, Rows};
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

pub(crate) use self::{
    applied::Applied,
    journal::{JournalBase, RowChange},
    table::Table,
    tables::{Event, Tables},
    versions::Cause,
};
use self::{
    flusher::Flusher,
    graphs::Graphs,
    schema::Schema,
    transactions::{Committed, Transactions},
    versions::{Delivery, Versions},
};
use crate::{
    catalog::{Checkpoint, Loaded},
    faults::{Fault, Faults, Gap},
    feed::Feed,
    link::Link,
    log::{Cursor, LoggedFinding, Record},
    memory,
    metrics::Metrics,
    rows::{Flush, NewCheckpoint},
    status::Status,
    storage::StorageIds,
    time::Clock,
    write_cache::{Entry, PrimaryTransaction, WriteCache},
};

/// One turn reads at most this many records, so that mail is handled and commits are announced in between.
const RECORDS_PER_TURN: usize = 4096;

/// What the applier uses of the rest of ingest.
pub(crate) struct Context {
    pub(crate) files: Directory,
    pub(crate) storage_ids: Arc<StorageIds>,
    pub(crate) write_cache: Arc<WriteCache>,
    pub(crate) committer: mpsc::SyncSender<Flush>,
    pub(crate) feed: Arc<Feed>,
    pub(crate) link: Arc<Link>,
    pub(crate) exclusions: Vec<TablePattern>,
    pub(crate) graph_settings: watch::Receiver<Vec<GraphSettings>>,
    pub(crate) applied: Arc<Mutex<Applied>>,
    pub(crate) status: Arc<Mutex<Status>>,
    pub(crate) faults: Arc<Faults>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) clock: Clock,
    pub(crate) stop: CancellationToken,
}

pub(crate) struct Applier {
    cursor: Cursor,
    transactions: Transactions,
    /// The next commit, if it may change the schema and so must wait until the catalog snapshots are looked at.
    held: Option<Committed>,
    schema: Schema,
    pub(crate) tables: Tables,
    pub(crate) graphs: Graphs,
    versions: Versions,
    /// The tables that must be copied before a new replica is ready, or a gap is closed.
    first_copies: Option<BTreeSet<TableId>>,
    is_ready: bool,
    context: Context,
}

impl Applier {
    /// Resumes from a checkpoint, with the catalog's contents and the log's cursor as of that checkpoint.
    pub(crate) fn new(
        context: Context,
        checkpoint: &Checkpoint,
        loaded: Loaded,
        cursor: Cursor,
    ) -> Result<Self> {
        let Loaded { manifests, graphs, objects, types, namespaces } = loaded;
        let flusher = Flusher::new(
            context.committer.clone(),
            checkpoint.version,
            context.clock.clone(),
            context.stop.clone(),
        );
        let mut applier = Self {
            cursor,
            transactions: Transactions::new(
                context.write_cache.clone(),
                checkpoint.signing_key.clone(),
                checkpoint.recent_pg_xid,
            ),
            held: None,
            schema: Schema::resume(
                context.link.clone(),
                context.exclusions.clone(),
                checkpoint,
                objects,
                types,
                namespaces,
            ),
            tables: Tables::new(
                context.files.clone(),
                context.storage_ids.clone(),
                context.write_cache.clone(),
                flusher,
                context.metrics.changes.clone(),
            ),
            graphs: Graphs::resume(context.graph_settings.clone(), graphs.to_vec()),
            versions: Versions::resume(context.feed.clone(), checkpoint),
            first_copies: None,
            is_ready: checkpoint.ready,
            context,
        };
        for manifest in manifests.values() {
            if !applier.tables.load(manifest)? {
                applier.end_version(Cause::Manifest);
            }
        }
        // Without a key no DDL message could be checked, so the rows stored so far cannot be trusted.
        if checkpoint.signing_key.is_none() {
            applier.tables.remove_all();
            applier.end_version(Cause::Manifest);
        }
        applier.schema.restage_names(&applier.tables);
        Ok(applier)
    }

    /// Every commit up to this position is applied.
    pub(crate) fn lsn(&self) -> Lsn {
        self.versions.lsn
    }

    /// Whether a schema change has passed that no adopted catalog snapshot shows yet.
    pub(crate) fn schema_is_stale(&self) -> bool {
        self.schema.is_stale()
    }

    /// Whether a flush has failed only because the epoch is ending.
    pub(crate) fn has_lost_committer(&self) -> bool {
        self.tables.flusher.is_disconnected()
    }

    /// Queues a catalog snapshot, which began after the request with this number.
    pub(crate) fn add_catalog_snapshot(&mut self, catalog: CatalogSnapshot, request: u64) -> Result<(), Gap> {
        if self.transactions.signing_key.as_ref().is_some_and(|key| catalog.key.as_ref() != Some(key)) {
            return Err(Gap::new(Fault::SetupAltered, "Tailrace's triggers or publication were altered"));
        }
        self.schema.add(catalog, request);
        Ok(())
    }

    /// Notes that the catalog snapshots so far have all that the stream leaves out, up to this position.
    pub(crate) fn note_poll(&mut self, lsn: Lsn) {
        self.schema.polled = lsn;
    }

    /// Has `done` answered after the next checkpoint that is made with nothing left to apply.
    pub(crate) fn request_checkpoint(&mut self, done: oneshot::Sender<()>) {
        self.tables.flusher.awaited_by.push(done);
    }

    /// Applies the log's next commits, and adopts the catalog snapshots that they pass. True at the log's end.
    pub(crate) fn begin_turn(&mut self) -> Result<bool> {
        // A catalog snapshot that has just come may end before the held commit, so it is looked at first.
        let caught_up = self.held.is_none() && self.read_log()?;
        self.adopt_catalog_snapshots()?;
        Ok(caught_up)
    }

    /// Announces the turn's versions, then applies the held commit or flushes. True if nothing is left to do.
    pub(crate) fn end_turn(&mut self, caught_up: bool) -> Result<bool> {
        self.announce();
        if self.held.is_some() && !self.schema.awaits_catalog_snapshot() {
            self.checkpoint_if_hurried()?;
            if let Some(held) = self.held.take() {
                self.commit(held)?;
            }
            return Ok(false);
        }
        if caught_up && self.schema.findings.waiting().is_some() && !self.schema.awaits_catalog_snapshot() {
            self.checkpoint_if_hurried()?;
            self.schema.raise_findings();
        }
        let is_idle = caught_up || self.held.is_some();
        self.checkpoint_if_due(is_idle)?;
        Ok(is_idle)
    }

    fn read_log(&mut self) -> Result<bool> {
        self.versions.measure_lag(&self.cursor, self.context.link.primary_lsn());
        for _ in 0..RECORDS_PER_TURN {
            let position = self.cursor.position();
            let has_findings = self.schema.findings.waiting().is_some();
            match self.cursor.next().context("cannot read the log")? {
                None => return Ok(true),
                Some(Record::Connected(recent)) => self.transactions.reconnected(recent),
                // The finding brings a catalog snapshot, which ends with a commit and so moves the position.
                Some(Record::Progress(_)) if has_findings => {}
                Some(Record::Progress(lsn)) => self.versions.lsn = self.versions.lsn.max(lsn),
                Some(Record::Finding(json)) => {
                    let LoggedFinding { after, finding } = serde_json::from_slice(json)?;
                    // Earlier ones were followed up before a restart.
                    if after >= self.versions.lsn {
                        // It may lie within a transaction, and a replay cannot begin there.
                        self.schema.findings.add(self.transactions.oldest().unwrap_or(position), finding);
                    }
                }
                Some(Record::Message(message)) => {
                    let committed = self.transactions.accept(position, message)?;
                    // Earlier ones were applied before a restart.
                    let Some(committed) = committed.filter(|committed| committed.end > self.versions.lsn)
                    else {
                        continue;
                    };
                    self.versions.last_commit = committed.mark;
                    let may_change_schema = has_findings || !committed.transaction.ddl_messages.is_empty();
                    if may_change_schema || self.schema.must_adopt_before(committed.end) {
                        self.held = Some(committed);
                        break;
                    }
                    self.commit(committed)?;
                }
            }
        }
        Ok(false)
    }

    /// Applies one commit, and makes a version of it unless it changes nothing.
    fn commit(&mut self, Committed { xid, end, committed_at, transaction, .. }: Committed) -> Result<()> {
        self.versions.reach_commit(end, committed_at);
        if let Some(journal) = &mut self.tables.journal {
            journal.commit = xid;
        }
        let survives = |subtransaction: u64| !transaction.changes.is_aborted(subtransaction);
        let mut changes_schema = false;
        for (ddl, had_shapes) in &transaction.ddl_messages {
            if survives(ddl.subtransaction.into()) {
                changes_schema = true;
                self.schema.stage(ddl, *had_shapes, &mut self.tables);
                if let Some(awaited) = self.first_copies.as_mut().filter(|_| !ddl.is_listing) {
                    ddl.rewritten.iter().for_each(|table| _ = awaited.remove(table));
                }
            }
        }
        if changes_schema {
            self.schema.mark_changed_by(xid);
            if transaction.ddl_messages.iter().any(|(ddl, _)| !ddl.is_listing) {
                self.context.link.burst.note((self.context.clock)());
            }
        }
        self.schema.raise_findings();
        if !changes_schema && transaction.changes.is_empty() {
            return Ok(());
        }
        self.schema.findings.pass_commit(end);
        // Nodes will not fetch these changes, so they need no recording.
        if self.versions.delivery(Cause::Commit, &self.schema, &self.tables.outbox) != Delivery::Stream {
            self.tables.outbox.require_checkpoint();
        }
        let (tables, schema) = (&mut self.tables, &mut self.schema);
        for (id, entries) in transaction.changes.tables() {
            if tables.get(id).is_some_and(|table| xid < table.schema.trusted_from) {
                tables.invalidate(id, "a transaction was open while the meaning of its values changed");
            }
            entries.for_each(|entry| match survives(entry.owner) {
                true => changes::follow(tables, schema, id, Entry { owner: xid.0, ..entry }),
                false => Ok(()),
            })?;
        }
        let origin = PrimaryTransaction { xid, local_begin_at: transaction.local_begin_at };
        self.tables.outbox.store(self.versions.current().next(), origin)?;
        self.context.metrics.commits.inc();
        self.end_version(Cause::Commit);
        self.checkpoint_if_spilled()
    }

    fn adopt_catalog_snapshots(&mut self) -> Result<()> {
        // Nothing commits between the applied position and a commit that is held.
        let passed = self.held.as_ref().map_or(self.versions.lsn, |next| Lsn(next.end.0 - 1));
        while let Some((catalog, request)) = self.schema.take_passed(passed) {
            if self.transactions.signing_key.is_none() {
                self.transactions.signing_key = self.schema.take_key(catalog, self.versions.lsn);
            } else if let Some(catalog) = self.schema.admit(catalog, request) {
                self.adopt(catalog)?;
                self.schema.findings.settle(request);
                if self.schema.findings.is_in_doubt() {
                    self.checkpoint_if_hurried()?;
                    self.schema.mark_stale();
                }
            }
        }
        Ok(())
    }

    fn adopt(&mut self, catalog: CatalogSnapshot) -> Result<()> {
        let (was_stale, columns) = (self.schema.is_stale(), catalog.columns.clone());
        let adopted = adopt::adopt(&mut self.schema, &mut self.tables, catalog)?;
        self.graphs.note_catalog(columns, was_stale || adopted.affects_graphs);
        let graphs_changed = self.graphs.resolve(&self.schema.objects, &mut self.tables);
        self.schema.mark_current();
        if was_stale || adopted.has_changes || graphs_changed {
            self.end_version(Cause::Catalog);
        }
        self.checkpoint_if_spilled()
    }

    /// Ends the version being made. Call it only between commits.
    pub(crate) fn end_version(&mut self, cause: Cause) {
        if self.versions.end(cause, &self.schema, &mut self.tables.outbox) {
            self.tables.flusher.hurry();
        }
    }

    /// Invalidates tables that have left the publication without a DDL message, as by a direct edit of the catalog.
    pub(crate) fn note_unlisted(&mut self, unlisted: &[TableId]) {
        for &id in unlisted {
            if self.tables.rows(id).is_some() {
                self.tables.invalidate(id, "it was taken out of the publication");
                self.end_version(Cause::Manifest);
            }
        }
    }

    /// Invalidates a table if it still uses a file that was found damaged.
    pub(crate) fn note_damaged_file(&mut self, id: TableId, file: FileName) {
        if self.tables.rows(id).is_some_and(|rows| rows.files().any(|used| used == file)) {
            self.tables.invalidate_damaged(id, &file);
            self.end_version(Cause::Manifest);
        }
    }

    /// Replaces a table's rows by a copy, plus the changes in its backlog that the copy's snapshot does not see.
    pub(crate) fn swap_in(&mut self, id: TableId, rows: Rows, snapshot: &PgSnapshot) -> Result<()> {
        let backlog = self.tables.end_backlog(id).context("a copy has lost its backlog")?;
        self.tables.replace_rows(id, rows);
        backlog.for_each(|entry| match snapshot.sees(PgXid(entry.owner)) {
            true => Ok(()),
            false => changes::apply(&mut self.tables, &mut self.schema, id, changes::parse(entry)?),
        })?;
        self.tables.events.push(Event::MayNeedUpkeep(id));
        self.end_version(Cause::Catalog);
        Ok(())
    }

    /// Flushes a table, and from then on journals its changes. `None` if it has no rows.
    pub(crate) fn begin_journal(&mut self, id: TableId) -> Result<Option<JournalBase>> {
        self.tables.empty_memtables(id)?;
        self.checkpoint_if_spilled()?;
        Ok(self.tables.begin_journal(id))
    }

    /// Brings the graphs' shapes in line with their settings, unless the schema is stale.
    pub(crate) fn follow_graph_settings(&mut self) {
        self.graphs.poll_settings();
        if !self.schema.is_stale() && self.graphs.resolve(&self.schema.objects, &mut self.tables) {
            self.end_version(Cause::Manifest);
        }
    }

    /// Tells nodes and the rest of ingest how far the applier has come.
    fn announce(&mut self) {
        // One version shows all the tables that a gap has had copied again.
        if self.versions.gap.is_some() && self.has_first_copies() {
            self.versions.gap = None;
            self.end_version(Cause::Catalog);
            self.context.faults.clear_all(Fault::OF_A_GAP);
        }
        self.versions.announce(&self.schema);
        self.context.status.lock().replaying = self.versions.has_long_log();
        *self.context.applied.lock() = self.versions.applied();
    }

    /// A table that is created or rewritten later is not waited for, since that could go on for ever.
    fn has_first_copies(&mut self) -> bool {
        if self.schema.is_stale() {
            return false;
        }
        let awaited = self.first_copies.get_or_insert_with(|| self.tables.ids().collect());
        !awaited.iter().any(|&id| self.tables.get(id).is_some_and(Table::awaits_copy))
    }

    fn checkpoint_if_due(&mut self, is_idle: bool) -> Result<()> {
        if is_idle && !self.tables.flusher.awaited_by.is_empty() {
            self.checkpoint()?;
            self.tables.finish_flush(true)?;
            self.tables.flusher.awaited_by.drain(..).for_each(|done| _ = done.send(()));
        }
        let may_hurry = is_idle && !self.versions.is_far_behind();
        if self.tables.finish_flush(false)? && self.tables.flusher.is_due(self.versions.current(), may_hurry)
        {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Makes a checkpoint if rows were flushed since the last one. Call it only between commits.
    pub(crate) fn checkpoint_if_spilled(&mut self) -> Result<()> {
        if self.tables.flusher.has_spilled() { self.checkpoint() } else { Ok(()) }
    }

    /// Makes the checkpoint that nodes wait for. Call it before a schema change, after which none can be served.
    fn checkpoint_if_hurried(&mut self) -> Result<()> {
        if self.tables.flusher.is_hurried() && !self.schema.is_stale() { self.checkpoint() } else { Ok(()) }
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.announce();
        let held = self.held.as_ref().map(|held| held.transaction.began);
        let unfinished = [held, self.transactions.oldest(), self.schema.findings.waiting()];
        let checkpoint = Checkpoint {
            version: self.versions.current(),
            lsn: self.versions.lsn,
            last_commit: self.versions.last_commit,
            replay_from: unfinished.into_iter().flatten().fold(self.cursor.position(), Ord::min),
            catalog_version: self.versions.catalog_version(),
            schema_is_stale: self.schema.is_stale(),
            first_unseen_file: None,
            staged: self.schema.staged.clone(),
            gap: self.versions.gap.clone(),
            needs_slot: false,
            signing_key: self.transactions.signing_key.clone(),
            ready: self.is_ready || self.has_first_copies(),
            format: self.context.link.format.get(),
            recent_pg_xid: self.transactions.recent_xid(),
            full_scan_xmin: self.schema.full_scan_xmin,
        };
        // By then the copies' tasks have ended too.
        if checkpoint.ready && mem::take(&mut self.schema.has_left_free_memory) {
            memory::give_back();
        }
        if checkpoint.ready && !mem::replace(&mut self.is_ready, true) {
            tracing::info!("the first copy is in");
        }
        let (definitions, graphs) = (mem::take(&mut self.schema.unrecorded), self.graphs.take_unrecorded());
        self.tables.flush(Some(NewCheckpoint { checkpoint, definitions, graphs }))
    }
}
