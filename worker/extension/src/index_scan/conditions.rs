//! Finds the conditions that can bound an index scan, and how far the index's order is PostgreSQL's.

use std::ptr;

use pgrx::pg_sys::{self, Oid};
use tailrace_model::{
    Encoding, TableSchema,
    key::{KeyKind, KeyLayout},
};

use super::spec::{Bound, Test};
use crate::{
    collation::{equates_by_bytes, sorts_by_bytes},
    expression::{Expr, OperatorCall, Restriction},
    nodes, syscache,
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
    pub(super) source: Restriction,
}

impl<'a> Index<'a> {
    /// # Safety
    /// `info` is an index of a relation that `root` is planning, and has a key column for each part of the layout.
    pub(super) unsafe fn new(
        root: *mut pg_sys::PlannerInfo,
        info: *mut pg_sys::IndexOptInfo,
        schema: &'a TableSchema,
        layout: KeyLayout,
    ) -> Self {
        Self { root, info, schema, layout }
    }

    pub(super) fn info(&self) -> &pg_sys::IndexOptInfo {
        // SAFETY: `new` requires that it is the planner's.
        unsafe { &*self.info }
    }

    fn relid(&self) -> pg_sys::Index {
        // SAFETY: an index has its relation.
        unsafe { (*self.info().rel).relid }
    }

    /// The operator family and the collation of one part.
    fn rules(&self, part: usize) -> (Oid, Oid) {
        assert!(part < self.layout.parts.len());
        // SAFETY: `new` requires a key column for each part, and each has both.
        unsafe { (*self.info().opfamily.add(part), *self.info().indexcollations.add(part)) }
    }

    /// One condition for each leading column that has its value fixed, and then all on the next column.
    pub(super) fn conditions(&self, restrictions: &[Restriction]) -> Vec<Condition> {
        let mut used = Vec::new();
        for part in 0..self.layout.parts.len() {
            let mut found: Vec<_> = self.conditions_on(part, restrictions).collect();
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

    /// The conditions that need no second check: comparisons of integers and UUIDs, whose keys are their values.
    pub(super) fn decided_by_keys(&self, conditions: &[Condition]) -> Vec<Restriction> {
        // After a list, a bound may be left out because there would be too many ranges.
        let certain = conditions.iter().take_while(|condition| condition.bound.test != Test::In);
        let decided = certain.filter(|condition| {
            let part = &self.layout.parts[condition.bound.part];
            (part.kind == KeyKind::Integer || self.schema.columns[part.at].encoding == Encoding::Uuid)
                && condition.source.clause().as_operator().is_some()
        });
        decided.map(|condition| condition.source).collect()
    }

    /// The clauses of the predicate whose columns the layout's filter tests. It is a guess at which of them the filter
    /// decides, and good only for costs.
    pub(super) fn filtered_clauses(&self) -> impl Iterator<Item = *mut pg_sys::Node> {
        let is_tested = |&number: &i16| {
            let (filter, at) = (self.layout.filter.as_ref(), self.schema.position(number));
            filter.zip(at).is_some_and(|(filter, at)| filter.reads(at))
        };
        // SAFETY: the predicate is a list of expressions.
        let clauses = unsafe { nodes::items::<pg_sys::Node>(self.info().indpred) };
        // SAFETY: each is one of them.
        clauses
            .filter(move |&clause| unsafe { nodes::columns_in([clause], self.relid()) }.iter().all(is_tested))
    }

    /// How many leading columns come out in PostgreSQL's order. A column with one value is in any order.
    pub(super) fn ordered_columns(&self, restrictions: &[Restriction]) -> usize {
        let is_ordered = |&part: &usize| {
            self.sorts_like(part, self.rules(part).1)
                || self.conditions_on(part, restrictions).any(|condition| condition.bound.test == Test::Equal)
        };
        (0..self.layout.parts.len()).take_while(is_ordered).count()
    }

    fn conditions_on(&self, part: usize, restrictions: &[Restriction]) -> impl Iterator<Item = Condition> {
        restrictions.iter().filter_map(move |&source| {
            // SAFETY: both the restriction and the relation are the planner's.
            if !unsafe { pg_sys::restriction_is_securely_promotable(source.as_ptr(), self.info().rel) } {
                return None;
            }
            let (test, value_type, value) = self.test_of(part, source.clause())?;
            Some(Condition { bound: Bound { part, test, value_type }, value, source })
        })
    }

    /// How the clause tests a part, with the type and the expression of the value that it is tested against.
    fn test_of(&self, part: usize, clause: Expr<'_>) -> Option<(Test, Oid, *mut pg_sys::Node)> {
        if let Some(call) = clause.as_operator() {
            return self.comparison(part, call);
        }
        if let Some((call, true)) =
            clause.as_array_operator().filter(|(call, _)| self.is_column(part, call.sides[0]))
        {
            let (test, value_type, array) = self.comparison(part, call)?;
            return (test == Test::Equal).then_some((Test::In, value_type, array));
        }
        if let Some(first) = clause.as_row_comparison() {
            // `(a, b) > (x, y)` implies `a >= x`.
            let (test, value_type, value) = self.comparison(part, first)?;
            let test = if matches!(test, Test::Less | Test::AtMost) { Test::AtMost } else { Test::AtLeast };
            return Some((test, value_type, value));
        }
        let (null, subject) = clause.as_null_test()?;
        let test =
            if null.nulltesttype == pg_sys::NullTestType::IS_NULL { Test::IsNull } else { Test::IsNotNull };
        self.is_column(part, subject).then_some((test, pg_sys::InvalidOid, ptr::null_mut()))
    }

    fn comparison(&self, part: usize, call: OperatorCall<'_>) -> Option<(Test, Oid, *mut pg_sys::Node)> {
        let (operator, value) = match call.sides {
            [left, right] if self.is_column(part, left) => (call.operator, right),
            [left, right] if self.is_column(part, right) => (syscache::commutator(call.operator), left),
            _ => return None,
        };
        // SAFETY: it only reads the catalog.
        let test =
            Test::of_strategy(unsafe { pg_sys::get_op_opfamily_strategy(operator, self.rules(part).0) })?;
        let [column_type, value_type] = syscache::operand_types(operator);
        // Keys widen integers and floats as PostgreSQL does. Dates and timestamps they do not convert.
        use Encoding::{Float32, Float64, Int16, Int32, Int64};
        let widens = matches!(
            self.schema.columns[self.layout.parts[part].at].encoding,
            Int16 | Int32 | Int64 | Float32 | Float64
        );
        let is_exact = match test {
            Test::Equal => equates_by_bytes(call.collation),
            _ => self.sorts_like(part, call.collation),
        };
        // SAFETY: the value is an expression of the query that `root` plans.
        let reads_own_row = || unsafe {
            pg_sys::bms_is_member(self.relid() as i32, pg_sys::pull_varnos(self.root, value.as_ptr()))
        };
        let usable =
            is_exact && (widens || column_type == value_type) && !reads_own_row() && value.is_repeatable();
        usable.then_some((test, value_type, value.as_ptr()))
    }

    fn is_column(&self, part: usize, expression: Expr<'_>) -> bool {
        let wanted = (i64::from(self.relid()), self.schema.columns[self.layout.parts[part].at].number, 0);
        expression
            .as_column()
            .is_some_and(|var| (i64::from(var.varno), var.varattno, var.varlevelsup) == wanted)
    }

    /// Whether keys sort as the index's operators do under this collation.
    fn sorts_like(&self, part: usize, collation: Oid) -> bool {
        const PATTERN_FAMILIES: [u32; 2] = [2095, 2097];
        match self.layout.parts[part].kind {
            KeyKind::Integer | KeyKind::Float | KeyKind::Numeric | KeyKind::Interval | KeyKind::Bytes => true,
            KeyKind::Text | KeyKind::Padded => {
                PATTERN_FAMILIES.contains(&self.rules(part).0.to_u32()) || sorts_by_bytes(collation)
            }
            KeyKind::Enum | KeyKind::Opaque => false,
        }
    }
}
