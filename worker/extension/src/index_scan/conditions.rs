//! Finds the conditions that can bound an index scan, and how far the index's order is PostgreSQL's.

use std::ptr;

use pgrx::pg_sys::{self, NodeTag, Oid};
use tailrace_model::{
    Encoding, TableSchema,
    key::{KeyKind, KeyLayout},
};

use super::spec::{Bound, Test};
use crate::{
    collation::{equates_by_bytes, sorts_by_bytes},
    nodes::{downcast, items, pair, without_labels},
};

/// An index as both the planner and our storage know it.
pub(super) struct Index<'a> {
    pub(super) root: *mut pg_sys::PlannerInfo,
    pub(super) info: *mut pg_sys::IndexOptInfo,
    pub(super) schema: &'a TableSchema,
    pub(super) layout: KeyLayout,
}

pub(super) struct Condition {
    pub(super) bound: Bound,
    /// Null for a test of NULL.
    pub(super) value: *mut pg_sys::Node,
    pub(super) source: *mut pg_sys::RestrictInfo,
}

impl Index<'_> {
    /// One condition for each leading column that has its value fixed, and then all on the next column.
    pub(super) unsafe fn conditions(&self, restrictions: *mut pg_sys::List) -> Vec<Condition> {
        let mut used = Vec::new();
        for part in 0..self.layout.parts.len() {
            // SAFETY: the caller passes the planner's list of restrictions.
            let mut found: Vec<_> = unsafe { self.conditions_on(part, restrictions) }.collect();
            let fixing = found.iter().enumerate().filter(|(_, condition)| condition.bound.test.fixes_value());
            match fixing.min_by_key(|(_, condition)| condition.bound.test == Test::In) {
                Some((best, _)) => used.push(found.swap_remove(best)),
                None => {
                    used.append(&mut found);
                    break;
                }
            }
        }
        used
    }

    /// The conditions that need no second check: comparisons of integers, whose keys are their values.
    pub(super) unsafe fn decided_by_keys(&self, conditions: &[Condition]) -> Vec<*mut pg_sys::RestrictInfo> {
        // After a list, a bound may be left out because there would be too many ranges.
        let certain = conditions.iter().take_while(|condition| condition.bound.test != Test::In);
        let decided = certain.filter(|condition| {
            // SAFETY: a condition's source is a restriction, which has a clause.
            self.layout.parts[condition.bound.part].kind == KeyKind::Integer
                && unsafe { (*(*condition.source).clause).type_ } == NodeTag::T_OpExpr
        });
        decided.map(|condition| condition.source).collect()
    }

    /// How many leading columns come out in PostgreSQL's order. A column with one value is in any order.
    pub(super) unsafe fn ordered_columns(&self, restrictions: *mut pg_sys::List) -> usize {
        // SAFETY: the planner's index has a collation for each of our parts.
        let is_ordered = |&part: &usize| unsafe {
            self.sorts_like(part, *(*self.info).indexcollations.add(part))
                || self.conditions_on(part, restrictions).any(|condition| condition.bound.test == Test::Equal)
        };
        (0..self.layout.parts.len()).take_while(is_ordered).count()
    }

    unsafe fn conditions_on(
        &self,
        part: usize,
        restrictions: *mut pg_sys::List,
    ) -> impl Iterator<Item = Condition> {
        // SAFETY: the caller passes the planner's list of restrictions.
        unsafe { items::<pg_sys::RestrictInfo>(restrictions) }.filter_map(move |source| {
            // SAFETY: the index has its relation.
            if !unsafe { pg_sys::restriction_is_securely_promotable(source, (*self.info).rel) } {
                return None;
            }
            // SAFETY: each restriction has a clause.
            let (test, value_type, value) = unsafe { self.test_of(part, (*source).clause.cast()) }?;
            Some(Condition { bound: Bound { part, test, value_type }, value, source })
        })
    }

    unsafe fn test_of(
        &self,
        part: usize,
        clause: *mut pg_sys::Node,
    ) -> Option<(Test, Oid, *mut pg_sys::Node)> {
        // SAFETY: each node's tag is checked, and a row comparison has at least one column.
        unsafe {
            if let Some(call) = downcast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr) {
                return self.comparison(part, call.opno, call.inputcollid, pair(call.args)?);
            }
            if let Some(any) = downcast::<pg_sys::ScalarArrayOpExpr>(clause, NodeTag::T_ScalarArrayOpExpr) {
                let sides = pair(any.args).filter(|&[left, _]| any.useOr && self.is_column(part, left))?;
                let (test, value_type, array) = self.comparison(part, any.opno, any.inputcollid, sides)?;
                return (test == Test::Equal).then_some((Test::In, value_type, array));
            }
            if let Some(rows) = downcast::<pg_sys::RowCompareExpr>(clause, NodeTag::T_RowCompareExpr) {
                // `(a, b) > (x, y)` implies `a >= x`.
                let first = |list: *mut pg_sys::List| *(*list).elements;
                let sides = [rows.largs, rows.rargs].map(|list| first(list).ptr_value.cast());
                let found = self.comparison(
                    part,
                    first(rows.opnos).oid_value,
                    first(rows.inputcollids).oid_value,
                    sides,
                )?;
                let test =
                    if matches!(found.0, Test::Less | Test::AtMost) { Test::AtMost } else { Test::AtLeast };
                return Some((test, found.1, found.2));
            }
            let null = downcast::<pg_sys::NullTest>(clause, NodeTag::T_NullTest)?;
            let test = if null.nulltesttype == pg_sys::NullTestType::IS_NULL {
                Test::IsNull
            } else {
                Test::IsNotNull
            };
            self.is_column(part, null.arg.cast()).then_some((test, pg_sys::InvalidOid, ptr::null_mut()))
        }
    }

    unsafe fn comparison(
        &self,
        part: usize,
        operator: Oid,
        collation: Oid,
        [left, right]: [*mut pg_sys::Node; 2],
    ) -> Option<(Test, Oid, *mut pg_sys::Node)> {
        // SAFETY: both sides are expressions, and the planner's index has a family for each of our parts.
        unsafe {
            let (operator, value) = match () {
                () if self.is_column(part, left) => (operator, right),
                () if self.is_column(part, right) => (pg_sys::get_commutator(operator), left),
                () => return None,
            };
            let test = Test::of_strategy(pg_sys::get_op_opfamily_strategy(
                operator,
                *(*self.info).opfamily.add(part),
            ))?;
            let (mut column_type, mut value_type) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
            pg_sys::op_input_types(operator, &mut column_type, &mut value_type);
            // Keys widen integers and floats as PostgreSQL does. Dates and timestamps they do not convert.
            use Encoding::{Float32, Float64, Int16, Int32, Int64};
            let widens = matches!(
                self.schema.columns[self.layout.parts[part].at].encoding,
                Int16 | Int32 | Int64 | Float32 | Float64
            );
            let is_exact = match test {
                Test::Equal => equates_by_bytes(collation),
                _ => self.sorts_like(part, collation),
            };
            let usable = is_exact
                && (widens || column_type == value_type)
                && !pg_sys::bms_is_member(
                    (*(*self.info).rel).relid as i32,
                    pg_sys::pull_varnos(self.root, value),
                )
                && !pg_sys::contain_volatile_functions(value)
                && !pg_sys::contain_subplans(value);
            usable.then_some((test, value_type, value))
        }
    }

    unsafe fn is_column(&self, part: usize, node: *mut pg_sys::Node) -> bool {
        // SAFETY: the index has its relation, and the node is an expression.
        unsafe {
            let wanted = (
                i64::from((*(*self.info).rel).relid),
                self.schema.columns[self.layout.parts[part].at].number,
                0,
            );
            downcast::<pg_sys::Var>(without_labels(node), NodeTag::T_Var)
                .is_some_and(|var| (i64::from(var.varno), var.varattno, var.varlevelsup) == wanted)
        }
    }

    /// Whether keys sort as the index's operators do under this collation.
    unsafe fn sorts_like(&self, part: usize, collation: Oid) -> bool {
        const PATTERN_FAMILIES: [u32; 2] = [2095, 2097];
        match self.layout.parts[part].kind {
            KeyKind::Integer | KeyKind::Float | KeyKind::Numeric | KeyKind::Interval | KeyKind::Bytes => true,
            // SAFETY: the planner's index has a family for each of our parts.
            KeyKind::Text | KeyKind::Padded => unsafe {
                PATTERN_FAMILIES.contains(&(*(*self.info).opfamily.add(part)).to_u32())
                    || sorts_by_bytes(collation)
            },
            KeyKind::Enum | KeyKind::Opaque => false,
        }
    }
}
