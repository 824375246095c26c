//! The committer: writes memtables into segments, records checkpoints, and deletes what they replace.

mod garbage;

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
use tailrace_model::{FileId, TableId, TableSchema, graph::Graph};
use tailrace_store::{
    Contents, Manifest,
    failpoint::{self, Step},
    graph_file,
};

use self::garbage::Garbage;
use crate::{
    catalog::{Checkpoint, GraphsChange, Loaded, TableChange},
    epoch::Epoch,
    feed::Manifests,
    log,
    rows::{Flush, Flushed, Frozen, NewCheckpoint, Stored, Update},
    schedule::Input,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Committer {
    epoch: Arc<Epoch>,
    log_dir: PathBuf,
    manifests: Manifests,
    /// The manifests at the last checkpoint of the tables that have changed since.
    replaced: BTreeMap<TableId, Option<Arc<Manifest>>>,
    /// The tables that have changed since the last checkpoint that was published.
    unpublished: BTreeSet<TableId>,
    graphs: Arc<[Graph]>,
    graphs_are_unpublished: bool,
    garbage: Garbage,
    /// Files before this one are of earlier epochs.
    first_file: FileId,
}

impl Committer {
    pub(crate) fn new(
        epoch: Arc<Epoch>,
        log_dir: PathBuf,
        checkpoint: &Checkpoint,
        loaded: &Loaded,
    ) -> Result<Self> {
        let first_file = epoch.files.next_id();
        let mut committer = Self {
            manifests: loaded.manifests.clone(),
            replaced: BTreeMap::new(),
            unpublished: BTreeSet::new(),
            graphs: loaded.graphs.clone(),
            graphs_are_unpublished: true,
            garbage: Garbage::new(checkpoint, first_file),
            epoch,
            log_dir,
            first_file,
        };
        committer.publish(checkpoint.clone())?;
        Ok(committer)
    }

    pub(crate) fn run(mut self, flushes: &mpsc::Receiver<Flush>) -> Result<()> {
        self.check_files().context("cannot list the stored files")?;
        let mut next_sweep = Instant::now();
        loop {
            if Instant::now() >= next_sweep {
                self.garbage.sweep(&self.epoch, Instant::now())?;
                next_sweep = Instant::now() + SWEEP_INTERVAL;
            }
            match flushes.recv_timeout(next_sweep.saturating_duration_since(Instant::now())) {
                Ok(flush) => self.work(flush)?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    /// Compares the files that there are with those that the checkpoint names, and finds what a crash left undone.
    fn check_files(&mut self) -> Result<()> {
        let listed = self.epoch.files.list()?.into_iter();
        let mut unnamed: HashSet<_> = listed.filter(|name| name.id < self.first_file).collect();
        let missing = Vec::from_iter(graph_file::named_by(&self.graphs).filter(|name| !unnamed.remove(name)));
        if let Some(&file) = missing.first() {
            self.epoch.report_if_damaged(file, Input::GraphFileDamaged(file.id))?;
        }
        for (&table, rows) in self.manifests.iter().filter_map(|(table, it)| Some((table, it.rows()?))) {
            let mut missing = rows.read_files(&self.epoch.files)?;
            missing.retain(|name| !unnamed.remove(name));
            if let Some(&file) = missing.first() {
                self.epoch.report_if_damaged(file, Input::TableFileDamaged(table, file))?;
            }
        }
        self.garbage.left_behind(unnamed.into_iter().collect());
        Ok(())
    }

    fn work(&mut self, flush: Flush) -> Result<()> {
        let mut flushed = Flushed::default();
        let hold = Arc::downgrade(&flushed.hold);
        self.garbage.replaced(flush.released, &hold);
        for (table, update) in flush.tables {
            self.replaced.entry(table).or_insert_with(|| self.manifests.get(&table).cloned());
            match update {
                Update::WithRows { schema, frozen } => {
                    let stored = self.write_table(frozen, &schema, &hold).context("cannot write segments")?;
                    let contents = Contents::Rows(stored.rows.clone());
                    self.manifests.insert(table, Arc::new(Manifest { schema, contents }));
                    flushed.tables.push((table, Arc::new(stored)));
                }
                Update::WithoutRows(manifest) => _ = self.manifests.insert(table, Arc::new(manifest)),
                Update::Gone => _ = self.manifests.remove(&table),
            }
        }
        if let Some(checkpoint) = flush.checkpoint {
            self.record(checkpoint, &hold)?;
        }
        // The applier is gone only when ingest stops.
        let _ = flush.reply.send(flushed);
        self.epoch.mailbox.ring();
        Ok(())
    }

    fn write_table(&mut self, frozen: Frozen, schema: &Arc<TableSchema>, hold: &Weak<()>) -> Result<Stored> {
        let files = &self.epoch.files;
        let first_new = files.next_id();
        let (stored, mut replaced) = frozen.flush(schema, files)?;
        // Merged as soon as they were written, so nobody has heard of them.
        replaced.extract_if(.., |name| name.id >= first_new).for_each(|name| files.discard(name));
        self.garbage.replaced(replaced, hold);
        Ok(stored)
    }

    /// Makes a checkpoint durable, then publishes it and deletes the log before it.
    fn record(&mut self, new: NewCheckpoint, hold: &Weak<()>) -> Result<()> {
        let NewCheckpoint { mut checkpoint, definitions, graphs } = new;
        let replaced = mem::take(&mut self.replaced);
        self.unpublished.extend(replaced.keys());
        let replaced_graphs = graphs.map(|graphs| mem::replace(&mut self.graphs, graphs));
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

        self.epoch.files.sync().context("cannot write segments")?;
        self.epoch.storage.check_claim()?;
        failpoint::around(step, || self.epoch.catalog.write(&checkpoint, &changes, graphs, &definitions))?;
        self.epoch.metrics.checkpoints.inc();
        self.garbage.recorded(&checkpoint, self.epoch.files.next_id(), hold);
        let replay_from = checkpoint.replay_from;
        self.publish(checkpoint)?;
        self.remove_log(replay_from)
    }

    fn remove_log(&self, before: log::Position) -> Result<()> {
        if self.epoch.settings.storage.archive_log {
            for file in log::files_before(&self.log_dir, before)? {
                self.epoch.storage.archive(&file).context("cannot archive the log")?;
            }
        }
        log::remove(&self.log_dir, before).context("cannot delete old log files")
    }

    /// Sends a checkpoint to nodes, unless they have its version or the applier has withheld it.
    fn publish(&mut self, checkpoint: Checkpoint) -> Result<()> {
        let feed = &self.epoch.feed;
        let is_new =
            feed.published().is_none_or(|published| published.checkpoint.version < checkpoint.version);
        if is_new && checkpoint.may_be_served() {
            let graphs = mem::take(&mut self.graphs_are_unpublished).then(|| self.graphs.clone());
            feed.publish(checkpoint, &self.manifests, mem::take(&mut self.unpublished), graphs)?;
        }
        Ok(())
    }
}
