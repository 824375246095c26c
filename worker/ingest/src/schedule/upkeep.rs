//! Has old rows indexed, and the merges done that are too large for a flush.
//!
//! What is due follows from a table's files, and each result is recorded at the next checkpoint. So there is no other
//! state to keep, and the work goes on after a crash from the last result that was recorded.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use tailrace_model::TableId;
use tailrace_store::segment::FULL;

use super::work::{Jobs, Lane, UpkeepJob, UpkeepOutcome};
use crate::{
    apply::{Applier, Cause, Tables},
    rows::{Edit, Failed, Task},
};

const LANES: [Lane; 3] = [Lane::Indexing, Lane::SmallMerges, Lane::LargeMerges];
/// A small merge takes a few seconds at most.
const MAX_SMALL_COST: u64 = 4 * FULL;

#[derive(Default)]
pub(super) struct Lanes([Queue; LANES.len()]);

#[derive(Default)]
struct Queue {
    /// Tables that may have a task for this lane.
    to_examine: BTreeSet<TableId>,
    /// Tables take turns, so the search goes on from here.
    next: TableId,
    is_busy: bool,
}

impl Queue {
    fn take_table(&mut self) -> Option<TableId> {
        let id = *self.to_examine.range(self.next..).next().or(self.to_examine.first())?;
        self.next = TableId(id.0.wrapping_add(1));
        self.to_examine.take(&id)
    }
}

impl Lanes {
    pub(super) fn examine(&mut self, table: TableId) {
        self.0.iter_mut().for_each(|queue| _ = queue.to_examine.insert(table));
    }

    /// Starts the next task in each lane that is free.
    pub(super) fn start(&mut self, tables: &Tables, jobs: &mut impl Jobs) {
        for (lane, queue) in LANES.into_iter().zip(&mut self.0) {
            while !queue.is_busy
                && let Some(id) = queue.take_table()
            {
                let Some((table, rows)) = tables.get(id).zip(tables.rows(id)) else { continue };
                let suits = |task: &&Task| {
                    (task.cost(&tables.directory) <= MAX_SMALL_COST) == (lane == Lane::SmallMerges)
                        && task.fits_in(&tables.directory)
                };
                let task = match lane {
                    Lane::Indexing => table.due_indexing(),
                    Lane::SmallMerges | Lane::LargeMerges => rows.due_merges().find(suits).cloned(),
                };
                if let Some(task) = task {
                    queue.is_busy = true;
                    jobs.keep_up(UpkeepJob {
                        lane,
                        schema: table.schema.clone(),
                        stored: rows.stored().clone(),
                        task,
                    });
                }
            }
        }
    }

    pub(super) fn finish(&mut self, outcome: UpkeepOutcome, applier: &mut Applier) -> Result<()> {
        let UpkeepOutcome { lane, table, storage, result } = outcome;
        self.0[lane as usize].is_busy = false;
        self.examine(table);
        let Some(rows) = applier.tables.rows(table).filter(|rows| rows.storage() == storage) else {
            // The table was truncated, swapped or dropped meanwhile.
            applier.tables.release(result.iter().flat_map(Edit::files));
            return Ok(());
        };
        match result {
            Ok(edit) => {
                applier.tables.add_edit(table, edit);
                applier.end_version(if lane == Lane::Indexing { Cause::IndexFile } else { Cause::Files });
            }
            Err(Failed { file, error }) if error.is_damage() => {
                // If the input was replaced and deleted meanwhile, the task begins again.
                if file.is_none_or(|file| rows.files().any(|used| used == file)) {
                    applier.tables.invalidate_damaged(table, &error);
                    applier.end_version(Cause::Manifest);
                }
            }
            Err(Failed { error, .. }) => return Err(error).context("cannot merge files or build an index"),
        }
        Ok(())
    }
}
