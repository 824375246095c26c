//! The journal of the rows that commits add to a table and delete from it, while it is audited.

use std::sync::Arc;

use anyhow::Result;
use tailrace_model::{PgXid, RowId, StorageId, TableId, TableSchema};

use super::table::Table;
use crate::{
    rows::Stored,
    write_cache::{Changes, Entry, EntryKind},
};

/// The table when its journal began.
pub(crate) struct JournalBase {
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) stored: Arc<Stored>,
}

pub(crate) enum RowChange {
    /// With the row's hash.
    Added(RowId, u128),
    Deleted(RowId),
}

impl RowChange {
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::Added(id, hash) => [&id.0.to_le_bytes()[..], &hash.to_le_bytes()].concat(),
            Self::Deleted(id) => id.0.to_le_bytes().into(),
        }
    }

    pub(crate) fn decode(message: &[u8]) -> Option<Self> {
        let (id, hash) = message.split_first_chunk()?;
        let id = RowId(u64::from_le_bytes(*id));
        Some(hash.try_into().map_or(Self::Deleted(id), |hash| Self::Added(id, u128::from_le_bytes(hash))))
    }
}

pub(super) struct Journal {
    schema: Arc<TableSchema>,
    storage: StorageId,
    /// The commit being applied.
    pub(super) commit: PgXid,
    /// Each entry is a [`RowChange`], and its owner is a top-level transaction.
    changes: Changes,
}

impl Journal {
    pub(super) fn new(base: &JournalBase, changes: Changes) -> Self {
        Self { schema: base.schema.clone(), storage: base.stored.rows.storage, commit: PgXid(0), changes }
    }

    pub(super) fn table(&self) -> TableId {
        self.schema.id
    }

    pub(super) fn covers(&self, storage: StorageId) -> bool {
        self.storage == storage
    }

    pub(super) fn fits(&self, table: &Table) -> bool {
        Arc::ptr_eq(&table.schema, &self.schema)
            && table.rows().is_some_and(|rows| self.covers(rows.storage()))
    }

    pub(super) fn push(&mut self, change: &RowChange) -> Result<()> {
        self.changes.push(Entry { owner: self.commit.0, kind: EntryKind::Plain, message: &change.encode() })
    }

    pub(super) fn into_changes(self) -> Changes {
        self.changes
    }
}
