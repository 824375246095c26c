//! Everything that talks to the primary: sessions, requirements, what Tailrace installs there, the
//! replication stream and table copies.

mod attach;
mod catalog;
mod commit_marks;
mod copy;
mod ddl_message;
mod demands;
#[cfg(test)]
mod fuzz;
mod gate;
mod install;
mod login_rules;
pub mod pgoutput;
mod planning;
mod probe;
mod requirements;
mod sequences;
mod session;
mod slot;
mod standby_names;
mod stream;
mod subtransactions;
mod unfollowed;

pub use attach::create_slot;
pub use catalog::{
    CatalogReader, CatalogSnapshot, KnownFiles, MAX_SCOPE, NewFile, Witness, unmatched_patterns,
};
pub use commit_marks::{CommitMark, CommitMarks};
pub use copy::{Copied, CopyProgress, CopyWorkers, RowSink, copy_table};
pub use ddl_message::{DdlMessage, ShapeColumn, SigningKey, TableName, TableShape};
pub use demands::{Demands, demands};
pub use gate::{Finding, Gate};
pub use install::{Detached, LISTING_BATCH, Listing, Review, detach, install, setup_script};
pub use probe::{Probe, SlotInfo};
pub use requirements::{Requirement, advice, check, require, wal_advice};
pub use sequences::read_sequences;
pub use session::Session;
pub use slot::{drop_slot, slot_name, timeline_end, unconfirmed_wal};
pub use stream::{Stream, StreamEvent};
pub use subtransactions::{Subtransactions, Unconfirmed};
pub use unfollowed::require_followable;
