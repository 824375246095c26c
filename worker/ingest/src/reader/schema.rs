//! Follows schema changes by comparing the primary's whole catalog with ours.
//!
//! Why no version mixes an old schema with new rows. A trigger announces each schema change within its
//! transaction. From that commit on the schema is stale, and nodes get nothing. A reading of the catalog ends
//! that only once the reader has passed its marker, and only if its snapshot sees every announced change:
//! then it shows exactly the changes that the reader has passed.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use tailrace_model::{PgXid, TableSchema};
use tailrace_source::CatalogState;
use tailrace_store::Contents;

use super::{
    Reader,
    table::{State, Table},
};
use crate::catalog::Checkpoint;

pub(super) struct Comparisons {
    /// While the schema is stale: the transactions that changed it.
    unseen: Option<Vec<PgXid>>,
    /// The oldest and the newest reading that wait for their markers.
    readings: VecDeque<CatalogState>,
}

impl Comparisons {
    pub(super) fn resume(checkpoint: &Checkpoint) -> Self {
        let unseen = checkpoint.schema_is_stale.then(|| checkpoint.maybe_invisible.clone());
        Self { unseen, readings: VecDeque::new() }
    }

    pub(super) fn is_stale(&self) -> bool {
        self.unseen.is_some()
    }

    pub(super) fn add(&mut self, reading: CatalogState) {
        self.readings.truncate(1);
        self.readings.push_back(reading);
    }
}

impl Reader {
    pub(super) fn schema_changed(&mut self, by: Option<PgXid>) {
        self.comparisons.unseen.get_or_insert_default().extend(by);
        self.replica.compare_catalogs.notify_one();
    }

    pub(super) fn compare_catalogs(&mut self) {
        while let Some(reading) = self.comparisons.readings.pop_front_if(|reading| reading.marker <= self.lsn)
        {
            let sees_all = self.comparisons.unseen.iter().flatten().all(|&xid| reading.snapshot.sees(xid));
            if sees_all && reading.format == *self.replica.format.borrow() {
                self.adopt(reading);
            } else {
                self.replica.compare_catalogs.notify_one();
            }
        }
    }

    fn adopt(&mut self, reading: CatalogState) {
        let mut changed = self.comparisons.unseen.take().is_some();
        let present: HashSet<_> = reading.tables.iter().map(|schema| schema.id).collect();
        for id in self.tables.keys().copied().filter(|id| !present.contains(id)).collect::<Vec<_>>() {
            self.set_state(id, State::Unreadable(Contents::Excluded));
            self.tables.remove(&id);
            changed = true;
        }
        for schema in reading.tables {
            changed |= self.adopt_table(schema);
        }
        if reading.objects != *self.objects {
            self.objects = Arc::new(reading.objects);
            self.catalog_xid = self.xid.next();
            changed = true;
        }
        if changed {
            self.new_root_version();
        }
    }

    /// True if anything changed.
    fn adopt_table(&mut self, schema: TableSchema) -> bool {
        let (id, schema) = (schema.id, Arc::new(schema));
        let is_selected =
            schema.is_system() || self.replica.settings.tables.selects(&schema.namespace, &schema.name);
        let is_new = !self.tables.contains_key(&id);
        let excluded = || State::Unreadable(Contents::Excluded);
        let table = self.tables.entry(id).or_insert_with(|| Table::new(schema.clone(), excluded()));
        if !is_new && table.schema == schema && table.is_excluded() != is_selected {
            return false;
        }
        let keeps_rows = table.schema.stores_rows_like(&schema);
        table.schema = schema;
        self.flushes.grew(id, 0);
        if !is_selected {
            table.copy = None;
            self.set_state(id, excluded());
        } else if table.is_excluded() {
            self.set_state(id, State::Unreadable(Contents::Copying("it is new to this replica".into())));
            self.copies_to_start.insert(id);
        } else if !keeps_rows {
            self.invalidate(id, "its columns or its key changed");
        }
        true
    }
}
