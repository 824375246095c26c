//! Finds the conditions that fix a primary key.

use pgrx::pg_sys::{self, NodeTag};
use tailrace_model::{Column, Encoding, TableSchema};

use crate::nodes::{downcast, items};

/// `column = value`, or `column = ANY (value)`.
pub(super) struct Equality {
    pub(super) column: i16,
    pub(super) value: *mut pg_sys::Node,
    pub(super) is_array: bool,
}

/// One equality for each column of the key, if there is one for each.
pub(super) unsafe fn of_key(
    root: *mut pg_sys::PlannerInfo,
    rel: pg_sys::Index,
    schema: &TableSchema,
    restrictions: *mut pg_sys::List,
) -> Option<Vec<Equality>> {
    let best = |column: &Column| {
        let clauses =
            unsafe { items::<pg_sys::RestrictInfo>(restrictions).map(|info| (*info).clause.cast()) };
        clauses
            .filter_map(|clause| unsafe { equality(root, rel, column, clause) })
            .min_by_key(|found| found.is_array)
    };
    let key: Vec<_> = schema.key.iter().map(|&at| best(&schema.columns[at])).collect::<Option<_>>()?;
    (!key.is_empty()).then_some(key)
}

unsafe fn equality(
    root: *mut pg_sys::PlannerInfo,
    rel: pg_sys::Index,
    column: &Column,
    clause: *mut pg_sys::Node,
) -> Option<Equality> {
    unsafe {
        let (operator, collation, arguments, is_array) =
            match downcast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr) {
                Some(call) => (call.opno, call.inputcollid, call.args, false),
                None => {
                    let any = downcast::<pg_sys::ScalarArrayOpExpr>(clause, NodeTag::T_ScalarArrayOpExpr);
                    any.filter(|any| any.useOr).map(|any| (any.opno, any.inputcollid, any.args, true))?
                }
            };
        let [left, right] = items::<pg_sys::Node>(arguments).collect::<Vec<_>>().try_into().ok()?;
        let value = if is_column(left, rel, column) {
            right
        } else if !is_array && is_column(right, rel, column) {
            left
        } else {
            return None;
        };
        let usable = compares_bytes(operator, collation, column.encoding)
            && !pg_sys::bms_is_member(rel as i32, pg_sys::pull_varnos(root, value))
            && !pg_sys::contain_volatile_functions(value)
            && !pg_sys::contain_subplans(value);
        usable.then_some(Equality { column: column.number, value, is_array })
    }
}

unsafe fn is_column(mut node: *mut pg_sys::Node, rel: pg_sys::Index, column: &Column) -> bool {
    while let Some(relabel) = unsafe { downcast::<pg_sys::RelabelType>(node, NodeTag::T_RelabelType) } {
        node = relabel.arg.cast();
    }
    let variable = unsafe { downcast::<pg_sys::Var>(node, NodeTag::T_Var) };
    variable
        .is_some_and(|var| var.varno as u32 == rel && var.varattno == column.number && var.varlevelsup == 0)
}

/// Whether this is one of PostgreSQL's own equality operators that hold only for identical values.
/// That leaves out `numeric`, floats, intervals, `char(n)`, `citext` and case-blind collations.
unsafe fn compares_bytes(operator: pg_sys::Oid, collation: pg_sys::Oid, encoding: Encoding) -> bool {
    let functions: &[u32] = match encoding {
        Encoding::Int16 | Encoding::Int32 | Encoding::Int64 => &[
            pg_sys::F_INT2EQ,
            pg_sys::F_INT4EQ,
            pg_sys::F_INT8EQ,
            pg_sys::F_INT24EQ,
            pg_sys::F_INT42EQ,
            pg_sys::F_INT28EQ,
            pg_sys::F_INT82EQ,
            pg_sys::F_INT48EQ,
            pg_sys::F_INT84EQ,
        ],
        Encoding::Bool => &[pg_sys::F_BOOLEQ],
        Encoding::Date => &[pg_sys::F_DATE_EQ],
        Encoding::Timestamp => &[pg_sys::F_TIMESTAMP_EQ, pg_sys::F_TIMESTAMPTZ_EQ],
        Encoding::Uuid => &[pg_sys::F_UUID_EQ],
        Encoding::Bytea => &[pg_sys::F_BYTEAEQ],
        Encoding::Text
            if collation != pg_sys::InvalidOid
                && unsafe { pg_sys::get_collation_isdeterministic(collation) } =>
        {
            &[pg_sys::F_TEXTEQ]
        }
        Encoding::Text | Encoding::Float32 | Encoding::Float64 | Encoding::Sent | Encoding::Printed => &[],
    };
    functions.contains(&unsafe { pg_sys::get_opcode(operator) }.to_u32())
}
