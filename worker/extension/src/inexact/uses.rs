//! Follows inexact values through a query, from the columns that store them to what is done with them.

use std::{
    ffi::{c_int, c_void},
    iter::zip,
    mem,
    ptr::null_mut,
};

use pgrx::{
    pg_guard,
    pg_sys::{self, Node, NodeTag, Oid, RTEKind, ffi::pg_guard_ffi_boundary},
};

use super::{inexact_parts, lossy_parts, refuse_use};
use crate::{expression::Expr, nodes, syscache, table};

/// Built-in functions that see no more of a value than its text and whether it is NULL.
const PRINTING: &[&str] = &[
    "array_dims",
    "array_length",
    "array_lower",
    "array_ndims",
    "array_to_json",
    "array_to_string",
    "array_upper",
    "cardinality",
    "concat",
    "concat_ws",
    "count",
    "format",
    "json_agg",
    "json_build_array",
    "json_build_object",
    "json_object_agg",
    "jsonb_agg",
    "jsonb_build_array",
    "jsonb_build_object",
    "jsonb_object_agg",
    "num_nonnulls",
    "num_nulls",
    "pg_typeof",
    "row_to_json",
    "to_json",
    "to_jsonb",
    "xmlexists",
    "xpath",
    "xpath_exists",
];
/// Built-in functions that only pass a value on.
const PASSING: &[&str] = &["array_agg", "first_value", "lag", "last_value", "lead", "nth_value", "unnest"];

/// Marks the tables of a checked query, in a field that a table's entry does not use. The planner copies it to
/// partitions. The tables of a function's body, which the planner may add, lack it.
pub(super) const CHECKED_MARK: f64 = -1.0;

unsafe extern "C-unwind" {
    fn find_all_inheritors(
        parent: Oid,
        lock: c_int,
        parent_counts: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
}

/// The inexact types that an expression's value may hold, if they are read from a table.
type Held = Vec<Oid>;

#[derive(Default)]
pub(super) struct Uses {
    /// From the outermost. Empty for an expression on the columns of `relation`.
    queries: Vec<*mut pg_sys::Query>,
    relation: Oid,
    /// What the visited children of the current node hold.
    held: Held,
    read: Vec<Oid>,
    /// The types that something looks into.
    examined: Vec<Oid>,
}

#[pg_guard]
unsafe extern "C-unwind" fn visit_child(node: *mut Node, uses: *mut c_void) -> bool {
    // SAFETY: `Uses::children` passes itself, and PostgreSQL a node of the tree.
    unsafe {
        let uses = &mut *uses.cast::<Uses>();
        let held = uses.visit(node);
        uses.held.extend(held);
    }
    false
}

impl Uses {
    /// Returns the types whose every use has been checked.
    pub(super) unsafe fn check_query(query: *mut pg_sys::Query, goes_to_client: bool) -> Vec<Oid> {
        let mut uses = Self::default();
        // SAFETY: the caller passes a query that has been analyzed and rewritten.
        unsafe {
            uses.visit(query.cast());
            if !goes_to_client && !uses.read.is_empty() {
                uses.queries.push(query);
                let result = uses.visit((*query).targetList.cast());
                uses.examined.extend(result);
            }
        }
        uses.conclude();
        uses.read
    }

    pub(super) unsafe fn check_expression(expression: *mut Node, relation: Oid) {
        let mut uses = Self { relation, ..Self::default() };
        // SAFETY: the caller passes an expression on the relation's columns.
        unsafe { uses.visit(expression) };
        uses.conclude();
    }

    fn conclude(&self) {
        let is_examined =
            |it: &&Oid| self.examined.contains(it) || self.examined.contains(&pg_sys::RECORDOID);
        if let Some(&type_oid) = self.read.iter().find(is_examined) {
            refuse_use(type_oid);
        }
    }

    unsafe fn children(&mut self, node: *mut Node) -> Held {
        let (outer, this) = (mem::take(&mut self.held), (&raw mut *self).cast());
        // SAFETY: the node's tag says what it is.
        unsafe {
            match (*node).type_ {
                NodeTag::T_Query => pg_sys::query_tree_walker(node.cast(), Some(visit_child), this, 0),
                _ => pg_sys::expression_tree_walker(node, Some(visit_child), this),
            }
        };
        mem::replace(&mut self.held, outer)
    }

    unsafe fn visit(&mut self, node: *mut Node) -> Held {
        use NodeTag::*;
        // SAFETY: the caller passes null or a node.
        let Some(tag) = unsafe { node.as_ref() }.map(|node| node.type_) else { return Held::new() };
        // SAFETY: it is called only for the tags of expressions.
        let by_type = || inexact_parts(unsafe { pg_sys::exprType(node) });
        match tag {
            T_Const | T_RangeTblRef => return Held::new(),
            // SAFETY: the tag says that it is a column, of one of `queries`.
            T_Var => return unsafe { self.column(&*node.cast()) },
            // SAFETY: the tag says that it is an expression.
            T_Param if unsafe { Expr::new(node) }.is_external_parameter() => return Held::new(),
            T_Param | T_CaseTestExpr => return by_type(),
            T_Query => {
                // SAFETY: the tag says that it is a query.
                unsafe { self.visit_query(node.cast()) };
                return Held::new();
            }
            _ => {}
        }
        // SAFETY: the node is not null.
        let held = unsafe { self.children(node) };
        let passed_on = match tag {
            T_SubLink => return by_type(),
            _ if held.is_empty() => return held,
            T_List | T_CaseWhen => return held,
            // Otherwise rows are sorted or grouped by it.
            // SAFETY: the tag says that it is a target entry.
            T_TargetEntry if unsafe { (*node.cast::<pg_sys::TargetEntry>()).ressortgroupref } == 0 => {
                return held;
            }
            T_FieldSelect => return by_type(),
            // SAFETY: the node is not null.
            _ if unsafe { only_prints(node) } => return Held::new(),
            T_ArrayCoerceExpr | T_ArrayExpr | T_CaseExpr | T_CoalesceExpr | T_CoerceToDomain
            | T_ConvertRowtypeExpr | T_RelabelType | T_RowExpr | T_SubscriptingRef => by_type(),
            // SAFETY: the node is not null.
            _ if unsafe { calls_one_of(node, PASSING) } => by_type(),
            _ => Held::new(),
        };
        // A cast to another type looks into it too.
        let is_kept = |it: &Oid| {
            passed_on.contains(it)
                || passed_on.contains(&pg_sys::RECORDOID)
                || *it == pg_sys::RECORDOID && !passed_on.is_empty()
        };
        self.examined.extend(held.into_iter().filter(|it| !is_kept(it)));
        passed_on
    }

    unsafe fn visit_query(&mut self, query: *mut pg_sys::Query) {
        self.queries.push(query);
        // SAFETY: the caller passes a query, whose lists hold what their names say.
        unsafe {
            let entries = nodes::items::<pg_sys::RangeTblEntry>((*query).rtable);
            for table in entries.filter(|&entry| (*entry).rtekind == RTEKind::RTE_RELATION) {
                (*table).enrtuples = CHECKED_MARK;
            }
            self.children(query.cast());
            self.visit_set_operation((*query).setOperations, None);
        }
        self.queries.pop();
    }

    /// All but `UNION ALL` compare rows, and each casts its operands' columns to the types of its `parent`.
    unsafe fn visit_set_operation(&mut self, node: *mut Node, parent: Option<&pg_sys::SetOperationStmt>) {
        // SAFETY: an operand is another operation, or else names a subquery of the current query.
        unsafe {
            let types = if let Some(it) =
                nodes::downcast::<pg_sys::SetOperationStmt>(node, NodeTag::T_SetOperationStmt)
            {
                [it.larg, it.rarg]
                    .into_iter()
                    .for_each(|operand| self.visit_set_operation(operand, Some(it)));
                oids(it.colTypes)
            } else if let Some(leaf) = nodes::downcast::<pg_sys::RangeTblRef>(node, NodeTag::T_RangeTblRef) {
                let subquery = (*entry(self.queries[self.queries.len() - 1], leaf.rtindex as _)).subquery;
                let targets = nodes::items::<pg_sys::TargetEntry>((*subquery).targetList);
                targets.map(|target| pg_sys::exprType((*target).expr.cast())).collect()
            } else {
                return;
            };
            let Some(parent) = parent else { return };
            for (own, wanted) in zip(types, oids(parent.colTypes)) {
                if own != wanted || !parent.groupClauses.is_null() {
                    self.examined.extend(inexact_parts(own));
                }
            }
        }
    }

    unsafe fn column(&mut self, column: &pg_sys::Var) -> Held {
        let parts = inexact_parts(column.vartype);
        if parts.is_empty() {
            return parts;
        }
        let Some(level) = self.queries.len().checked_sub(1 + column.varlevelsup as usize) else {
            return self.stored(self.relation, column, parts);
        };
        // SAFETY: a column names an entry of its query, and a subquery's columns are its first targets.
        unsafe {
            let (query, number) = (self.queries[level], column.varattno);
            let entry = &*entry(query, column.varno as _);
            match entry.rtekind {
                RTEKind::RTE_RELATION => self.stored(entry.relid, column, parts),
                // No function in FROM is given an inexact value that it could return.
                RTEKind::RTE_FUNCTION => Held::new(),
                // `XMLTABLE` parses what it finds in the document, but passes a default on as it is.
                RTEKind::RTE_TABLEFUNC => self.visit_at(level, None, (*entry.tablefunc).coldefexprs.cast()),
                RTEKind::RTE_SUBQUERY if number > 0 && (*query).setOperations.is_null() => {
                    let target = pg_sys::get_tle_by_resno((*entry.subquery).targetList, number);
                    self.visit_at(level, Some(entry.subquery), target.cast())
                }
                _ => parts,
            }
        }
    }

    /// Visits an expression of an outer query, or of one of its subqueries.
    unsafe fn visit_at(
        &mut self,
        level: usize,
        subquery: Option<*mut pg_sys::Query>,
        node: *mut Node,
    ) -> Held {
        let inner = self.queries.split_off(level + 1);
        self.queries.extend(subquery);
        // SAFETY: the caller passes null or an expression.
        let held = unsafe { self.visit(node) };
        self.queries.truncate(level + 1);
        self.queries.extend(inner);
        held
    }

    fn stored(&mut self, relation: Oid, column: &pg_sys::Var, mut parts: Held) -> Held {
        if relation.to_u32() < pg_sys::FirstNormalObjectId {
            return Held::new();
        }
        // A partition's columns are stored as those of its siblings.
        // SAFETY: it only looks in the catalog, and gives a list of OIDs.
        let family =
            || unsafe { oids(pg_guard_ffi_boundary(|| find_all_inheritors(relation, 0, null_mut()))) };
        let found = table::newest(relation).or_else(|| family().into_iter().find_map(table::newest));
        let columns = found.iter().flat_map(|table| &table.manifest.schema.columns);
        let alike = columns.filter(|it| column.varattno == 0 || it.type_oid == column.vartype.to_u32());
        let lossy = Vec::from_iter(alike.flat_map(lossy_parts));
        parts.retain(|part| lossy.contains(part));
        self.read.extend(&parts);
        parts
    }
}

unsafe fn entry(query: *mut pg_sys::Query, number: usize) -> *mut pg_sys::RangeTblEntry {
    // SAFETY: the caller passes a query.
    unsafe { nodes::items((*query).rtable) }.nth(number - 1).expect("a query has the entries that it names")
}

unsafe fn oids(list: *mut pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller passes null, or a list of OIDs.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        (0..length).map(|at| (*(*list).elements.add(at)).oid_value).collect()
    }
}

unsafe fn only_prints(node: *mut Node) -> bool {
    use pg_sys::XmlExprOp::{IS_DOCUMENT, IS_XMLELEMENT, IS_XMLFOREST};
    // SAFETY: the node's tag says what it is.
    unsafe {
        match (*node).type_ {
            NodeTag::T_CoerceViaIO | NodeTag::T_NullTest | NodeTag::T_TableFunc => true,
            NodeTag::T_XmlExpr => {
                [IS_DOCUMENT, IS_XMLELEMENT, IS_XMLFOREST].contains(&(*node.cast::<pg_sys::XmlExpr>()).op)
            }
            _ => calls_one_of(node, PRINTING),
        }
    }
}

unsafe fn calls_one_of(node: *mut Node, built_in: &[&str]) -> bool {
    // SAFETY: the node's tag says what it is.
    let function = unsafe {
        match (*node).type_ {
            NodeTag::T_FuncExpr => (*node.cast::<pg_sys::FuncExpr>()).funcid,
            NodeTag::T_Aggref => (*node.cast::<pg_sys::Aggref>()).aggfnoid,
            NodeTag::T_WindowFunc => (*node.cast::<pg_sys::WindowFunc>()).winfnoid,
            _ => return false,
        }
    };
    function.to_u32() < pg_sys::FirstGenbkiObjectId
        && built_in.contains(&&*syscache::function_name(function).to_string_lossy())
}
