//! Everything that talks to the primary: connections, requirements, what Tailrace installs there, the
//! replication stream and table copies.

mod access;
mod catalog;
mod commit_marks;
mod connect;
mod copy;
mod demands;
mod error;
#[cfg(test)]
mod fuzz;
mod gate;
mod install;
mod login_rules;
mod notice;
mod passwords;
pub mod pgoutput;
mod planning;
mod requirements;
mod sequences;
mod session;
mod slot;
mod stream;
mod subtransactions;
mod unfollowed;
mod wire;

pub use access::Access;
pub use catalog::{CatalogReader, KnownFiles, MAX_SCOPE, NewFile, Reading, Witness, unmatched_patterns};
pub use commit_marks::{CommitMark, CommitMarks};
pub use connect::{Source, Transport, end_point_hash};
pub use copy::{Copied, CopyProgress, CopyWorkers, RowSink, copy_table};
pub use demands::{Demands, demands};
pub use error::SourceError;
pub use gate::{Finding, Gate};
pub use install::{Detached, LISTING_BATCH, Listing, Review, detach, install, setup_script};
pub use notice::{SchemaNotice, ShapeColumn, SigningKey, TableName, TableShape};
pub use passwords::{Password, Passwords};
pub use requirements::{Requirement, advice, check, require, wal_advice};
pub use sequences::read_sequences;
pub use session::{Probe, Session, SlotInfo};
pub use slot::{create_slot, drop_slot, slot_name, timeline_end, unconfirmed_wal};
pub use stream::{Stream, StreamEvent};
pub use subtransactions::{Subtransactions, Unconfirmed};
pub use unfollowed::require_followable;
pub use wire::{HEADER_BYTES, header, scram_binding};

/// The name of our schema, our publication and our connections, and the prefix of our messages.
const NAME: &str = "tailrace";
