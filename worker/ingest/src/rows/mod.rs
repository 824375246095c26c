//! A table's rows on their way from memory to files: what the applier fills, and the committer writes.

mod compaction;
mod flush;
mod live;
mod memtable;
mod stored;

pub(crate) use self::{
    flush::{Flush, Flushed, NewCheckpoint, Update},
    live::{LiveRows, OpenFiles},
    memtable::ROW_OVERHEAD_BYTES,
    stored::{Frozen, Stored},
};
