//! Begins and ends the journal that an audit needs. An audit is `tailrace verify`'s comparison of one table.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use tailrace_model::{Lsn, TableId};
use tokio::sync::oneshot;

use crate::{
    apply::{Applier, JournalBase},
    write_cache::Changes,
};

pub(crate) struct AuditRequest {
    pub(crate) table: TableId,
    /// Dropped if the table has no rows.
    pub(crate) base: oneshot::Sender<JournalBase>,
    /// Set once the primary has been read. The journal is sent when the applier has passed it.
    pub(crate) marker: Arc<OnceLock<Lsn>>,
    /// Dropped if the table's rows or columns are replaced meanwhile.
    pub(crate) journal: oneshot::Sender<Changes>,
}

#[derive(Default)]
pub(super) struct Audits {
    requested: Option<AuditRequest>,
    running: Option<Running>,
}

struct Running {
    marker: Arc<OnceLock<Lsn>>,
    reply: oneshot::Sender<Changes>,
}

impl Audits {
    pub(super) fn request(&mut self, request: AuditRequest) {
        self.requested = Some(request);
    }

    /// Begins the audit that was requested, and ends the running one at its marker.
    pub(super) fn advance(&mut self, applier: &mut Applier) -> Result<()> {
        // Until the catalog is read, a table's stored rows may have other columns than the primary's.
        if applier.schema_is_stale() {
            return Ok(());
        }
        if let Some(request) = self.requested.take()
            && let Some(base) = applier.begin_journal(request.table)?
        {
            // Here and below, whoever asked may have left.
            let _ = request.base.send(base);
            self.running = Some(Running { marker: request.marker, reply: request.journal });
        }
        let Some(running) = &self.running else { return Ok(()) };
        if running.reply.is_closed() || !applier.tables.has_valid_journal() {
            self.running = None;
            applier.tables.end_journal();
        } else if running.marker.get().is_some_and(|&marker| marker <= applier.lsn())
            && let Some((running, journal)) = self.running.take().zip(applier.tables.end_journal())
        {
            let _ = running.reply.send(journal);
        }
        Ok(())
    }
}
