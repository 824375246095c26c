//! Keeps EXPLAIN ANALYZE from telling more than the primary's about rows that row security or a security barrier hides.
//!
//! Why nothing leaks. Whether an extent is skipped, fetched, filtered on columns or aggregated depends on all of its
//! rows. So while it is measured, a scan that may meet hidden rows does none of that: it hands each row to
//! PostgreSQL's conditions, in PostgreSQL's order, as a sequential scan would. An index scan is bounded only by
//! conditions that PostgreSQL would put ahead of a policy, and does not count the rows that it then rejects.

use std::iter;

use pgrx::pg_sys;

use crate::nodes;

/// Whether a scan at this level of a query may meet hidden rows, or get their values as parameters.
///
/// # Safety
/// The level is being planned.
pub(crate) unsafe fn may_be_met(root: *mut pg_sys::PlannerInfo) -> bool {
    // SAFETY: a level has its query, and the levels above it outlive it.
    unsafe {
        iter::successors(root.as_ref(), |level| level.parent_root.as_ref()).any(|level| {
            let is_partition = |at: usize| {
                !level.append_rel_array.is_null()
                    && at < level.simple_rel_array_size as usize
                    && (*level.append_rel_array.add(at))
                        .as_ref()
                        .is_some_and(|it| it.parent_reloid != pg_sys::InvalidOid)
            };
            // Partitions come last, and there may be thousands.
            let entries = nodes::items::<pg_sys::RangeTblEntry>((*level.parse).rtable).zip(1..);
            level.qual_security_level > 0
                || entries
                    .take_while(|&(_, at)| !is_partition(at))
                    .any(|(entry, _)| (*entry).security_barrier)
        })
    }
}
