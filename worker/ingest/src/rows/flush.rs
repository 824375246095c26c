//! A flush: what the applier hands to the committer, how that becomes files, and what the applier gets back.

use std::{
    collections::HashSet,
    sync::{Arc, mpsc},
};

use tailrace_model::{TableId, TableSchema, graph::Graph, key::KeyLayout};
use tailrace_store::{Directory, FileName, Manifest, Result, TableWriter, segment::FULL};

use super::{
    memtable::Memtable,
    stored::{Edit, Stored, Task},
    upkeep::Upkeep,
};
use crate::catalog::{Checkpoint, Definitions};

/// A merge that reads no more than this takes a few hundredths of a second, and is part of the flush. Others go to the
/// background.
const MAX_COST_IN_A_FLUSH: u64 = FULL / 8;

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

/// A table's files, and what is to be added to them.
pub(crate) struct Frozen {
    pub(super) stored: Arc<Stored>,
    pub(super) memtable: Arc<Memtable>,
    pub(super) edits: Vec<Edit>,
}

impl Frozen {
    /// Writes the memtable and its dead rows, and plans the merges that are due. Returns the files that are not needed
    /// any more too.
    pub(crate) fn flush(
        self,
        schema: &Arc<TableSchema>,
        files: &Directory,
    ) -> Result<(Stored, Vec<FileName>)> {
        let Self { stored, memtable, edits } = self;
        let mut next = Stored::clone(&stored);
        let mut known = Vec::from_iter(stored.files().chain(edits.iter().flat_map(Edit::files)));
        next.follow_layouts(&KeyLayout::all(schema));
        edits.into_iter().for_each(|edit| next.apply(edit));
        if !memtable.is_empty() {
            let mut writer = TableWriter::new(files, schema, !next.segments.is_empty());
            memtable.live_rows().try_for_each(|(id, row)| writer.push(id, row))?;
            let (written, mut newly_dead) = (writer.finish()?, memtable.dead_rows().clone());
            newly_dead.remove_range(memtable.first_row().0..);
            known.extend(written.files());
            next.add(written, newly_dead, memtable.next_row());
        }
        next.drop_dead_segments();
        for task in [next.due_segment_merges(), next.due_run_merges(files)].concat() {
            match merge_if_small(&task, &next, schema, files)? {
                Some(edit) => {
                    known.extend(edit.files());
                    next.apply(edit);
                }
                None => next.planned.push(task),
            }
        }
        next.finish(files)?;
        let kept = HashSet::<_>::from_iter(next.files());
        known.retain(|name| !kept.contains(name));
        Ok((next, known))
    }
}

/// A merge that meets damage is left to the background too, which reports that.
fn merge_if_small(
    task: &Task,
    stored: &Stored,
    schema: &Arc<TableSchema>,
    files: &Directory,
) -> Result<Option<Edit>> {
    if task.cost(files) > MAX_COST_IN_A_FLUSH {
        return Ok(None);
    }
    match (Upkeep { schema, stored, files, is_cancelled: &|| false }).run(task.clone()) {
        Err(failed) if failed.error.is_damage() => Ok(None),
        outcome => outcome.map(Some).map_err(|failed| failed.error),
    }
}
