//! What the log reader knows of one table.

use std::sync::Arc;

use tailrace_model::{StorageId, TableSchema, key::KeyLayout};
use tailrace_store::{Contents, Directory, Manifest, StoreError};

use super::{copies::CopyUnderWay, rows::LiveRows};
use crate::committer::{Stored, Update};

pub(super) struct Table {
    /// What the stored rows have, which DDL messages change as they pass.
    pub(super) schema: Arc<TableSchema>,
    pub(super) layouts: Layouts,
    /// What the last catalog snapshot that named it said.
    pub(super) declared: Arc<TableSchema>,
    pub(super) state: State,
    pub(super) copy: Option<CopyUnderWay>,
    /// A resync wants a copy with a higher id than this.
    pub(super) copy_after: StorageId,
    /// Copies that failed in a row, and the last one's error.
    pub(super) failures: Option<(u32, String)>,
    /// The copies that updates have caused since a generating function was replaced.
    pub(super) copies_for_generator: u32,
}

pub(super) struct Layouts {
    pub(super) identity: KeyLayout,
    pub(super) indexes: Vec<KeyLayout>,
}

impl Layouts {
    pub(super) fn of(schema: &TableSchema) -> Self {
        Self { identity: KeyLayout::of_identity(schema), indexes: KeyLayout::of_indexes(schema) }
    }
}

pub(super) enum State {
    Live(Box<LiveRows>),
    /// Anything but `Contents::Rows`.
    Unreadable(Contents),
}

impl Table {
    pub(super) fn new(schema: Arc<TableSchema>, state: State) -> Self {
        Self {
            layouts: Layouts::of(&schema),
            declared: schema.clone(),
            schema,
            state,
            copy: None,
            copy_after: StorageId(0),
            failures: None,
            copies_for_generator: 0,
        }
    }

    pub(super) fn load(manifest: &Manifest, files: &Directory) -> Result<Self, StoreError> {
        let state = match manifest.rows() {
            Some(rows) => State::Live(LiveRows::new(Stored::load(rows.clone(), files)?)),
            None => State::Unreadable(manifest.contents.clone()),
        };
        Ok(Self::new(manifest.schema.clone(), state))
    }

    pub(super) fn rows(&mut self) -> Option<&mut LiveRows> {
        match &mut self.state {
            State::Live(rows) => Some(rows),
            State::Unreadable(_) => None,
        }
    }

    pub(super) fn is_excluded(&self) -> bool {
        matches!(self.state, State::Unreadable(Contents::Excluded))
    }

    pub(super) fn awaits_copy(&self) -> bool {
        matches!(self.state, State::Unreadable(Contents::Copying(_)))
    }

    pub(super) fn needs_copy(&self) -> bool {
        match &self.state {
            State::Live(rows) => rows.stored().rows.copy < self.copy_after,
            State::Unreadable(_) => !self.is_excluded(),
        }
    }

    /// The table as the committer should store it. Its memtable is frozen for that.
    pub(super) fn freeze(&mut self) -> Update {
        let schema = self.schema.clone();
        match &mut self.state {
            State::Live(rows) => Update::Flush { schema, frozen: rows.freeze() },
            State::Unreadable(contents) => {
                Update::WithoutRows(Manifest { schema, contents: contents.clone() })
            }
        }
    }
}
