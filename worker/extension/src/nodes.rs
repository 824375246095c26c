//! PostgreSQL's lists, nodes and slots: the inline functions and macros that pgrx does not bind.

use std::{
    ffi::{CStr, c_void},
    ptr, slice,
};

use pgrx::{
    pg_guard,
    pg_sys::{self, Datum},
};

/// Keeps one flag with a plan, in a form that PostgreSQL can copy and send to workers.
pub(crate) fn set_private_flag(plan: &mut pg_sys::CustomScan, flag: bool) {
    if flag {
        // SAFETY: null is the empty list.
        plan.custom_private = unsafe { pg_sys::lappend_int(ptr::null_mut(), 1) };
    }
}

pub(crate) fn private_flag(plan: &pg_sys::CustomScan) -> bool {
    !plan.custom_private.is_null()
}

/// The numbers of the relation's columns that the expressions use, rising. 0 is the whole row.
///
/// # Safety
/// Each is null, an expression or a list of them.
pub(crate) unsafe fn columns_in(
    expressions: impl IntoIterator<Item = *mut pg_sys::Node>,
    relation: pg_sys::Index,
) -> Vec<i16> {
    let mut used = ptr::null_mut();
    // SAFETY: the caller vouches for the expressions.
    expressions
        .into_iter()
        .for_each(|expression| unsafe { pg_sys::pull_varattnos(expression, relation, &mut used) });
    let members = std::iter::successors(Some(-1), |&last| {
        // SAFETY: `used` is null, or the set that PostgreSQL has just made.
        Some(unsafe { pg_sys::bms_next_member(used, last) }).filter(|&next| next >= 0)
    });
    members.skip(1).map(|member| (member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16).collect()
}

/// As [`columns_in`], for a scan's result and its conditions.
///
/// # Safety
/// The target is the planner's, and the list holds `RestrictInfo`s.
pub(crate) unsafe fn scanned_columns(
    target: &pg_sys::PathTarget,
    restrictions: *mut pg_sys::List,
    relation: pg_sys::Index,
) -> Vec<i16> {
    // SAFETY: the caller vouches for the list.
    let clauses = unsafe { refs::<pg_sys::RestrictInfo>(restrictions) }.map(|it| it.clause.cast());
    // SAFETY: a restriction has an expression, and a target a list of them.
    unsafe { columns_in(clauses.chain([target.exprs.cast()]), relation) }
}

/// Shows `see` every node of a tree, subqueries included, each before its parts.
///
/// # Safety
/// `tree` is null, a query, an expression or a list of them.
pub(crate) unsafe fn visit(tree: *mut pg_sys::Node, mut see: &mut dyn FnMut(*mut pg_sys::Node)) {
    #[pg_guard]
    unsafe extern "C-unwind" fn step(node: *mut pg_sys::Node, see: *mut c_void) -> bool {
        // SAFETY: `see` is the argument of `visit`, and a node's tag says what it is.
        unsafe {
            let Some(tag) = node.as_ref().map(|node| node.type_) else { return false };
            (*see.cast::<&mut dyn FnMut(*mut pg_sys::Node)>())(node);
            match tag {
                pg_sys::NodeTag::T_Query => pg_sys::query_tree_walker(node.cast(), Some(step), see, 0),
                _ => pg_sys::expression_tree_walker(node, Some(step), see),
            }
        }
    }
    // SAFETY: the caller vouches for the tree. A guarded function raises its errors as C does.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| step(tree, (&raw mut see).cast())) };
}

/// A list of these pointers, in the current memory context.
pub(crate) fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: the list is null, or what the last call gave.
    items.into_iter().fold(ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// Takes off the casts that leave a value as it is.
///
/// # Safety
/// `node` is an expression.
pub(crate) unsafe fn without_relabeling(mut node: *mut pg_sys::Node) -> *mut pg_sys::Node {
    // SAFETY: the node is an expression, and so is a label's argument.
    while let Some(label) = unsafe { downcast::<pg_sys::RelabelType>(node, pg_sys::NodeTag::T_RelabelType) } {
        node = label.arg.cast();
    }
    node
}

/// The bytes of a varlena, detoasted.
///
/// # Safety
/// The datum is a varlena. The slice lasts as long as it and the current memory context do.
pub(crate) unsafe fn contents<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: the caller vouches for the datum, which is read once it is whole.
    unsafe { pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr())) }
}

/// The elements of an array, with `None` for NULL.
///
/// # Safety
/// The datum is an array. The elements last as long as it and the current memory context do.
pub(crate) unsafe fn elements(datum: Datum) -> Vec<Option<Datum>> {
    // SAFETY: the caller vouches for the array, and PostgreSQL gives `count` values and flags.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let (element, mut length, mut by_value, mut align) = ((*array).elemtype, 0, false, 0);
        pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
        let (mut datums, mut nulls, mut count) = (ptr::null_mut(), ptr::null_mut(), 0);
        pg_sys::deconstruct_array(
            array,
            element,
            length.into(),
            by_value,
            align,
            &mut datums,
            &mut nulls,
            &mut count,
        );
        (0..count as usize).map(|at| (!*nulls.add(at)).then(|| *datums.add(at))).collect()
    }
}

/// The pointers in a list. Null is the empty list.
///
/// # Safety
/// `list` is a list of pointers to `T`, and does not change while it is read.
pub(crate) unsafe fn items<T>(list: *mut pg_sys::List) -> impl Iterator<Item = *mut T> {
    // SAFETY: an empty list is null.
    let cells = match unsafe { list.as_ref() } {
        // SAFETY: a list has that many cells.
        Some(list) => unsafe { slice::from_raw_parts(list.elements, list.length as usize) },
        None => &[],
    };
    // SAFETY: the caller vouches that they hold pointers.
    cells.iter().map(|cell| unsafe { cell.ptr_value }.cast())
}

/// As [`items`], for reading.
///
/// # Safety
/// `list` is a list of pointers to `T`, of which none is null. They last for `'a`, and do not change meanwhile.
pub(crate) unsafe fn refs<'a, T: 'a>(list: *mut pg_sys::List) -> impl Iterator<Item = &'a T> {
    // SAFETY: the caller vouches for the list and its items.
    unsafe { items::<T>(list).map(|item| &*item) }
}

/// The node as a `T`, if it has that tag.
///
/// # Safety
/// `node` is null or a node, and `tag` is `T`'s.
pub(crate) unsafe fn downcast<'a, T>(node: *mut pg_sys::Node, tag: pg_sys::NodeTag) -> Option<&'a T> {
    // SAFETY: the tag says what the node is.
    unsafe { node.as_ref().filter(|node| node.type_ == tag).map(|_| &*node.cast()) }
}

/// A zeroed node in the current memory context.
///
/// # Safety
/// `T` begins with a node whose tag is `tag`.
pub(crate) unsafe fn make<'a, T>(tag: pg_sys::NodeTag) -> &'a mut T {
    // SAFETY: the allocation has the size of `T`, and all zeros is a valid node.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        (*node.cast::<pg_sys::Node>()).type_ = tag;
        &mut *node.cast()
    }
}

/// Our own text in the database's encoding, as the contents of a `text`.
pub(crate) fn server_text(text: &str) -> Vec<u8> {
    let (start, length) = (text.as_ptr().cast(), text.len() as _);
    // SAFETY: PostgreSQL gives back its argument, or else a C string.
    unsafe {
        let converted = pg_sys::pg_any_to_server(start, length, pg_sys::pg_enc::PG_UTF8 as _);
        if ptr::eq(converted, start) { text.into() } else { CStr::from_ptr(converted).to_bytes().into() }
    }
}

/// # Safety
/// `relation` is open.
pub(crate) unsafe fn relation_name(relation: pg_sys::Relation) -> String {
    // SAFETY: an open relation has its row, whose name is a C string.
    unsafe { CStr::from_ptr((*(*relation).rd_rel).relname.data.as_ptr()) }.to_string_lossy().into_owned()
}

/// Evaluates an expression, as `ExecEvalExpr` does.
///
/// # Safety
/// The expression was initialized for this context.
pub(crate) unsafe fn evaluate(
    expression: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    is_null: &mut bool,
) -> pg_sys::Datum {
    // SAFETY: the caller vouches for the expression and the context.
    unsafe {
        let run = (*expression).evalfunc.expect("an initialized expression has a function");
        pg_sys::ffi::pg_guard_ffi_boundary(|| run(expression, context, is_null))
    }
}

/// Empties a slot, as `ExecClearTuple` does.
///
/// # Safety
/// The slot is a virtual one, whose clearing cannot fail.
#[inline]
pub(crate) unsafe fn clear_slot(slot: *mut pg_sys::TupleTableSlot) {
    // SAFETY: the caller vouches for the slot.
    unsafe { (*(*slot).tts_ops).clear.expect("every kind of slot can be cleared")(slot) }
}

/// Sets one of a slot's values.
///
/// # Safety
/// The slot is a virtual one, whose attribute at that place has the value's type.
#[inline]
pub(crate) unsafe fn set_value(slot: *mut pg_sys::TupleTableSlot, place: usize, value: Option<Datum>) {
    // SAFETY: a slot has a value and a flag for each attribute.
    unsafe {
        *(*slot).tts_values.add(place) = value.unwrap_or(Datum::null());
        *(*slot).tts_isnull.add(place) = value.is_none();
    }
}

/// Marks a slot as holding a row, as `ExecStoreVirtualTuple` does.
///
/// # Safety
/// The slot is an empty virtual one, whose values have all been set.
#[inline]
pub(crate) unsafe fn mark_filled(slot: *mut pg_sys::TupleTableSlot) {
    // SAFETY: the caller vouches for the slot.
    let slot = unsafe { &mut *slot };
    slot.tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
    // SAFETY: a slot has its descriptor.
    slot.tts_nvalid = unsafe { (*slot.tts_tupleDescriptor).natts } as i16;
}

/// Makes a memory context.
///
/// # Safety
/// `parent` is valid. It deletes the result with itself.
pub(crate) unsafe fn child_memory(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    // SAFETY: the caller vouches for the parent, and the name is static.
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, c"tailrace".as_ptr(), 0, 8 << 10, 8 << 20) }
}

/// Runs `work` in a memory context. After an error, PostgreSQL resets the current context by itself.
///
/// # Safety
/// `memory` is valid.
#[inline]
pub(crate) unsafe fn in_memory<T>(memory: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller vouches for the context, and a backend has one thread.
    let before = unsafe { ptr::replace(&raw mut pg_sys::CurrentMemoryContext, memory) };
    let result = work();
    // SAFETY: it was the current one before.
    unsafe { pg_sys::CurrentMemoryContext = before };
    result
}

/// Frees the context's memory for one row, as `ResetExprContext` does.
///
/// # Safety
/// Nothing that was made for the last row is still in use.
#[inline]
pub(crate) unsafe fn reset_row_memory(context: *mut pg_sys::ExprContext) {
    // SAFETY: the caller vouches that nothing in it is in use.
    unsafe {
        let memory = (*context).ecxt_per_tuple_memory;
        if !(*memory).isReset || !(*memory).firstchild.is_null() {
            pg_sys::MemoryContextReset(memory);
        }
    }
}

/// Whether the conditions are true, as `ExecQual` tells.
///
/// # Safety
/// The conditions came from `ExecInitQual`, and the context has their row.
#[inline]
pub(crate) unsafe fn holds(conditions: *mut pg_sys::ExprState, context: *mut pg_sys::ExprContext) -> bool {
    // SAFETY: the caller vouches for the conditions and the context.
    unsafe {
        in_memory((*context).ecxt_per_tuple_memory, || evaluate(conditions, context, &mut false)).value() != 0
    }
}

/// Computes a node's result, as `ExecProject` does.
///
/// # Safety
/// The projection's context has its row.
#[inline]
pub(crate) unsafe fn project(projection: *mut pg_sys::ProjectionInfo) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: a projection's result slot is a virtual one, which its expression fills.
    unsafe {
        let (state, context) = (&raw mut (*projection).pi_state, (*projection).pi_exprContext);
        clear_slot((*state).resultslot);
        in_memory((*context).ecxt_per_tuple_memory, || evaluate(state, context, &mut false));
        mark_filled((*state).resultslot);
        (*state).resultslot
    }
}

/// Gets a node's next row, as `ExecProcNode` does.
///
/// # Safety
/// `node` has been started.
pub(crate) unsafe fn next_row(node: *mut pg_sys::PlanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: the caller vouches for the node.
    unsafe {
        if !(*node).chgParam.is_null() {
            pg_sys::ExecReScan(node);
        }
        let run = (*node).ExecProcNode.expect("a started node has a function");
        pg_sys::ffi::pg_guard_ffi_boundary(|| run(node))
    }
}

/// Whether the slot has no row, as `TupIsNull` tells.
///
/// # Safety
/// `slot` is null or valid.
#[inline]
pub(crate) unsafe fn is_empty(slot: *mut pg_sys::TupleTableSlot) -> bool {
    // SAFETY: the caller vouches for the slot.
    unsafe { slot.as_ref() }.is_none_or(|slot| slot.tts_flags & pg_sys::TTS_FLAG_EMPTY as u16 != 0)
}
