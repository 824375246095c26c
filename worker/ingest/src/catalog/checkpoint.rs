//! The checkpoint: the record from which an epoch resumes.

use serde::{Deserialize, Serialize};
use tailrace_model::{FileId, Lsn, PgXid, TypeForm, Version, WireFormat};
use tailrace_source::{CommitMark, SigningKey, TableName};

use crate::{faults::Gap, log::Position};

/// All that the applier needs, beside the tables' manifests, to go on from a version.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    #[serde(rename = "xid")]
    pub(crate) version: Version,
    pub(crate) lsn: Lsn,
    pub(crate) last_commit: Option<CommitMark>,
    /// No later than the start of any transaction that was open.
    pub(crate) replay_from: Position,
    /// The version at which nodes last had to update their catalogs or plans.
    #[serde(rename = "catalog_xid")]
    pub(crate) catalog_version: Version,
    /// A schema change has passed that the catalog does not show yet, so this version must not be served.
    pub(crate) schema_is_stale: bool,
    /// While no version is served: no node has seen this file or a later one. The committer fills it in.
    pub(crate) first_unseen_file: Option<FileId>,
    pub(crate) staged: Staged,
    /// All tables are being copied again, and no version is served until they are all in.
    pub(crate) gap: Option<Gap>,
    /// The replica is new, or its slot is of no more use.
    pub(crate) needs_slot: bool,
    pub(crate) signing_key: Option<SigningKey>,
    /// The first copy is in.
    pub(crate) ready: bool,
    pub(crate) format: WireFormat,
    /// A recent transaction id, by which 32-bit ones are widened.
    pub(crate) recent_pg_xid: PgXid,
    /// The `xmin` of the last full catalog scan that was adopted.
    #[serde(default, rename = "counted")]
    pub(crate) full_scan_xmin: PgXid,
}

impl Checkpoint {
    pub(crate) fn may_be_served(&self) -> bool {
        !self.schema_is_stale && self.gap.is_none()
    }
}

/// What DDL messages have said since the schema became stale, beyond the tables' columns.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Staged {
    /// Forms that types have had, so that values may have been stored in them. `None` is one that is not known.
    pub(crate) type_forms: Vec<(u32, Option<TypeForm>)>,
    /// A trigger failed, so later DDL messages may build on a change that was missed.
    pub(crate) lost_track: bool,
    /// Names that tables have had, and that the settings exclude.
    #[serde(default)]
    pub(crate) excluded_names: Vec<TableName>,
}
