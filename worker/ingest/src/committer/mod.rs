//! The committer: writes memtables into segments, records checkpoints, and deletes what they replace.

mod compaction;
mod garbage;
mod stored;

use std::{
    collections::BTreeMap,
    mem,
    path::PathBuf,
    sync::{Arc, mpsc},
    time::Instant,
};

use anyhow::{Context, Result};
use garbage::Garbage;
pub(crate) use stored::{Frozen, Stored};
use tailrace_model::{TableId, TableSchema};
use tailrace_store::{Contents, FileName, Root};

use crate::{
    catalog::{Definitions, Loaded, TableChange},
    checkpoint::Checkpoint,
    failpoint,
    feed::Roots,
    log,
    replica::Replica,
};

/// The log reader sends a job only once it has taken in the last one's outcome. So by then it reads no file
/// that the last one replaced.
pub(crate) struct Job {
    pub(crate) tables: Vec<(TableId, Update)>,
    /// Files that the reader no longer uses.
    pub(crate) released: Vec<FileName>,
    /// `None` in the middle of a commit, which only needs its rows out of memory.
    pub(crate) checkpoint: Option<(Checkpoint, Definitions)>,
    pub(crate) outcome: mpsc::SyncSender<Outcome>,
}

/// Each flushed table's files, which now hold its memtable too.
pub(crate) type Outcome = Vec<(TableId, Arc<Stored>)>;

pub(crate) enum Update {
    Flush { schema: Arc<TableSchema>, frozen: Frozen },
    WithoutRows(Root),
    Gone,
}

pub(crate) struct Committer {
    replica: Arc<Replica>,
    log_dir: PathBuf,
    roots: Roots,
    /// The roots at the last checkpoint of the tables that have changed since.
    replaced: BTreeMap<TableId, Option<Arc<Root>>>,
    garbage: Garbage,
}

impl Committer {
    pub(crate) fn new(
        replica: Arc<Replica>,
        log_dir: PathBuf,
        checkpoint: &Checkpoint,
        loaded: &Loaded,
    ) -> Result<Self> {
        let garbage = Garbage::left_behind(&replica.files, &loaded.roots, checkpoint.xid)?;
        let committer =
            Self { replica, log_dir, roots: loaded.roots.clone(), replaced: BTreeMap::new(), garbage };
        committer.publish(checkpoint.clone())?;
        Ok(committer)
    }

    pub(crate) fn run(mut self, jobs: &mpsc::Receiver<Job>) -> Result<()> {
        for Job { tables, released, checkpoint, outcome } in jobs {
            self.garbage.sweep(&self.replica, Instant::now()).context("cannot delete old files")?;
            self.garbage.undated.extend(released);
            let flushed = self.update(tables).context("cannot write segments")?;
            if let Some((checkpoint, definitions)) = checkpoint {
                self.record(checkpoint, &definitions)?;
            }
            // The reader is gone only when ingest stops.
            let _ = outcome.send(flushed);
            self.replica.mailbox.ring();
        }
        Ok(())
    }

    fn update(&mut self, tables: Vec<(TableId, Update)>) -> Result<Outcome> {
        let mut flushed = Outcome::new();
        for (table, update) in tables {
            self.replaced.entry(table).or_insert_with(|| self.roots.get(&table).cloned());
            match update {
                Update::Flush { schema, frozen } => {
                    let stored = frozen.flush(&schema, &self.replica.files, &mut self.garbage.undated)?;
                    self.roots.insert(
                        table,
                        Arc::new(Root { schema, contents: Contents::Rows(stored.rows.clone()) }),
                    );
                    flushed.push((table, Arc::new(stored)));
                }
                Update::WithoutRows(root) => _ = self.roots.insert(table, Arc::new(root)),
                Update::Gone => _ = self.roots.remove(&table),
            }
        }
        Ok(flushed)
    }

    fn record(&mut self, checkpoint: Checkpoint, definitions: &Definitions) -> Result<()> {
        let replaced = mem::take(&mut self.replaced);
        let change = |(&id, before)| TableChange {
            id,
            before: Option::as_deref(before),
            after: self.roots.get(&id).map(Arc::as_ref),
        };
        let changes: Vec<_> = replaced.iter().map(change).collect();
        let copy =
            |root: Option<&Root>| root.filter(|root| !root.schema.is_system())?.rows().map(|rows| rows.copy);
        let swaps_copy = changes.iter().any(|change| copy(change.after) > copy(change.before));
        let crash = |name| swaps_copy.then(|| failpoint::crash(name));

        self.replica.files.sync().context("cannot write segments")?;
        crash("crash-before-checkpoint");
        self.replica.catalog.write(&checkpoint, &changes, definitions)?;
        crash("crash-after-checkpoint");
        self.replica.metrics.checkpoints.inc();
        self.garbage.date(checkpoint.xid);
        log::retire(&self.log_dir, checkpoint.replay_from).context("cannot delete old log files")?;
        self.publish(checkpoint)
    }

    fn publish(&self, checkpoint: Checkpoint) -> Result<()> {
        let feed = &self.replica.feed;
        let is_new = feed.published().is_none_or(|published| published.checkpoint.xid < checkpoint.xid);
        if is_new && !checkpoint.schema_is_stale {
            feed.publish(checkpoint, self.roots.clone())?;
        }
        Ok(())
    }
}
