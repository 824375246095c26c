//! Lets a query print a stored value that the primary did not send whole, and refuses it any other use.
//!
//! Why no answer differs. Such a value prints here as it did on the primary, which decoding checks. Before a query is
//! planned, [`Uses`] follows each one from its column, and refuses the query unless the value ends up printed, or in a
//! function that is known not to look at what is lost. A function's own query may not return one, so no variable or
//! parameter ever holds one. What the planner adds later, such as a function's body, may not read such a column at all.

mod types;
mod uses;

use std::{cell::RefCell, iter::successors};

use pgrx::pg_sys::{self, Oid};
use tailrace_model::{Column, Encoding, TableSchema};
pub(crate) use types::prints_inexactly;

use self::{
    types::inexact_parts,
    uses::{CHECKED_MARK, Uses},
};
use crate::{error::refuse, syscache};

thread_local! {
    /// The types whose uses were checked in the query that is being planned.
    static CHECKED: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

/// The checks of the query that is being planned. Dropping it puts an outer query's back, also after an error.
pub(crate) struct CheckedUses {
    outer: Vec<Oid>,
}

impl Drop for CheckedUses {
    fn drop(&mut self) {
        CHECKED.set(std::mem::take(&mut self.outer));
    }
}

/// Refuses a query that does more with an inexact value than print it. Keep the result while the query is planned.
///
/// # Safety
/// The query has been rewritten, and may be changed.
pub(crate) unsafe fn check_query(query: *mut pg_sys::Query) -> CheckedUses {
    // SAFETY: the caller vouches for the query.
    let checked = unsafe { Uses::check_query(query, is_clients_query()) };
    CheckedUses { outer: CHECKED.replace(checked) }
}

/// Whether the client sent the query itself. Every language adds its context to errors while it runs a query, and
/// for a client's own only the parameters are added.
fn is_clients_query() -> bool {
    unsafe extern "C-unwind" {
        fn ParamsErrorCallback(argument: *mut std::ffi::c_void);
    }
    // SAFETY: the stack is a list of live callbacks.
    let mut contexts = unsafe { successors(pg_sys::error_context_stack.as_ref(), |it| it.previous.as_ref()) };
    contexts.all(|it| {
        it.callback.is_some_and(|callback| callback as *const () == ParamsErrorCallback as *const ())
    })
}

/// Refuses a scan of an inexact column whose uses were not checked. `used` has the numbers of the scanned columns.
pub(crate) fn check_scan(entry: &pg_sys::RangeTblEntry, schema: &TableSchema, used: &[i16]) {
    let columns = schema.columns.iter().filter(|column| used.contains(&0) || used.contains(&column.number));
    let is_checked =
        |part: &Oid| entry.enrtuples == CHECKED_MARK && CHECKED.with_borrow(|it| it.contains(part));
    if let Some(part) = columns.flat_map(lossy_parts).find(|part| !is_checked(part)) {
        refuse_use(part);
    }
}

/// # Safety
/// The expression is a generated column's, of the table with this schema.
pub(crate) unsafe fn check_generator(expression: *mut pg_sys::Node, schema: &TableSchema) {
    // SAFETY: the caller vouches for the expression.
    unsafe { Uses::check_expression(expression, schema.id.0.into()) }
}

/// The types whose values this column does not store whole.
fn lossy_parts(column: &Column) -> Vec<Oid> {
    match column.encoding {
        Encoding::Text | Encoding::Binary => {
            let mut parts = inexact_parts(column.type_oid.into());
            parts.retain(|&part| part == pg_sys::XMLOID || column.encoding == Encoding::Text);
            parts
        }
        _ => Vec::new(),
    }
}

fn refuse_use(type_oid: Oid) -> ! {
    let name = syscache::type_name(type_oid).to_string_lossy().into_owned();
    let why = match type_oid {
        pg_sys::XMLOID => "the primary sends it without its declaration",
        _ => "the primary sends it as text, which may not hold all of it",
    };
    refuse(format!("a node can only print a stored value of type {name}, because {why}"))
}
