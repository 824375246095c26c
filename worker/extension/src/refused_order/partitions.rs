//! Lets a table that is partitioned by a list of texts be read and pruned.
//!
//! PostgreSQL sorts the listed values in order to search them. This session's description of the key is given the
//! `pattern_ops` family, which sorts by bytes, and has the same equality. It lacks `<`, which so prunes nothing.

use pgrx::{
    PgRelation,
    pg_sys::{self, Oid},
};

use crate::compat;

/// The family that is replaced, the one in its place, and that one's comparison.
const BY_BYTES: [(Oid, Oid, u32); 2] = [
    (pg_sys::TEXT_BTREE_FAM_OID, pg_sys::TEXT_PATTERN_BTREE_FAM_OID, pg_sys::F_BTTEXT_PATTERN_CMP),
    (pg_sys::BPCHAR_BTREE_FAM_OID, pg_sys::BPCHAR_PATTERN_BTREE_FAM_OID, pg_sys::F_BTBPCHAR_PATTERN_CMP),
];

/// Also covers the partitions that are partitioned in turn.
///
/// # Safety
/// The table is a partitioned one.
pub(super) unsafe fn search_lists_by_bytes(table: Oid) {
    // SAFETY: the key and the partitions' description last while the table is open. A list has one key column.
    unsafe {
        pg_sys::check_stack_depth();
        // The lock stays until the transaction ends, as the planner's would.
        pg_sys::LockRelationOid(table, pg_sys::AccessShareLock as _);
        let relation = PgRelation::open(table);
        let key = &*compat::partition_key(relation.as_ptr());
        if key.strategy as u8 == b'l'
            && *key.collations == pg_sys::DEFAULT_COLLATION_OID
            && *key.input_types != pg_sys::NAMEOID
            && let Some(&(_, family, compare)) = BY_BYTES.iter().find(|(usual, ..)| *usual == *key.families)
        {
            pg_sys::fmgr_info_cxt(compare.into(), key.comparisons, (*relation.as_ptr()).rd_partkeycxt);
            *key.families = family;
        }
        let parts = &*pg_sys::RelationGetPartitionDesc(relation.as_ptr(), true);
        let inner =
            (0..parts.nparts as usize).filter(|&at| !*parts.is_leaf.add(at)).map(|at| *parts.oids.add(at));
        for part in Vec::from_iter(inner) {
            search_lists_by_bytes(part);
        }
    }
}
