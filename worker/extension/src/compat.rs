//! What differs in form between PostgreSQL's major versions, under one name each.

use std::{ffi::c_int, slice};

use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary};

#[cfg(feature = "pg14")]
pub(crate) use pg_sys::pg_analyze_and_rewrite_params as analyze_and_rewrite;
#[cfg(not(feature = "pg14"))]
pub(crate) use pg_sys::pg_analyze_and_rewrite_withcb as analyze_and_rewrite;

pub(crate) const MAJOR: u32 = pg_sys::PG_VERSION_NUM / 10_000;

/// In 14, every custom scan must project.
pub(crate) const SUPPORTS_PROJECTION: u32 = cfg_select! {
    feature = "pg14" => 0,
    _ => pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
};

/// As a backend's number, stands for none, and marks a relation that all share.
pub(crate) const NO_BACKEND: c_int = -1;

/// This process's place among the server's.
pub(crate) fn process_number() -> usize {
    // SAFETY: a backend has its place from its start on.
    unsafe {
        cfg_select! {
            any(feature = "pg17", feature = "pg18") => pg_sys::MyProcNumber as usize,
            _ => (*pg_sys::MyProc).pgprocno as usize,
        }
    }
}

/// # Safety
/// `descriptor` outlives the slice.
pub(crate) unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: a descriptor ends in that many attributes. In 18 they follow as many compact ones.
    unsafe {
        let count = (*descriptor).natts as usize;
        let first = cfg_select! {
            feature = "pg18" => (*descriptor).compact_attrs.as_ptr().add(count).cast(),
            _ => (*descriptor).attrs.as_ptr(),
        };
        slice::from_raw_parts(first, count)
    }
}

/// All of PostgreSQL's settings.
///
/// # Safety
/// None is defined while the slice is in use.
pub(crate) unsafe fn settings<'a>() -> &'a [*mut pg_sys::config_generic] {
    // SAFETY: PostgreSQL gives an array of that many.
    unsafe {
        cfg_select! {
            any(feature = "pg14", feature = "pg15") => {
                slice::from_raw_parts(pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions() as usize)
            }
            _ => {
                let mut count = 0;
                slice::from_raw_parts(pg_sys::get_guc_variables(&mut count), count as usize)
            }
        }
    }
}

cfg_select! {
    any(feature = "pg14", feature = "pg15") => {
        type FileAddress = pg_sys::RelFileNode;

        /// The address of a file in this database.
        pub(crate) fn file_address(file: Oid) -> FileAddress {
            // SAFETY: both are set once the session has its database.
            unsafe { FileAddress { spcNode: pg_sys::MyDatabaseTableSpace, dbNode: pg_sys::MyDatabaseId, relNode: file } }
        }

        pub(crate) fn file_of(relation: &pg_sys::RelationData) -> FileAddress {
            relation.rd_node
        }

        /// The keys that a query's rows are grouped by.
        pub(crate) fn group_keys(root: &pg_sys::PlannerInfo) -> *mut pg_sys::List {
            // SAFETY: a planner has its query.
            unsafe { (*root.parse).groupClause }
        }
    }
    _ => {
        type FileAddress = pg_sys::RelFileLocator;

        pub(crate) fn file_address(file: Oid) -> FileAddress {
            // SAFETY: both are set once the session has its database.
            unsafe { FileAddress { spcOid: pg_sys::MyDatabaseTableSpace, dbOid: pg_sys::MyDatabaseId, relNumber: file } }
        }

        pub(crate) fn file_of(relation: &pg_sys::RelationData) -> FileAddress {
            relation.rd_locator
        }

        /// It lacks the keys that the conditions make redundant, and so may be empty although the query groups.
        pub(crate) fn group_keys(root: &pg_sys::PlannerInfo) -> *mut pg_sys::List {
            root.processed_groupClause
        }
    }
}

/// Whether PostgreSQL itself compares bytes under a collation.
pub(crate) fn collates_as_c(collation: Oid) -> bool {
    cfg_select! {
        feature = "pg18" => {
            /// How `pg_locale_struct` begins.
            #[repr(C)]
            struct Locale {
                provider: u8,
                deterministic: bool,
                collate_is_c: bool,
            }
            unsafe extern "C-unwind" {
                fn pg_newlocale_from_collation(collation: Oid) -> *const Locale;
            }
            // SAFETY: it raises an error, or gives a locale that lasts as long as the session.
            collation != pg_sys::InvalidOid
                && unsafe { (*pg_guard_ffi_boundary(|| pg_newlocale_from_collation(collation))).collate_is_c }
        }
        _ => {
            unsafe extern "C-unwind" {
                fn lc_collate_is_c(collation: Oid) -> bool;
            }
            // SAFETY: it only looks in the catalog.
            unsafe { pg_guard_ffi_boundary(|| lc_collate_is_c(collation)) }
        }
    }
}

/// Whether the C library provides the database's default collation.
pub(crate) fn default_collation_is_libc() -> bool {
    cfg_select! {
        feature = "pg14" => true,
        _ => {
            // SAFETY: the session has its database.
            let database = unsafe { pg_sys::MyDatabaseId };
            let provider = crate::syscache::with_row(pg_sys::SysCacheIdentifier::DATABASEOID, database, |row| {
                // SAFETY: it is a row of `pg_database`.
                unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row)).datlocprovider }
            });
            provider == Some(pg_sys::COLLPROVIDER_LIBC as _)
        }
    }
}

/// # Safety
/// `array` is an expression of the query that `root` plans.
pub(crate) unsafe fn estimate_array_length(root: *mut pg_sys::PlannerInfo, array: *mut pg_sys::Node) -> f64 {
    // SAFETY: the caller vouches for both.
    unsafe {
        cfg_select! {
            any(feature = "pg17", feature = "pg18") => pg_sys::estimate_array_length(root, array),
            _ => {
                let _ = root;
                pg_sys::estimate_array_length(array).into()
            }
        }
    }
}

/// # Safety
/// `cache` is of a range type, and the bounds are of its subtype.
pub(crate) unsafe fn make_range(
    cache: *mut pg_sys::TypeCacheEntry,
    [mut lower, mut upper]: [pg_sys::RangeBound; 2],
    is_empty: bool,
) -> *mut pg_sys::RangeType {
    // SAFETY: the caller vouches for the arguments. Without a context for errors, they are raised.
    unsafe {
        cfg_select! {
            any(feature = "pg14", feature = "pg15") => pg_sys::range_serialize(cache, &mut lower, &mut upper, is_empty),
            _ => pg_sys::range_serialize(cache, &mut lower, &mut upper, is_empty, std::ptr::null_mut()),
        }
    }
}

/// A list of a `Var` for each column of a range table entry.
///
/// # Safety
/// `entry` is the query's entry at `relid`.
pub(crate) unsafe fn columns_of_entry(
    entry: *mut pg_sys::RangeTblEntry,
    relid: pg_sys::Index,
) -> *mut pg_sys::List {
    let (no_names, mut columns) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: the caller vouches for the entry, and names need not be asked for.
    unsafe {
        cfg_select! {
            feature = "pg18" => {
                let plain = pg_sys::VarReturningType::VAR_RETURNING_DEFAULT;
                pg_sys::expandRTE(entry, relid as _, 0, plain, -1, false, no_names, &mut columns);
            }
            _ => { pg_sys::expandRTE(entry, relid as _, 0, -1, false, no_names, &mut columns); }
        }
    }
    columns
}

/// Gives a call that returns a set the store for its rows, and their descriptor.
///
/// # Safety
/// The function is declared to return a set: of records, or else of one column.
pub(crate) unsafe fn begin_rows(call: pg_sys::FunctionCallInfo, are_records: bool) {
    // SAFETY: such a call comes with a `ReturnSetInfo`, and what is made here lasts as long as the query.
    unsafe {
        cfg_select! {
            feature = "pg14" => {
                let result = &mut *(*call).resultinfo.cast::<pg_sys::ReturnSetInfo>();
                crate::nodes::in_memory((*result.econtext).ecxt_per_query_memory, || {
                    if are_records {
                        pg_sys::get_call_result_type(call, std::ptr::null_mut(), &mut result.setDesc);
                    } else {
                        result.setDesc = pg_sys::CreateTupleDescCopy(result.expectedDesc);
                    }
                    result.returnMode = pg_sys::SetFunctionReturnMode::SFRM_Materialize;
                    result.setResult = pg_sys::tuplestore_begin_heap(true, false, pg_sys::work_mem);
                })
            }
            _ => pg_sys::InitMaterializedSRF(call, if are_records { 0 } else { pg_sys::MAT_SRF_USE_EXPECTED_DESC }),
        }
    }
}

/// The two locales of a collation of the C library.
pub(crate) fn locales_of(collation: Oid) -> Option<[std::ffi::CString; 2]> {
    let cache = pg_sys::SysCacheIdentifier::COLLOID;
    cfg_select! {
        feature = "pg14" => crate::syscache::with_row(cache, collation, |row| {
            // SAFETY: it is a row of `pg_collation`, whose names are C strings.
            unsafe {
                let found = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_collation>(row);
                [&found.collcollate, &found.collctype].map(|name| std::ffi::CStr::from_ptr(name.data.as_ptr()).into())
            }
        }),
        _ => {
            let columns = [pg_sys::Anum_pg_collation_collcollate, pg_sys::Anum_pg_collation_collctype];
            crate::syscache::texts(cache, collation, columns)
        }
    }
}

/// How `PartitionKeyData` begins. Each array has an element for each column of the key.
#[repr(C)]
pub(crate) struct PartitionKey {
    #[cfg(any(feature = "pg14", feature = "pg15"))]
    pub(crate) strategy: i8,
    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
    pub(crate) strategy: c_int,
    count: i16,
    columns: *mut i16,
    expressions: *mut pg_sys::List,
    pub(crate) families: *mut Oid,
    pub(crate) input_types: *mut Oid,
    pub(crate) comparisons: *mut pg_sys::FmgrInfo,
    pub(crate) collations: *mut Oid,
}

/// # Safety
/// `relation` is an open partitioned table.
pub(crate) unsafe fn partition_key(relation: pg_sys::Relation) -> *mut PartitionKey {
    unsafe extern "C-unwind" {
        fn RelationGetPartitionKey(relation: *mut std::ffi::c_void) -> *mut std::ffi::c_void;
    }
    // SAFETY: the caller vouches for the table.
    unsafe { pg_guard_ffi_boundary(|| RelationGetPartitionKey(relation.cast())).cast() }
}
