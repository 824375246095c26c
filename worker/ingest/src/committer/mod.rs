//! The committer: writes memtables into segments, records checkpoints, and deletes what they replace.

mod compaction;
mod garbage;
mod stored;

use std::{
    collections::BTreeSet,
    mem,
    path::PathBuf,
    sync::{Arc, mpsc},
    time::Instant,
};

use anyhow::{Context, Result};
use garbage::Garbage;
pub(crate) use stored::Stored;
use tailrace_model::{Objects, TableId, TableSchema};
use tailrace_store::{Contents, FileName, Root};

use crate::{
    catalog::{Checkpoint, Loaded},
    feed::Roots,
    log,
    memtable::Memtable,
    replica::Replica,
};

/// The log reader sends a job only once it has taken in the last one's outcome. So by then it reads no file
/// that the last one replaced.
pub(crate) struct Job {
    pub(crate) tables: Vec<(TableId, Update)>,
    /// Files that the reader no longer uses.
    pub(crate) released: Vec<FileName>,
    /// `None` in the middle of a commit, which only needs its rows out of memory.
    pub(crate) checkpoint: Option<(Checkpoint, Arc<Objects>)>,
    pub(crate) outcome: mpsc::SyncSender<Outcome>,
}

/// Each flushed table's files, which now hold its memtable too.
pub(crate) type Outcome = Vec<(TableId, Arc<Stored>)>;

pub(crate) enum Update {
    Flush { schema: Arc<TableSchema>, stored: Arc<Stored>, memtable: Arc<Memtable> },
    WithoutRows(Root),
    Gone,
}

pub(crate) struct Committer {
    replica: Arc<Replica>,
    log_dir: PathBuf,
    roots: Roots,
    /// Tables whose roots changed since the last checkpoint.
    changed: BTreeSet<TableId>,
    objects: Arc<Objects>,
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
        let (roots, objects) = (loaded.roots.clone(), loaded.objects.clone());
        let committer = Self { replica, log_dir, roots, changed: BTreeSet::new(), objects, garbage };
        committer.publish(checkpoint.clone())?;
        Ok(committer)
    }

    pub(crate) fn run(mut self, jobs: &mpsc::Receiver<Job>) -> Result<()> {
        for Job { tables, released, checkpoint, outcome } in jobs {
            self.garbage.sweep(&self.replica, Instant::now()).context("cannot delete old files")?;
            self.garbage.undated.extend(released);
            let flushed = self.update(tables).context("cannot write segments")?;
            if let Some((checkpoint, objects)) = checkpoint {
                self.record(checkpoint, objects)?;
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
            self.changed.insert(table);
            match update {
                Update::Flush { schema, stored, memtable } => {
                    let stored =
                        stored.with(&memtable, &schema, &self.replica.files, &mut self.garbage.undated)?;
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

    fn record(&mut self, checkpoint: Checkpoint, objects: Arc<Objects>) -> Result<()> {
        let (before, changed) = (mem::replace(&mut self.objects, objects), mem::take(&mut self.changed));
        let mut differences = Vec::new();
        if !Arc::ptr_eq(&before, &self.objects) {
            let gone = before.keys().filter(|&key| !self.objects.contains_key(key));
            let new = self.objects.iter().filter(|&(key, value)| before.get(key) != Some(value));
            differences.extend(gone.map(|key| (key.as_str(), None)));
            differences.extend(new.map(|(key, value)| (key.as_str(), Some(value.as_slice()))));
        }
        let roots = changed.into_iter().map(|table| (table, self.roots.get(&table).map(Arc::as_ref)));
        self.replica.files.sync().context("cannot write segments")?;
        self.replica.catalog.write(&checkpoint, roots, differences)?;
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
