//! Finds the [`Class`] of a type, and those of an operator's operands.

use pgrx::pg_sys::{self, Oid};
use tailrace_model::Class;

pub(super) fn of_type(type_oid: Oid) -> Option<Class> {
    Class::of(type_oid.to_u32())
}

/// The name and the operands' classes of one of PostgreSQL's own binary operators.
pub(super) unsafe fn of_operator(operator: Oid) -> Option<(&'static [u8], [Class; 2])> {
    if !is_built_in(operator) {
        return None;
    }
    // SAFETY: a built-in operator exists, so its name is a C string.
    unsafe {
        let [mut left, mut right] = [pg_sys::InvalidOid; 2];
        pg_sys::op_input_types(operator, &mut left, &mut right);
        let classes = [of_type(left)?, of_type(right)?];
        Some((std::ffi::CStr::from_ptr(pg_sys::get_opname(operator)).to_bytes(), classes))
    }
}

pub(super) fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}
