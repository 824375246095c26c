//! Refuses hypertables once TimescaleDB may have compressed their rows.
//!
//! A hypertable is a parent whose chunks inherit from it, so a node reads it without TimescaleDB. But compression moves
//! a chunk's rows to another table, and the chunk then looks empty. The catalog does not say which chunk that is.

use std::ptr;

use pgrx::{
    PgRelation,
    pg_sys::{self, Datum, Oid, ffi::pg_guard_ffi_boundary},
};

use crate::{error::refuse, syscache};

const PG_DEPEND: u32 = 2608;
const REFCLASSID: i16 = 4;
const REFOBJID: i16 = 5;
/// The index on those columns.
const BY_REFERENCE: u32 = 2674;

unsafe extern "C-unwind" {
    fn has_superclass(relation: Oid) -> bool;
}

/// Refuses a table that inherits from another, if any table has a column of TimescaleDB's compressed type.
pub(crate) fn check_relation(table: Oid) {
    if let Some(compressed) = compressed_type()
        && !syscache::is_partition(table)
        // SAFETY: it only reads the catalog.
        && unsafe { pg_guard_ffi_boundary(|| has_superclass(table)) }
        && has_columns(compressed)
    {
        refuse(
            "a node cannot read hypertables or inherited tables, because TimescaleDB compresses rows here"
                .into(),
        );
    }
}

fn compressed_type() -> Option<Oid> {
    let found = |oid: Oid| (oid != pg_sys::InvalidOid).then_some(oid);
    // SAFETY: the name is a C string.
    let schema = found(unsafe { pg_sys::get_namespace_oid(c"_timescaledb_internal".as_ptr(), true) })?;
    let (cache, column) = (pg_sys::SysCacheIdentifier::TYPENAMENSP as _, pg_sys::Anum_pg_type_oid as _);
    let (name, unused) = (c"compressed_data".as_ptr().into(), Datum::null());
    // SAFETY: that cache's keys are a name and a schema.
    found(unsafe { pg_sys::GetSysCacheOid(cache, column, name, schema.into(), unused, unused) })
}

/// Whether any relation has a column of this type.
fn has_columns(type_oid: Oid) -> bool {
    // SAFETY: the keys are the index's first two, and the scan ends before its catalog is closed.
    unsafe {
        let catalog = PgRelation::with_lock(PG_DEPEND.into(), pg_sys::AccessShareLock as _);
        let wanted = [(REFCLASSID, pg_sys::TypeRelationId), (REFOBJID, type_oid)];
        let mut keys = wanted.map(|(column, value)| {
            let (mut key, equal) = (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as _);
            pg_sys::ScanKeyInit(&mut key, column, equal, pg_sys::F_OIDEQ.into(), value.into());
            key
        });
        let scan = pg_sys::systable_beginscan(
            catalog.as_ptr(),
            BY_REFERENCE.into(),
            true,
            ptr::null_mut(),
            2,
            keys.as_mut_ptr(),
        );
        let found = std::iter::repeat_with(|| pg_sys::systable_getnext(scan))
            .take_while(|row| !row.is_null())
            .any(|row| {
                // A row begins with the catalog of the object that depends.
                *pg_sys::heap_tuple_get_struct::<Oid>(row) == pg_sys::RelationRelationId
            });
        pg_sys::systable_endscan(scan);
        found
    }
}
