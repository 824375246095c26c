//! The log reader: applies the log's transactions to the tables, one commit at a time.
//!
//! Why every version is a true past. This one thread makes every change to every table, in the order of the
//! primary's commits, and numbers a version only between commits. Whatever it cannot apply exactly makes the
//! table unreadable in that same version, until a copy replaces it.
//!
//! `Reader` has its loop here, and its other methods in the modules below.

mod adopt;
mod apply;
mod audit;
mod convert;
mod copies;
mod findings;
mod flush;
mod generated;
mod graphs;
mod indexer;
mod outbox;
mod reshape;
mod rows;
mod table;
mod transactions;
mod tuples;

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    sync::{Arc, mpsc},
    time::Duration,
};

use anyhow::{Context, Result};
use tailrace_client::PgError;
use tailrace_model::{FileId, Lsn, StorageId, TableId, TableList, TablePattern, Version};
use tailrace_source::{CatalogSnapshot, CommitMark, CommitMarks};
use tailrace_store::{Contents, FileName, IndexFile, Manifest, StoreError};
use tokio::sync::oneshot;

pub(crate) use self::findings::Logged;
use self::{
    adopt::Schema,
    findings::Findings,
    flush::Flushes,
    graphs::Graphs,
    indexer::Indexer,
    outbox::Outbox,
    rows::OpenFiles,
    table::{State, Table},
    transactions::{Committed, Transactions},
};
use crate::{
    catalog::Loaded,
    checkpoint::Checkpoint,
    committer::Job,
    continuity::Gap,
    copier::FinishedCopy,
    faults::Fault,
    log::{Cursor, Record},
    replica::Replica,
    verify,
};

/// Mail is looked at, and commits are published, after at most this many records.
const RECORDS_PER_TURN: usize = 4096;
const IDLE_WAIT: Duration = Duration::from_millis(100);
/// Further behind the log's end or the primary than these, nodes get checkpoints only: they would spend long on
/// commits that nobody reads.
const FAR_BEHIND_LOG_BYTES: u64 = 8 << 20;
const FAR_BEHIND_WAL_BYTES: u64 = 64 << 20;

/// There are at most a few of these for each table and each second.
pub(crate) enum Mail {
    /// A catalog snapshot, and the last request that was made before it began.
    Catalog(Box<CatalogSnapshot>, u64),
    /// The catalog snapshots so far have all that the stream leaves out, up to this position.
    Polled(Lsn),
    /// The publication lacks these tables.
    Unlisted(Vec<TableId>),
    IndexFileBuilt {
        table: TableId,
        segment: FileId,
        outcome: Result<IndexFile, StoreError>,
    },
    Copied {
        table: TableId,
        storage: StorageId,
        outcome: Result<FinishedCopy, PgError>,
    },
    /// Answered after the next checkpoint that the reader makes while it has nothing else to do.
    Checkpoint(oneshot::Sender<()>),
    /// The table has more segments to merge.
    Compact(TableId),
    Verify(verify::Request),
    GraphBuilt(graphs::Built),
    RebuildGraph(String),
    /// A file of a graph is damaged or missing.
    GraphDamaged(FileId),
    /// A stored file is damaged or missing. Nothing happens unless the table still uses it.
    Damaged {
        table: TableId,
        file: FileName,
    },
}

pub(crate) struct Reader {
    replica: Arc<Replica>,
    cursor: Cursor,
    transactions: Transactions,
    /// The next commit, if the schema may change with it and it has not been let through yet.
    held: Option<Committed>,
    tables: HashMap<TableId, Table>,
    files: OpenFiles,
    scratch: apply::Scratch,
    outbox: Outbox,
    flushes: Flushes,
    schema: Schema,
    exclusions: Vec<TablePattern>,
    findings: Findings,
    indexer: Indexer,
    graphs: Graphs,
    audit_to_start: Option<verify::Request>,
    audit: Option<audit::Audit>,
    /// Tables whose copy is yet to start, and those whose copy waits for its marker.
    copies_to_start: BTreeSet<TableId>,
    copies_to_swap: BTreeSet<(Lsn, TableId)>,
    /// The tables that must be in before a new replica is ready, or a gap is closed.
    first_copies: Option<BTreeSet<TableId>>,
    /// Tables that are being copied because a file of theirs was damaged.
    damaged: BTreeSet<TableId>,
    version: Version,
    lsn: Lsn,
    committed_at: Option<i64>,
    catalog_version: Version,
    marks: CommitMarks,
    last_commit: Option<CommitMark>,
    gap: Option<Gap>,
    ready: bool,
    /// Both as of the start of this turn.
    has_long_log: bool,
    primary_lsn: Lsn,
}

impl Reader {
    pub(crate) fn new(
        replica: Arc<Replica>,
        checkpoint: Checkpoint,
        loaded: Loaded,
        cursor: Cursor,
        jobs: mpsc::SyncSender<Job>,
    ) -> Result<Self> {
        let graphs = Graphs::resume(replica.graphs.clone(), &loaded.graphs);
        let mut exclusions = replica.settings.tables.patterns().expect("the settings were validated");
        exclusions.retain(|pattern| pattern.list == TableList::Exclude);
        let mut reader = Self {
            graphs,
            exclusions,
            transactions: Transactions::new(
                replica.write_cache.clone(),
                checkpoint.signing_key.clone(),
                checkpoint.recent_pg_xid,
            ),
            held: None,
            tables: HashMap::new(),
            files: OpenFiles::new(replica.files.clone()),
            scratch: apply::Scratch::default(),
            outbox: Outbox::new(replica.write_cache.clone()),
            flushes: Flushes::new(jobs, &checkpoint),
            schema: Schema::resume(&checkpoint, loaded.objects, loaded.types, loaded.namespaces),
            findings: Findings::default(),
            indexer: Indexer::default(),
            audit_to_start: None,
            audit: None,
            copies_to_start: loaded.manifests.keys().copied().collect(),
            copies_to_swap: BTreeSet::new(),
            first_copies: None,
            damaged: BTreeSet::new(),
            version: checkpoint.version,
            lsn: checkpoint.lsn,
            committed_at: None,
            catalog_version: checkpoint.catalog_version,
            marks: CommitMarks::default(),
            last_commit: checkpoint.last_commit,
            gap: checkpoint.gap.clone(),
            ready: checkpoint.ready,
            has_long_log: false,
            primary_lsn: Lsn(0),
            replica,
            cursor,
        };
        loaded.manifests.values().try_for_each(|manifest| reader.load(manifest))?;
        // What the stream said before its DDL messages could be checked is not to be built on.
        if checkpoint.signing_key.is_none() {
            reader.forget_all_tables();
        }
        // An earlier epoch knew which. Those that need no copy drop out at once.
        if reader.replica.faults.is_active(Fault::FileDamaged) {
            reader.damaged.extend(reader.tables.keys().chain([&TableId(0)]));
        }
        mem::take(&mut reader.schema.staged.excluded_names).iter().for_each(|had| reader.stage_name(had));
        reader.follow_resyncs();
        Ok(reader)
    }

    fn load(&mut self, manifest: &Manifest) -> Result<()> {
        let id = manifest.schema.id;
        match Table::load(manifest, &self.replica.files) {
            Ok(table) => _ = self.tables.insert(id, table),
            Err(error) if error.is_damage() => {
                let unread = State::Unreadable(Contents::Copying(error.to_string()));
                self.tables.insert(id, Table::new(manifest.schema.clone(), unread));
                self.flushes.released.extend(manifest.rows().into_iter().flat_map(|rows| rows.files()));
                self.table_damaged(id, &error);
                self.new_manifest_version();
            }
            Err(error) => return Err(error).context("cannot read a table's retired rows"),
        }
        self.indexer.examine(id);
        Ok(())
    }

    pub(crate) fn run(mut self) -> Result<()> {
        let mut wait = Duration::ZERO;
        while !self.replica.stop.is_cancelled() {
            match self.turn(wait) {
                Ok(caught_up) => wait = if caught_up { IDLE_WAIT } else { Duration::ZERO },
                // The committer has its own error to report.
                Err(error) if error.is::<flush::Stopped>() => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// True if there is nothing to do until the log grows or mail comes.
    fn turn(&mut self, wait: Duration) -> Result<bool> {
        for mail in self.replica.mailbox.collect(wait) {
            match mail {
                Mail::Catalog(catalog, request) => self.add_catalog_snapshot(*catalog, request)?,
                Mail::Polled(lsn) => self.schema.polled = lsn,
                Mail::Unlisted(tables) => self.tables_unlisted(&tables),
                Mail::IndexFileBuilt { table, segment, outcome } => {
                    self.index_file_built(table, segment, outcome)?
                }
                Mail::Copied { table, storage, outcome } => self.copy_ended(table, storage, outcome),
                Mail::Verify(request) => self.audit_to_start = Some(request),
                Mail::Checkpoint(done) => self.flushes.awaited_by.push(done),
                Mail::Compact(table) => self.compact(table),
                Mail::GraphBuilt(built) => self.graph_built(built),
                Mail::RebuildGraph(name) => self.rebuild_graph(name),
                Mail::GraphDamaged(file) => self.graphs.note_damage(file),
                Mail::Damaged { table, file } => self.file_damaged(table, file),
            }
        }
        // A catalog snapshot that has just come may end before the held commit, so it is looked at first.
        let caught_up = self.held.is_none() && self.read_log()?;
        self.adopt_catalog_snapshots()?;
        self.review_resyncs();
        self.swap_copies()?;
        self.start_copies();
        self.review_faults();
        self.tend_audit()?;
        self.build_next_index_file();
        self.tend_graphs();
        self.publish();
        if self.held.is_some() && !self.schema.awaits_catalog_snapshot() {
            self.flush_if_awaited()?;
            if let Some(held) = self.held.take() {
                self.commit(held)?;
            }
            return Ok(false);
        }
        if caught_up && self.findings.waiting().is_some() && !self.schema.awaits_catalog_snapshot() {
            self.flush_if_awaited()?;
            self.raise_findings();
        }
        let is_idle = caught_up || self.held.is_some();
        self.flush_if_due(is_idle)?;
        Ok(is_idle)
    }

    fn read_log(&mut self) -> Result<bool> {
        self.has_long_log = self.cursor.is_behind_by(FAR_BEHIND_LOG_BYTES);
        self.primary_lsn = self.replica.status.lock().primary_lsn;
        for _ in 0..RECORDS_PER_TURN {
            let position = self.cursor.position();
            match self.cursor.next().context("cannot read the log")? {
                None => return Ok(true),
                Some(Record::Connected(recent)) => {
                    self.transactions.reconnected(recent);
                    self.marks = CommitMarks::default();
                }
                // The catalog snapshot that the finding brings ends with a commit, which makes up for this.
                Some(Record::Progress(_)) if self.findings.waiting().is_some() => {}
                Some(Record::Progress(lsn)) => self.lsn = self.lsn.max(lsn),
                Some(Record::Finding(json)) => {
                    let Logged { after, finding } = serde_json::from_slice(json)?;
                    // The others were followed up before a restart.
                    if after >= self.lsn {
                        // It may lie within a transaction, and a replay cannot begin there.
                        self.findings.add(self.transactions.oldest().unwrap_or(position), finding);
                    }
                }
                Some(Record::Message(message)) => {
                    let mark = self.marks.observe(message);
                    let committed = self.transactions.accept(position, message)?;
                    // The others were applied before a restart.
                    let Some(committed) = committed.filter(|committed| committed.end > self.lsn) else {
                        continue;
                    };
                    self.last_commit = mark;
                    let outruns_catalog_snapshot =
                        self.findings.is_in_doubt() && self.schema.ends_before(committed.end);
                    let may_change_schema =
                        !committed.transaction.ddl_messages.is_empty() || self.findings.waiting().is_some();
                    if may_change_schema || outruns_catalog_snapshot {
                        self.held = Some(committed);
                        break;
                    }
                    self.commit(committed)?;
                }
            }
        }
        Ok(false)
    }

    /// Makes a version of what was just done to the tables' manifests, which nodes learn of at a checkpoint.
    fn new_manifest_version(&mut self) {
        self.outbox.needs_checkpoint();
        self.new_version();
    }

    fn new_version(&mut self) {
        self.version = self.version.next();
        if self.withholds_versions() {
            self.outbox.discard();
        } else if self.outbox.end_commit(self.version, self.lsn, self.committed_at.unwrap_or_default()) {
            self.flushes.hurry();
        }
    }

    fn publish(&mut self) {
        self.close_gap();
        if !self.withholds_versions() {
            self.outbox.reach(self.lsn);
        }
        if let Some(polled) = self.schema.settled_poll().filter(|_| self.gap.is_none()) {
            self.outbox.reach_polled(polled);
        }
        self.outbox.send(&self.replica.feed);
        let mut status = self.replica.status.lock();
        status.replaying = self.has_long_log;
        (status.version, status.applied_lsn, status.committed_at) =
            (self.version, self.lsn, self.committed_at);
    }

    fn is_far_behind(&self) -> bool {
        self.has_long_log || self.primary_lsn.0.saturating_sub(self.lsn.0) > FAR_BEHIND_WAL_BYTES
    }

    fn withholds_versions(&self) -> bool {
        self.schema.is_stale() || self.gap.is_some()
    }

    /// A table that is created or rewritten later is not waited for, since that could go on for ever.
    fn has_all_copies(&mut self) -> bool {
        if self.schema.is_stale() {
            return false;
        }
        let awaited = self.first_copies.get_or_insert_with(|| self.tables.keys().copied().collect());
        !awaited.iter().any(|id| self.tables.get(id).is_some_and(Table::awaits_copy))
    }

    /// Once all tables are in again, one version shows them together.
    fn close_gap(&mut self) {
        if self.gap.is_some() && self.has_all_copies() {
            self.gap = None;
            self.catalog_version = self.version.next();
            self.new_manifest_version();
            self.replica.faults.clear_all(Fault::OF_A_GAP);
        }
    }
}
