//! A node's shared memory: mapped files that the agent writes and PostgreSQL's backends read.
//!
//! A **version** is ingest's number for one state of the tables, and means the same on every node. A **snapshot**
//! ([`NodeSnapshot`]) is one state that this node has published: a checkpoint's manifests, plus the pending commits
//! up to a version. Snapshots have numbers of their own, since one version is published again when a newer checkpoint
//! arrives. The **head** is the newest snapshot, and a backend **pins** those that it reads.
//!
//! Why a reader sees exactly one version. Manifests' names are stored under the number of the snapshot from which
//! they hold, and pending changes under their commit's version. Neither ever changes, so what a snapshot holds is
//! fixed. All that a snapshot needs is stored before it becomes the head, and its record is deleted in the same LMDB
//! transaction as the first thing that it needs. Every read checks for that record, so a reader gets the whole
//! snapshot or an error, whatever happens to its pin.
//!
//! Eviction cannot change that. Only what a name stands for is evicted: a manifest's contents, a schema, the list of
//! graphs, or data from a stored file. A name has one content, and what is fetched again is checked against it.

mod batch;
mod collect;
mod control;
mod dead_entries;
mod error;
mod fetch;
mod index_scan;
mod item;
mod live;
mod lmdb;
mod load;
mod lru;
mod open_extents;
mod paths;
mod pending_keys;
mod publisher;
mod read_ahead;
mod reader;
mod scan;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod usage;

pub use batch::{Row, RowBatch};
pub use control::{Control, HEARTBEAT, Reached};
pub use error::{Refusal, Result, SharedError};
pub use fetch::{REQUEST_BYTES, Request, SequencesAnswer};
pub use index_scan::{IndexScan, Order};
pub use item::{CacheKind, Cached, GraphListName, ManifestName, Slice};
pub use live::LiveRows;
pub use paths::Paths;
pub use publisher::{Batch, Publisher};
pub use reader::Reader;
pub use scan::{Direction, Everything, Scan, ScanFilter, Statistics};
pub use snapshot::NodeSnapshot;
pub use table::Table;
pub use usage::{Counters, Usage, UsageSlot};
