//! What the applier knows of one table.

use std::sync::Arc;

use tailrace_model::{TableSchema, key::KeyLayout};
use tailrace_store::{Contents, Directory, Manifest, StoreError};

use crate::{
    rows::{LiveRows, Stored, Task, Update},
    write_cache::Changes,
};

pub(crate) struct Table {
    /// The schema of the stored rows, which DDL messages change as they pass.
    pub(crate) schema: Arc<TableSchema>,
    pub(super) layouts: Layouts,
    /// The schema in the last catalog snapshot that named the table.
    pub(super) declared: Arc<TableSchema>,
    pub(super) state: State,
    /// The changes since a copy began, while it is under way. An entry's owner is its top-level transaction.
    pub(super) backlog: Option<Changes>,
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
            backlog: None,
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

    /// Keeps one copy of the declared and the stored schema if they are equal, as they mostly are.
    pub(super) fn share_schemas(&mut self) {
        if self.declared == self.schema {
            self.declared = self.schema.clone();
        }
    }

    pub(crate) fn rows(&self) -> Option<&LiveRows> {
        match &self.state {
            State::Live(rows) => Some(rows),
            State::Unreadable(_) => None,
        }
    }

    pub(super) fn rows_mut(&mut self) -> Option<&mut LiveRows> {
        match &mut self.state {
            State::Live(rows) => Some(rows),
            State::Unreadable(_) => None,
        }
    }

    pub(crate) fn is_excluded(&self) -> bool {
        matches!(self.state, State::Unreadable(Contents::Excluded))
    }

    /// Whether it has no rows, and its copy has not been given up as failed.
    pub(crate) fn awaits_copy(&self) -> bool {
        matches!(self.state, State::Unreadable(Contents::Copying(_)))
    }

    /// Chooses the next old rows to index. The identity's own index does not count, since that is built when a change
    /// first needs it.
    pub(crate) fn due_indexing(&self) -> Option<Task> {
        self.layouts.indexes.iter().find_map(|layout| self.rows()?.due_indexing(layout.id))
    }

    /// Freezes its memtable, and returns the table as the committer should store it.
    pub(super) fn freeze(&mut self) -> Update {
        let schema = self.schema.clone();
        match &mut self.state {
            State::Live(rows) => Update::WithRows { schema, frozen: rows.freeze() },
            State::Unreadable(contents) => {
                Update::WithoutRows(Manifest { schema, contents: contents.clone() })
            }
        }
    }
}
