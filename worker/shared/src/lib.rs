//! A node's shared memory: mapped files that the agent writes and PostgreSQL's backends read.
//!
//! Why a reader sees exactly one version. The agent numbers each state that it publishes. Manifests' names are
//! stored under the number from which they hold, pending changes under their commit's version, and neither is ever
//! changed, so what a number means is fixed. All that a version needs is stored before its number is shown,
//! and its record is deleted in the same LMDB transaction as the first thing that it needs. Every read checks
//! for that record, so a reader gets the whole version or an error, whatever happens to its pin.
//!
//! Eviction cannot change that. Only what a name stands for is evicted: a manifest's contents, a schema, an extent,
//! an index file or a bitmap. A name has one content, and what is fetched again is checked against it.

mod batch;
mod collect;
mod control;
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
mod publisher;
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
pub use item::{CacheKind, Cached, GraphListName, ManifestName, read_verified};
pub use live::LiveRows;
pub use paths::Paths;
pub use publisher::{Batch, Publisher};
pub use reader::Reader;
pub use scan::{Direction, Everything, Scan, ScanFilter, Statistics};
pub use snapshot::NodeSnapshot;
pub use table::Table;
pub use usage::{Counters, Usage, UsageSlot};
