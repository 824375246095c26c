//! The log reader's part in `tailrace verify`: it notes what commits do to the table being compared.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use tailrace_model::{Lsn, PgXid, StorageId, TableSchema};
use tokio::sync::oneshot;

use super::{Reader, table::State};
use crate::{
    verify::{Base, Noted, Request},
    write_cache::{Changes, Entry, EntryKind},
};

pub(super) struct Audit {
    schema: Arc<TableSchema>,
    storage: StorageId,
    /// The commit being applied.
    pub(super) commit: PgXid,
    journal: Changes,
    marker: Arc<OnceLock<Lsn>>,
    reply: oneshot::Sender<Changes>,
}

impl Audit {
    pub(super) fn covers(&self, storage: StorageId) -> bool {
        self.storage == storage
    }

    pub(super) fn note(&mut self, noted: &Noted) -> Result<()> {
        self.journal.push(Entry { owner: self.commit.0, kind: EntryKind::Plain, message: &noted.encode() })
    }
}

impl Reader {
    /// Between commits.
    pub(super) fn tend_audit(&mut self) -> Result<()> {
        // Until the catalog is read, a table's stored rows may be of other columns than the primary's.
        if self.schema.is_stale() {
            return Ok(());
        }
        if let Some(request) = self.audit_to_start.take() {
            self.begin_audit(request)?;
        }
        let Some(audit) = &self.audit else { return Ok(()) };
        let is_same = self.tables.get(&audit.schema.id).is_some_and(|table| {
            Arc::ptr_eq(&table.schema, &audit.schema)
                && matches!(&table.state, State::Live(rows) if audit.covers(rows.storage()))
        });
        if !is_same || audit.reply.is_closed() {
            self.audit = None;
        } else if let Some(audit) =
            self.audit.take_if(|audit| audit.marker.get().is_some_and(|&it| it <= self.lsn))
        {
            // Whoever asked may have left.
            let _ = audit.reply.send(audit.journal);
        }
        Ok(())
    }

    fn begin_audit(&mut self, Request { table: id, base, marker, journal: reply }: Request) -> Result<()> {
        self.empty_memtables(id)?;
        self.flush_if_full()?;
        let Some(table) = self.tables.get(&id) else { return Ok(()) };
        let State::Live(rows) = &table.state else { return Ok(()) };
        let schema = table.schema.clone();
        let _ = base.send(Base { schema: schema.clone(), stored: rows.stored().clone() });
        let journal = Changes::new(&self.replica.write_cache);
        self.audit =
            Some(Audit { schema, storage: rows.storage(), commit: PgXid(0), journal, marker, reply });
        Ok(())
    }
}
