//! The CustomScan that finds rows by primary key.
//!
//! Why it is exact. It is used only where PostgreSQL's equality is equality of the stored bytes, so it finds
//! every row that can match. It removes no condition from the plan, so PostgreSQL still checks each row that
//! it finds, row security included.

mod conditions;
mod execute;
mod plan;

pub(crate) use plan::{add_paths, install};

const NAME: &std::ffi::CStr = c"TailraceKeyLookup";

/// A table of callbacks, which holds a pointer to its name.
struct Methods<T>(T);

// SAFETY: the name is a constant.
unsafe impl<T> Sync for Methods<T> {}
