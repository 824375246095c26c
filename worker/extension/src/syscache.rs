//! Lookups in the node's catalog. Any OID may be asked for: a missing object gives `None`, zero or an error.

use std::ffi::{CStr, CString, c_int};

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier::Type as Cache};

pub(crate) const INTERNAL_LANGUAGE: u32 = 12;
pub(crate) const C_LANGUAGE: u32 = 13;
pub(crate) const SQL_LANGUAGE: u32 = 14;

/// `current_setting`, with one argument and with two.
pub(crate) const CURRENT_SETTING: [u32; 2] = [2077, 3294];

/// Defines a safe name for each of PostgreSQL's functions that take an OID and return a plain value.
macro_rules! lookups {
    ($($(#[$doc:meta])* $name:ident = $function:ident -> $result:ty;)*) => {$(
        $(#[$doc])*
        pub(crate) fn $name(object: Oid) -> $result {
            // SAFETY: it only reads the catalog, and pgrx catches the error for a missing object.
            unsafe { pg_sys::$function(object) as $result }
        }
    )*};
}

lookups! {
    /// The type with domains taken off.
    base_type = getBaseType -> Oid;
    /// Zero unless the type is an array.
    element_type = get_element_type -> Oid;
    /// One of `TYPTYPE_*`.
    type_kind = get_typtype -> u8;
    range_subtype = get_range_subtype -> Oid;
    multirange_range = get_multirange_range -> Oid;
    /// One of `RELKIND_*`.
    relation_kind = get_rel_relkind -> u8;
    /// One of `RELPERSISTENCE_*`.
    relation_persistence = get_rel_persistence -> u8;
    is_partition = get_rel_relispartition -> bool;
    is_deterministic = get_collation_isdeterministic -> bool;
    /// Zero if the operator has none.
    commutator = get_commutator -> Oid;
}

/// Defines a safe name for each of PostgreSQL's functions that give an object's name.
macro_rules! names {
    ($($name:ident = $function:ident;)*) => {$(
        pub(crate) fn $name(object: Oid) -> CString {
            // SAFETY: it only reads the catalog, and gives null or a C string.
            let name = unsafe { pg_sys::$function(object).as_ref().map(|name| CStr::from_ptr(name)) };
            name.unwrap_or_default().to_owned()
        }
    )*};
}

names! {
    function_name = get_func_name;
    operator_name = get_opname;
    relation_name = get_rel_name;
    type_name = format_type_be;
}

/// The types of an operator's left and right operands.
pub(crate) fn operand_types(operator: Oid) -> [Oid; 2] {
    let [mut left, mut right] = [pg_sys::InvalidOid; 2];
    // SAFETY: it only reads the catalog, and writes the two variables.
    unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
    [left, right]
}

pub(crate) fn output_function(type_oid: Oid) -> Oid {
    let mut function = pg_sys::InvalidOid;
    // SAFETY: it only reads the catalog, and writes the two variables.
    unsafe { pg_sys::getTypeOutputInfo(type_oid, &mut function, &mut false) };
    function
}

pub(crate) fn function_language(function: Oid) -> Option<u32> {
    with_row(pg_sys::SysCacheIdentifier::PROCOID, function, |row| {
        // SAFETY: it is a row of `pg_proc`.
        unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).prolang.to_u32() }
    })
}

/// Reads columns of type `text` from an object's catalog row. A null reads as empty.
pub(crate) fn texts<const N: usize>(cache: Cache, object: Oid, columns: [u32; N]) -> Option<[CString; N]> {
    with_row(cache, object, |row| {
        columns.map(|column| {
            let mut is_null = false;
            // SAFETY: the row is from that cache.
            let value = unsafe { pg_sys::SysCacheGetAttr(cache as c_int, row, column as _, &mut is_null) };
            if is_null {
                return CString::default();
            }
            // SAFETY: the column is a `text`, and is not null.
            unsafe { CStr::from_ptr(pg_sys::text_to_cstring(value.cast_mut_ptr())) }.to_owned()
        })
    })
}

/// Shows `read` an object's catalog row, if it has one.
pub(crate) fn with_row<T>(cache: Cache, object: Oid, read: impl FnOnce(pg_sys::HeapTuple) -> T) -> Option<T> {
    // SAFETY: each cache that callers name has one key, an OID.
    let row = unsafe { pg_sys::SearchSysCache1(cache as c_int, object.into()) };
    (!row.is_null()).then(|| {
        let result = read(row);
        // SAFETY: this was the row's last use.
        unsafe { pg_sys::ReleaseSysCache(row) };
        result
    })
}
