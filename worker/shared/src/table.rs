//! A table as one snapshot has it.

use std::rc::Rc;

use tailrace_store::{Manifest, Rows};

use crate::{NodeSnapshot, lmdb::PendingPrefix};

#[derive(Clone)]
pub struct Table {
    pub snapshot: NodeSnapshot,
    pub manifest: Rc<Manifest>,
}

impl Table {
    pub(super) fn prefix(&self, rows: &Rows) -> PendingPrefix {
        PendingPrefix { subscription: self.snapshot.subscription, storage: rows.storage }
    }
}
