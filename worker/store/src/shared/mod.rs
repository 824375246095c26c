//! A node's shared memory: mapped files that the agent writes and PostgreSQL's backends read.
//!
//! Why a reader sees exactly one version. The agent numbers each state that it publishes. Roots are stored
//! under the number from which they hold, pending changes under their commit's xid, and neither is ever
//! changed, so what a number means is fixed. All that a version needs is stored before its number is shown,
//! and its record is deleted in the same LMDB transaction as the first thing that it needs. Every read checks
//! for that record, so a reader gets the whole version or an error, whatever happens to its pin.

mod control;
mod fetch;
mod index_scan;
mod keyed;
mod publisher;
mod reader;
mod scan;
#[cfg(test)]
mod tests;

pub use control::{Control, MAX_BACKENDS};
pub use fetch::{Cached, Paths, REQUEST_BYTES, Request};
pub use index_scan::{IndexScan, Order};
pub use keyed::Version;
pub use publisher::{Batch, Publisher};
pub use reader::{Reader, Row, Table};
pub use scan::{Direction, Scan};
