//! What the applier hands to the committer, and gets back.

use std::sync::{Arc, mpsc};

use tailrace_model::{TableId, TableSchema, graph::Graph};
use tailrace_store::{FileName, Manifest};

use super::stored::{Frozen, Stored};
use crate::catalog::{Checkpoint, Definitions};

/// The tables that have changed. The applier sends a flush only once it has taken in the last one's reply.
pub(crate) struct Flush {
    pub(crate) tables: Vec<(TableId, Update)>,
    /// Files that the applier no longer uses.
    pub(crate) released: Vec<FileName>,
    /// `None` in the middle of a commit, which only needs its rows out of memory.
    pub(crate) checkpoint: Option<NewCheckpoint>,
    pub(crate) reply: mpsc::SyncSender<Flushed>,
}

pub(crate) struct NewCheckpoint {
    pub(crate) checkpoint: Checkpoint,
    pub(crate) definitions: Definitions,
    /// All graphs, if any has changed since the last checkpoint.
    pub(crate) graphs: Option<Arc<[Graph]>>,
}

pub(crate) enum Update {
    WithRows { schema: Arc<TableSchema>, frozen: Frozen },
    WithoutRows(Manifest),
    Gone,
}

#[derive(Default)]
pub(crate) struct Flushed {
    /// Each flushed table's files, which now hold its memtable too.
    pub(crate) tables: Vec<(TableId, Arc<Stored>)>,
    /// Keeps the files that the flush replaced, which the applier uses until it takes this in.
    pub(crate) hold: Arc<()>,
}
