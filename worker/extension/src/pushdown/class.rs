//! Finds the [`Class`] of a type, and those of an operator's operands.

use pgrx::pg_sys::{self, Oid};
use tailrace_model::Class;

use crate::syscache;

pub(super) fn of_type(type_oid: Oid) -> Option<Class> {
    Class::of(type_oid.to_u32())
}

/// The name and the operands' classes of one of PostgreSQL's own binary operators.
pub(super) fn of_operator(operator: Oid) -> Option<(Vec<u8>, [Class; 2])> {
    if !is_built_in(operator) {
        return None;
    }
    let [left, right] = syscache::operand_types(operator);
    let classes = [of_type(left)?, of_type(right)?];
    Some((syscache::operator_name(operator).into_bytes(), classes))
}

pub(super) fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}
