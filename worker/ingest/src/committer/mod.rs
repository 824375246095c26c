//! The committer: writes memtables into segments, records checkpoints, and deletes what they replace.

mod compaction;
mod garbage;
mod stored;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    mem,
    path::PathBuf,
    sync::{
        Arc, Weak,
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use garbage::Garbage;
pub(crate) use stored::{Frozen, Stored};
use tailrace_model::{FileId, TableId, TableSchema, graph::Graph};
use tailrace_store::{
    Contents, FileName, Manifest, Rows,
    failpoint::{self, Step},
    graph_file,
};

use crate::{
    catalog::{Definitions, GraphsChange, Loaded, TableChange},
    checkpoint::Checkpoint,
    damage,
    feed::Manifests,
    log,
    reader::Mail,
    replica::Replica,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The log reader sends a job only once it has taken in the last one's outcome.
pub(crate) struct Job {
    pub(crate) tables: Vec<(TableId, Update)>,
    /// All graphs, if any has changed.
    pub(crate) graphs: Option<Arc<[Graph]>>,
    /// Files that the reader no longer uses.
    pub(crate) released: Vec<FileName>,
    /// `None` in the middle of a commit, which only needs its rows out of memory.
    pub(crate) checkpoint: Option<(Checkpoint, Definitions)>,
    pub(crate) outcome: mpsc::SyncSender<Outcome>,
}

#[derive(Default)]
pub(crate) struct Outcome {
    /// Each flushed table's files, which now hold its memtable too.
    pub(crate) tables: Vec<(TableId, Arc<Stored>)>,
    /// Keeps the files that the job replaced, which the reader uses until it takes this in.
    hold: Arc<()>,
}

pub(crate) enum Update {
    Flush { schema: Arc<TableSchema>, frozen: Frozen },
    WithoutRows(Manifest),
    Gone,
}

pub(crate) struct Committer {
    replica: Arc<Replica>,
    log_dir: PathBuf,
    manifests: Manifests,
    /// The manifests at the last checkpoint of the tables that have changed since.
    replaced: BTreeMap<TableId, Option<Arc<Manifest>>>,
    /// The tables that have changed since the last checkpoint that was published.
    unpublished: BTreeSet<TableId>,
    graphs: Arc<[Graph]>,
    /// The graphs at the last checkpoint, if they have changed since.
    replaced_graphs: Option<Arc<[Graph]>>,
    graphs_are_unpublished: bool,
    garbage: Garbage,
    /// Files before this one are of earlier epochs.
    first_file: FileId,
}

impl Committer {
    pub(crate) fn new(
        replica: Arc<Replica>,
        log_dir: PathBuf,
        checkpoint: &Checkpoint,
        loaded: &Loaded,
    ) -> Result<Self> {
        let first_file = replica.files.next_id();
        let mut committer = Self {
            manifests: loaded.manifests.clone(),
            replaced: BTreeMap::new(),
            unpublished: BTreeSet::new(),
            graphs: loaded.graphs.clone(),
            replaced_graphs: None,
            graphs_are_unpublished: true,
            garbage: Garbage::new(checkpoint, first_file),
            replica,
            log_dir,
            first_file,
        };
        committer.publish(checkpoint.clone())?;
        Ok(committer)
    }

    pub(crate) fn run(mut self, jobs: &mpsc::Receiver<Job>) -> Result<()> {
        self.take_stock().context("cannot list the stored files")?;
        let mut next_sweep = Instant::now();
        loop {
            if Instant::now() >= next_sweep {
                self.garbage.sweep(&self.replica, Instant::now())?;
                next_sweep = Instant::now() + SWEEP_INTERVAL;
            }
            match jobs.recv_timeout(next_sweep.saturating_duration_since(Instant::now())) {
                Ok(job) => self.work(job)?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    /// Compares the files that there are with those that the checkpoint names, and finds what a crash left undone.
    fn take_stock(&mut self) -> Result<()> {
        let listed = self.replica.files.list()?.into_iter();
        let mut unnamed: HashSet<_> = listed.filter(|name| name.id < self.first_file).collect();
        let missing = Vec::from_iter(graph_file::named_by(&self.graphs).filter(|name| !unnamed.remove(name)));
        if let Some(&file) = missing.first() {
            damage::verify(&self.replica, file, Mail::GraphDamaged(file.id))?;
        }
        for (&table, manifest) in &self.manifests {
            let missing = Vec::from_iter(manifest.files().filter(|name| !unnamed.remove(name)));
            let is_half_dead =
                |rows: &Rows| rows.segments.iter().map(|it| it.rows).sum::<u64>() > 2 * rows.live_rows;
            if let Some(&file) = missing.first() {
                damage::verify(&self.replica, file, Mail::Damaged { table, file })?;
            } else if manifest.rows().is_some_and(is_half_dead) {
                self.replica.mailbox.send(Mail::Compact(table));
            }
        }
        self.garbage.left_behind(unnamed.into_iter().collect());
        Ok(())
    }

    fn work(&mut self, job: Job) -> Result<()> {
        let (mut outcome, mut mail) = (Outcome::default(), Vec::new());
        let hold = Arc::downgrade(&outcome.hold);
        self.garbage.replaced(job.released, &hold);
        if let Some(graphs) = job.graphs {
            self.replaced_graphs.get_or_insert(mem::replace(&mut self.graphs, graphs));
        }
        for (table, update) in job.tables {
            self.replaced.entry(table).or_insert_with(|| self.manifests.get(&table).cloned());
            match update {
                Update::Flush { schema, frozen } => {
                    let stored =
                        self.flush(frozen, &schema, &hold, &mut mail).context("cannot write segments")?;
                    let contents = Contents::Rows(stored.rows.clone());
                    self.manifests.insert(table, Arc::new(Manifest { schema, contents }));
                    outcome.tables.push((table, Arc::new(stored)));
                }
                Update::WithoutRows(manifest) => _ = self.manifests.insert(table, Arc::new(manifest)),
                Update::Gone => _ = self.manifests.remove(&table),
            }
        }
        if let Some((checkpoint, definitions)) = job.checkpoint {
            self.record(checkpoint, &definitions, &hold)?;
        }
        // The reader is gone only when ingest stops.
        let _ = job.outcome.send(outcome);
        mail.into_iter().for_each(|mail| self.replica.mailbox.send(mail));
        self.replica.mailbox.ring();
        Ok(())
    }

    fn flush(
        &mut self,
        frozen: Frozen,
        schema: &Arc<TableSchema>,
        hold: &Weak<()>,
        mail: &mut Vec<Mail>,
    ) -> Result<Stored> {
        let files = &self.replica.files;
        let first_new = files.next_id();
        let (stored, mut left) = frozen.flush(schema, files)?;
        // Merged as soon as they were written, so nobody has heard of them.
        left.replaced.extract_if(.., |name| name.id >= first_new).for_each(|name| files.discard(name));
        self.garbage.replaced(left.replaced, hold);
        mail.extend(left.damaged.map(|file| Mail::Damaged { table: schema.id, file }));
        mail.extend(left.needs_compaction.then_some(Mail::Compact(schema.id)));
        Ok(stored)
    }

    fn record(
        &mut self,
        mut checkpoint: Checkpoint,
        definitions: &Definitions,
        hold: &Weak<()>,
    ) -> Result<()> {
        let replaced = mem::take(&mut self.replaced);
        self.unpublished.extend(replaced.keys());
        let replaced_graphs = self.replaced_graphs.take();
        self.graphs_are_unpublished |= replaced_graphs.is_some();
        let graphs = replaced_graphs.as_deref().map(|before| GraphsChange { before, after: &self.graphs });
        let change = |(&id, before)| TableChange {
            id,
            before: Option::as_deref(before),
            after: self.manifests.get(&id).map(Arc::as_ref),
        };
        let changes: Vec<_> = replaced.iter().map(change).collect();
        let copy = |manifest: Option<&Manifest>| {
            manifest.filter(|manifest| !manifest.schema.is_system())?.rows().map(|rows| rows.copy)
        };
        let swaps_copy = changes.iter().any(|change| copy(change.after) > copy(change.before));
        let step = if swaps_copy { Step::SwapCheckpointWrite } else { Step::CheckpointWrite };
        checkpoint.first_unseen_file = self.garbage.first_unseen_at(&checkpoint);

        self.replica.files.sync().context("cannot write segments")?;
        self.replica.storage.check_claim()?;
        failpoint::around(step, || self.replica.catalog.write(&checkpoint, &changes, graphs, definitions))?;
        self.replica.metrics.checkpoints.inc();
        self.garbage.recorded(&checkpoint, self.replica.files.next_id(), hold);
        let replay_from = checkpoint.replay_from;
        self.publish(checkpoint)?;
        self.remove_log(replay_from)
    }

    fn remove_log(&self, before: log::Position) -> Result<()> {
        if self.replica.settings.storage.archive_log {
            for file in log::files_before(&self.log_dir, before)? {
                self.replica.storage.archive(&file).context("cannot archive the log")?;
            }
        }
        log::remove(&self.log_dir, before).context("cannot delete old log files")
    }

    fn publish(&mut self, checkpoint: Checkpoint) -> Result<()> {
        let feed = &self.replica.feed;
        let is_new =
            feed.published().is_none_or(|published| published.checkpoint.version < checkpoint.version);
        if is_new && checkpoint.may_be_served() {
            let graphs = mem::take(&mut self.graphs_are_unpublished).then(|| self.graphs.clone());
            feed.publish(checkpoint, &self.manifests, mem::take(&mut self.unpublished), graphs)?;
        }
        Ok(())
    }
}
