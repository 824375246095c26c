//! Computes the stored generated columns that the stream leaves out.

use pgrx::pg_sys;
use tailrace_model::TableSchema;

use crate::nodes;

pub(super) struct Generated {
    owner: pg_sys::Oid,
    context: *mut pg_sys::ExprContext,
    /// With the position of each one's attribute.
    expressions: Vec<(usize, *mut pg_sys::ExprState)>,
}

impl Generated {
    /// Everything is allocated in the current memory context.
    pub(super) unsafe fn prepare(relation: pg_sys::Relation, schema: &TableSchema) -> Self {
        unsafe {
            let owner = (*(*relation).rd_rel).relowner;
            let columns = schema.columns.iter().filter(|column| column.generated);
            let expressions = columns.map(|column| {
                let expression = pg_sys::build_column_default(relation, column.number.into());
                let planned = pg_sys::expression_planner(expression.cast());
                (column.number as usize - 1, pg_sys::ExecInitExpr(planned, std::ptr::null_mut()))
            });
            let expressions = as_user(owner, || expressions.collect());
            Self { owner, context: pg_sys::CreateStandaloneExprContext(), expressions }
        }
    }

    /// The slot holds the row's other columns.
    pub(super) unsafe fn compute(&self, slot: *mut pg_sys::TupleTableSlot) {
        unsafe {
            (*self.context).ecxt_scantuple = slot;
            as_user(self.owner, || {
                for &(at, expression) in &self.expressions {
                    let is_null = (*slot).tts_isnull.add(at);
                    *(*slot).tts_values.add(at) = nodes::evaluate(expression, self.context, &mut *is_null);
                }
            });
        }
    }
}

/// The expression is the table owner's code, so it must not run with the reader's rights.
/// If it raises an error, the transaction's abort restores the user and the settings.
unsafe fn as_user<T>(user: pg_sys::Oid, run: impl FnOnce() -> T) -> T {
    unsafe {
        let (mut reader, mut flags) = (pg_sys::InvalidOid, 0);
        pg_sys::GetUserIdAndSecContext(&mut reader, &mut flags);
        let restricted = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
        pg_sys::SetUserIdAndSecContext(user, flags | restricted as i32);
        let level = pg_sys::NewGUCNestLevel();
        let result = run();
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(reader, flags);
        result
    }
}
