//! What only `tailrace status` and the metrics show. Nothing here steers ingest.

use std::{collections::HashMap, sync::Arc};

use tailrace_model::{TableId, TablePattern};
use tailrace_source::CopyProgress;
use tokio::time::Instant;

#[derive(Default)]
pub(crate) struct Status {
    /// The applier is working through a long log, or through a copy's backlog.
    pub(crate) replaying: bool,
    pub(crate) retained_wal_bytes: u64,
    pub(crate) copies: HashMap<TableId, CopyStatus>,
    pub(crate) unmatched_patterns: Vec<TablePattern>,
}

pub(crate) struct CopyStatus {
    pub(crate) name: String,
    pub(crate) is_system: bool,
    pub(crate) progress: Arc<CopyProgress>,
    /// Why the attempt before this one failed.
    pub(crate) last_error: Option<String>,
}

/// What the primary's administrator should know about its WAL.
#[derive(Default)]
pub(crate) struct Advice {
    pub(crate) sentences: Vec<String>,
    pub(crate) read_at: Option<Instant>,
}
