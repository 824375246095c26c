//! Computes the stored generated columns that the stream leaves out.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, NodeTag};
use tailrace_model::TableSchema;

use super::settings;
use crate::nodes;

/// PostgreSQL's defaults for the settings on which some functions depend although they are called immutable.
const DEFAULTS: [(&CStr, &CStr); 3] =
    [(c"bytea_output", c"hex"), (c"extra_float_digits", c"1"), (c"xmlbinary", c"base64")];

pub(super) struct Generated {
    writer: Writer,
    context: *mut pg_sys::ExprContext,
    /// With the position of each one's attribute.
    expressions: Vec<(usize, *mut pg_sys::ExprState)>,
}

/// Stands in for whoever wrote the row. The expression is the table owner's code, so it must neither run with
/// the reader's rights nor follow the reader's settings.
struct Writer {
    user: pg_sys::Oid,
    search_path: CString,
}

impl Generated {
    /// Everything is allocated in the current memory context.
    pub(super) unsafe fn prepare(relation: pg_sys::Relation, schema: &TableSchema) -> Self {
        // SAFETY: the relation is open, and has a default for each of the schema's generated columns.
        unsafe {
            let search_path = format!("\"{}\", public, pg_temp", schema.namespace.replace('"', "\"\""));
            let writer = Writer {
                user: (*(*relation).rd_rel).relowner,
                search_path: CString::new(nodes::server_text(&search_path)).unwrap_or_default(),
            };
            let columns = schema.columns.iter().filter(|column| column.generated);
            let expressions = columns.map(|column| {
                let mut expression = pg_sys::build_column_default(relation, column.number.into());
                // The value may break a check that its domain got later.
                while let Some(checked) =
                    nodes::downcast::<pg_sys::CoerceToDomain>(expression, NodeTag::T_CoerceToDomain)
                {
                    expression = checked.arg.cast();
                }
                let planned = pg_sys::expression_planner(expression.cast());
                (column.number as usize - 1, pg_sys::ExecInitExpr(planned, std::ptr::null_mut()))
            });
            let expressions = writer.run(|| expressions.collect());
            Self { writer, context: pg_sys::CreateStandaloneExprContext(), expressions }
        }
    }

    /// The slot holds the row's other columns.
    pub(super) unsafe fn compute(&self, slot: *mut pg_sys::TupleTableSlot) {
        // SAFETY: the slot is the relation's, so it has a place for each attribute.
        unsafe {
            (*self.context).ecxt_scantuple = slot;
            self.writer.run(|| {
                for &(at, expression) in &self.expressions {
                    let is_null = &mut *(*slot).tts_isnull.add(at);
                    // Ingest has filled in a value that an update kept.
                    if *is_null {
                        *(*slot).tts_values.add(at) = nodes::evaluate(expression, self.context, is_null);
                    }
                }
            });
        }
    }
}

impl Writer {
    /// If `work` raises an error, the transaction's abort restores the user and the settings.
    unsafe fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the user and the level of settings are put back here, or else by the abort.
        unsafe {
            let (mut reader, mut flags) = (pg_sys::InvalidOid, 0);
            pg_sys::GetUserIdAndSecContext(&mut reader, &mut flags);
            let restricted = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
            pg_sys::SetUserIdAndSecContext(self.user, flags | restricted as i32);
            let level = pg_sys::NewGUCNestLevel();
            settings::set(c"search_path", self.search_path.as_ptr());
            DEFAULTS.iter().for_each(|(name, value)| settings::set(name, value.as_ptr()));
            let result = work();
            pg_sys::AtEOXact_GUC(false, level);
            pg_sys::SetUserIdAndSecContext(reader, flags);
            result
        }
    }
}
