//! A replica's files in an S3-compatible store. See docs/storage.md.
//!
//! Every call blocks, so it belongs on a thread outside the runtime.
//!
//! Why an outage never passes for damage. A file counts as missing only if the store says so and then shows
//! the replica's claim, which a wrong bucket or a confused gateway would not. Any other failure is an [`Outage`].

mod bucket;
mod claim;
mod client;
mod outage;

pub use bucket::Bucket;
pub use claim::Claim;
pub use outage::Outage;
