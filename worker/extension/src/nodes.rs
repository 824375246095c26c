//! Small conveniences for PostgreSQL's lists, nodes and slots, in place of its inline functions.

use std::{ffi::CStr, slice};

use pgrx::pg_sys;

/// # Safety
/// `list` is a list of pointers to `T`, and does not change while it is read.
pub(crate) unsafe fn items<T>(list: *mut pg_sys::List) -> impl Iterator<Item = *mut T> {
    let cells = match unsafe { list.as_ref() } {
        Some(list) => unsafe { slice::from_raw_parts(list.elements, list.length as usize) },
        None => &[],
    };
    cells.iter().map(|cell| unsafe { cell.ptr_value }.cast())
}

/// # Safety
/// `node` is null or a node, and `tag` is `T`'s.
pub(crate) unsafe fn downcast<'a, T>(node: *mut pg_sys::Node, tag: pg_sys::NodeTag) -> Option<&'a T> {
    unsafe { node.as_ref().filter(|node| node.type_ == tag).map(|_| &*node.cast()) }
}

/// A zeroed node in the current memory context.
///
/// # Safety
/// `T` begins with a node whose tag is `tag`.
pub(crate) unsafe fn make<'a, T>(tag: pg_sys::NodeTag) -> &'a mut T {
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        (*node.cast::<pg_sys::Node>()).type_ = tag;
        &mut *node.cast()
    }
}

/// # Safety
/// `descriptor` outlives the slice.
pub(crate) unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    unsafe { (*descriptor).attrs.as_slice((*descriptor).natts as usize) }
}

/// # Safety
/// `relation` is open.
pub(crate) unsafe fn relation_name(relation: pg_sys::Relation) -> String {
    unsafe { CStr::from_ptr((*(*relation).rd_rel).relname.data.as_ptr()) }.to_string_lossy().into_owned()
}

/// # Safety
/// The expression was initialized for this context.
pub(crate) unsafe fn evaluate(
    expression: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    is_null: &mut bool,
) -> pg_sys::Datum {
    unsafe {
        let run = (*expression).evalfunc.expect("an initialized expression has a function");
        pg_sys::ffi::pg_guard_ffi_boundary(|| run(expression, context, is_null))
    }
}

/// # Safety
/// The slot is a virtual one, whose clearing cannot fail.
pub(crate) unsafe fn clear_slot(slot: *mut pg_sys::TupleTableSlot) {
    unsafe { (*(*slot).tts_ops).clear.expect("every kind of slot can be cleared")(slot) }
}
