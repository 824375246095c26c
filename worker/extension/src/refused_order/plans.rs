//! Has a plan sort text by bytes if it only sorts to bring equal values together, as for grouping or a merge join.
//!
//! Why the rows are the same. If no level of a query asks for the order of text, then each sort by it is the planner's
//! own choice, and any order with the same equality will do. All of them change together, so they still agree.

use std::{cell::Cell, slice};

use pgrx::pg_sys::{self, C_COLLATION_OID, DEFAULT_COLLATION_OID, Node, NodeTag, Oid, Plan};

use super::partitions;
use crate::{
    nodes::{self, downcast},
    proxied,
};

/// `<` and `>` of `name`, `text` and `character`. Another type's equality might depend on the collation.
const SORT_OPERATORS: [u32; 6] = [660, 662, 664, 666, 1058, 1060];
/// `<=` and `>=` of the same.
const OTHER_INEQUALITIES: [u32; 6] = [661, 663, 665, 667, 1059, 1061];

thread_local! {
    /// Whether the query that is being planned asks for the order of text.
    static NEEDS_ORDER: Cell<bool> = const { Cell::new(false) };
}

/// What is known of a query that is being planned. Dropping it puts an outer query's state back, also after an error.
pub(crate) struct TextOrder {
    outer_needs_order: bool,
    /// Whether the query compares texts with an inequality.
    compares: bool,
}

impl Drop for TextOrder {
    fn drop(&mut self) {
        NEEDS_ORDER.set(self.outer_needs_order);
    }
}

impl TextOrder {
    /// Rewrites the parts of the query that can do without the order of text. `None` if this node may order text.
    ///
    /// # Safety
    /// The query has been rewritten, and may be changed.
    pub(crate) unsafe fn before_planning(query: *mut pg_sys::Query) -> Option<Self> {
        if !super::is_on() {
            return None;
        }
        let mut this = Self { outer_needs_order: NEEDS_ORDER.replace(false), compares: false };
        // SAFETY: the caller vouches for the query, and so for each of its nodes.
        unsafe {
            nodes::visit(query.cast(), &mut |node| {
                prepare(node);
                this.compares |= is_inequality(node);
            });
        }
        Some(this)
    }

    /// Has the plan sort by bytes, unless the query asks for the order of text.
    ///
    /// # Safety
    /// The statement is that query's new plan.
    pub(crate) unsafe fn after_planning(self, statement: &pg_sys::PlannedStmt) {
        // The proxy can only turn to the primary before it has passed rows on.
        if (self.compares || NEEDS_ORDER.get()) && proxied::is_checked() {
            super::refuse();
        }
        let mut steps = Vec::new();
        // SAFETY: each is null or a plan, and nothing else uses them yet.
        unsafe {
            nodes::items(statement.subplans)
                .chain([statement.planTree])
                .for_each(|top| collect(top, &mut steps));
            // A foreign server's rows may come in its own order.
            if !NEEDS_ORDER.get() && steps.iter().all(|&step| (*step).type_ != NodeTag::T_ForeignScan) {
                steps.into_iter().for_each(|step| sort_by_bytes(step));
            }
        }
    }
}

unsafe fn prepare(node: *mut Node) {
    // SAFETY: each tag is checked, and `count` has one argument.
    unsafe {
        if let Some(query) = downcast::<pg_sys::Query>(node, NodeTag::T_Query) {
            for entry in nodes::items::<pg_sys::RangeTblEntry>(query.rtable).map(|entry| &*entry) {
                let is_table = entry.rtekind == pg_sys::RTEKind::RTE_RELATION;
                if is_table && entry.inh && entry.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE {
                    partitions::search_lists_by_bytes(entry.relid);
                }
            }
        }
        // `count(DISTINCT ...)` sorts inside the aggregate, by its argument's collation.
        if let Some(call) = downcast::<pg_sys::Aggref>(node, NodeTag::T_Aggref)
            && call.aggfnoid.to_u32() == pg_sys::F_COUNT_ANY
            && let Some(key) = nodes::items::<pg_sys::SortGroupClause>(call.aggdistinct).next()
            && let Some(argument) = nodes::items::<pg_sys::TargetEntry>(call.args).next()
            && SORT_OPERATORS.contains(&(*key).sortop.to_u32())
            && has_default_collation((*argument).expr.cast())
        {
            let (value, form) = ((*argument).expr, pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
            let (type_oid, modifier) = (pg_sys::exprType(value.cast()), pg_sys::exprTypmod(value.cast()));
            (*argument).expr =
                pg_sys::makeRelabelType(value, type_oid, modifier, C_COLLATION_OID, form).cast();
        }
    }
}

unsafe fn is_inequality(node: *mut Node) -> bool {
    // SAFETY: the tag is checked.
    unsafe { downcast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr) }.is_some_and(|call| {
        call.inputcollid == DEFAULT_COLLATION_OID
            && [SORT_OPERATORS, OTHER_INEQUALITIES].as_flattened().contains(&call.opno.to_u32())
    })
}

unsafe fn has_default_collation(expression: *mut Node) -> bool {
    // SAFETY: the caller gives an expression.
    unsafe { pg_sys::exprCollation(expression) == DEFAULT_COLLATION_OID }
}

/// Notes whether a level of the query asks for the order of text. An inlined function's body is a level too.
///
/// # Safety
/// The planner has made the level's final paths.
pub(crate) unsafe fn note_level(root: &pg_sys::PlannerInfo) {
    // SAFETY: the caller vouches for the level.
    if super::is_on() && unsafe { needs_order(root) } {
        NEEDS_ORDER.set(true);
    }
}

unsafe fn needs_order(root: &pg_sys::PlannerInfo) -> bool {
    // SAFETY: each list holds what its name says, and a sort key refers to one of its targets.
    unsafe {
        let query = &*root.parse;
        let orders_text = |keys, targets| {
            nodes::items(keys)
                .any(|key| has_default_collation(pg_sys::get_sortgroupclause_expr(key, targets)))
        };
        let mut in_aggregate = false;
        for expressions in [query.targetList.cast(), query.havingQual] {
            nodes::visit(expressions, &mut |node| {
                in_aggregate |= downcast::<pg_sys::Aggref>(node, NodeTag::T_Aggref).is_some_and(|call| {
                    orders_text(call.aggorder, call.args) || orders_text(call.aggdistinct, call.args)
                });
            });
        }
        let has_text_ranges = |scheme: *mut pg_sys::PartitionSchemeData| {
            let collations = slice::from_raw_parts((*scheme).partcollation, (*scheme).partnatts as usize);
            (*scheme).strategy as u8 == b'r' && collations.contains(&DEFAULT_COLLATION_OID)
        };
        in_aggregate
            || orders_text(query.sortClause, query.targetList)
            || nodes::items::<pg_sys::WindowClause>(query.windowClause)
                .any(|window| orders_text((*window).orderClause, query.targetList))
            // The planner may take `min` from the first row of a sort.
            || nodes::items::<pg_sys::MinMaxAggInfo>(root.minmax_aggs)
                .any(|call| has_default_collation((*call).target.cast()))
            // It may take ranges, one after the other, to be in order.
            || nodes::items(root.part_schemes).any(has_text_ranges)
    }
}

unsafe fn collect(step: *mut Plan, all: &mut Vec<*mut Plan>) {
    // SAFETY: a plan's tag says what it is.
    unsafe {
        let Some(plan) = step.as_ref() else { return };
        pg_sys::check_stack_depth();
        all.push(step);
        let others = match plan.type_ {
            NodeTag::T_Append => (*step.cast::<pg_sys::Append>()).appendplans,
            NodeTag::T_MergeAppend => (*step.cast::<pg_sys::MergeAppend>()).mergeplans,
            NodeTag::T_CustomScan => (*step.cast::<pg_sys::CustomScan>()).custom_plans,
            // The further steps of grouping sets, each with its sort.
            NodeTag::T_Agg => (*step.cast::<pg_sys::Agg>()).chain,
            NodeTag::T_SubqueryScan => nodes::list([(*step.cast::<pg_sys::SubqueryScan>()).subplan]),
            _ => std::ptr::null_mut(),
        };
        nodes::items(others).chain([plan.lefttree, plan.righttree]).for_each(|child| collect(child, all));
    }
}

unsafe fn sort_by_bytes(step: *mut Plan) {
    let families = [pg_sys::TEXT_BTREE_FAM_OID, pg_sys::BPCHAR_BTREE_FAM_OID].map(Oid::to_u32);
    // SAFETY: a plan's tag says what it is, and both of its arrays have an element for each key.
    unsafe {
        let (count, kinds, collations, of_text): (_, _, _, &[u32]) = match (*step).type_ {
            NodeTag::T_Sort | NodeTag::T_IncrementalSort => {
                let sort = &*step.cast::<pg_sys::Sort>();
                (sort.numCols as usize, sort.sortOperators, sort.collations, &SORT_OPERATORS)
            }
            NodeTag::T_MergeAppend => {
                let merge = &*step.cast::<pg_sys::MergeAppend>();
                (merge.numCols as usize, merge.sortOperators, merge.collations, &SORT_OPERATORS)
            }
            NodeTag::T_GatherMerge => {
                let merge = &*step.cast::<pg_sys::GatherMerge>();
                (merge.numCols as usize, merge.sortOperators, merge.collations, &SORT_OPERATORS)
            }
            // Before 18 it only tests for equality.
            #[cfg(feature = "pg18")]
            NodeTag::T_SetOp => {
                let merge = &*step.cast::<pg_sys::SetOp>();
                (merge.numCols as usize, merge.cmpOperators, merge.cmpCollations, &SORT_OPERATORS)
            }
            NodeTag::T_MergeJoin => {
                let join = &*step.cast::<pg_sys::MergeJoin>();
                (
                    nodes::items::<Node>(join.mergeclauses).count(),
                    join.mergeFamilies,
                    join.mergeCollations,
                    &families,
                )
            }
            _ => return,
        };
        for at in 0..count {
            if *collations.add(at) == DEFAULT_COLLATION_OID && of_text.contains(&(*kinds.add(at)).to_u32()) {
                *collations.add(at) = C_COLLATION_OID;
            }
        }
    }
}
