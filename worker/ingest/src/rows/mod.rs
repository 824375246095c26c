//! A table's rows on their way from memory to files: what the applier fills, and the committer writes.
//!
//! | Upkeep of the files | Module |
//! |---|---|
//! | Deciding on merges | [`compaction`], for [`stored`] |
//! | Doing a merge, or indexing old rows | [`upkeep`] |
//! | Recording the result, with the next flush | [`stored`] |

mod compaction;
mod flush;
mod live;
mod memtable;
mod open_files;
mod pages;
mod stored;
#[cfg(test)]
mod tests;
mod upkeep;

pub(crate) use self::{
    flush::{Flush, Flushed, Frozen, NewCheckpoint, Update},
    live::LiveRows,
    memtable::ROW_OVERHEAD_BYTES,
    open_files::OpenFiles,
    stored::{Edit, Stored, Task},
    upkeep::{Failed, Upkeep},
};
