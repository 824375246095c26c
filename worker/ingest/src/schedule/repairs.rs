//! Raises the faults that a table's copy repairs, and ends them once that copy is in or no longer wanted.

use std::{collections::BTreeSet, sync::Arc};

use tailrace_client::PgError;
use tailrace_model::{Problem, TableId};

use crate::{
    apply::Tables,
    faults::{self, Fault, Faults},
};

pub(super) struct Repairs {
    faults: Arc<Faults>,
    /// While [`Fault::FileDamaged`] is active: the tables that are being copied because of it.
    damaged: Option<BTreeSet<TableId>>,
    /// A table whose last copy found the disk full.
    lacks_space_for: Option<TableId>,
}

impl Repairs {
    pub(super) fn new(faults: Arc<Faults>) -> Self {
        Self { faults, damaged: None, lacks_space_for: None }
    }

    /// Takes over a fault from an earlier epoch, which knew the damaged tables. Those that need no copy drop out.
    pub(super) fn resume(&mut self, tables: &Tables) {
        self.damaged = self.faults.is_active(Fault::FileDamaged).then(|| tables.ids().collect());
    }

    pub(super) fn note_damage(&mut self, table: TableId, cause: String) {
        let fix = "The table is being copied again. If this comes back, check the disk or the object store.";
        self.faults.raise(Fault::FileDamaged, Problem::new(cause, fix));
        self.damaged.get_or_insert_default().insert(table);
    }

    pub(super) fn note_failed_copy(&mut self, table: TableId, error: &PgError) {
        if let Some(problem) = faults::disk_full(&error.problem().cause) {
            self.faults.raise(Fault::DiskFull, problem);
            self.lacks_space_for = Some(table);
        }
    }

    pub(super) fn review(&mut self, needs_copy: impl Fn(TableId) -> bool) {
        if let Some(damaged) = &mut self.damaged {
            damaged.retain(|&table| needs_copy(table));
        }
        if self.damaged.take_if(|damaged| damaged.is_empty()).is_some() {
            self.faults.clear(Fault::FileDamaged);
        }
        if self.lacks_space_for.take_if(|table| !needs_copy(*table)).is_some() {
            self.faults.clear(Fault::DiskFull);
        }
    }
}
