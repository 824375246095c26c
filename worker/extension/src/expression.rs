//! A safe view of PostgreSQL's expression trees, for the code that translates conditions.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use crate::nodes;

/// An expression of a query or a plan. It is never null, and it and its parts are valid for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Expr<'a>(*mut Node, PhantomData<&'a Node>);

/// A call of an operator with two operands.
pub(crate) struct OperatorCall<'a> {
    pub(crate) operator: Oid,
    pub(crate) collation: Oid,
    pub(crate) sides: [Expr<'a>; 2],
}

impl<'a> Expr<'a> {
    /// # Safety
    /// `node` is an expression that lasts for `'a`.
    pub(crate) unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast(), PhantomData)
    }

    /// # Safety
    /// `list` is a list of expressions that last for `'a`.
    pub(crate) unsafe fn list(list: *mut List) -> impl Iterator<Item = Self> {
        // SAFETY: the caller vouches for the list.
        unsafe { nodes::items(list) }.map(|node| Self(node, PhantomData))
    }

    pub(crate) fn as_ptr(self) -> *mut Node {
        self.0
    }

    pub(crate) fn type_oid(self) -> Oid {
        // SAFETY: it is an expression.
        unsafe { pg_sys::exprType(self.0) }
    }

    pub(crate) fn has_columns(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg_sys::contain_var_clause(self.0) }
    }

    /// Whether it has neither a subquery nor a volatile function, so that it may be evaluated once for many rows.
    pub(crate) fn is_repeatable(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { !pg_sys::contain_subplans(self.0) && !pg_sys::contain_volatile_functions(self.0) }
    }

    /// Takes off the casts that leave a value's bytes as they are.
    pub(crate) fn without_relabeling(self) -> Self {
        // SAFETY: it is an expression, and so is what a relabeling holds.
        unsafe { Self::new(nodes::without_relabeling(self.0)) }
    }

    /// The column that it is, apart from relabeling.
    pub(crate) fn as_column(self) -> Option<&'a pg_sys::Var> {
        // SAFETY: the tag is that type's.
        unsafe { nodes::downcast(self.without_relabeling().0, NodeTag::T_Var) }
    }

    pub(crate) fn as_constant(self) -> Option<&'a pg_sys::Const> {
        // SAFETY: the tag is that type's.
        unsafe { nodes::downcast(self.0, NodeTag::T_Const) }
    }

    pub(crate) fn as_aggregate(self) -> Option<&'a pg_sys::Aggref> {
        // SAFETY: the tag is that type's.
        unsafe { nodes::downcast(self.0, NodeTag::T_Aggref) }
    }

    /// Whether it is a parameter that the client gives, such as `$1`.
    pub(crate) fn is_external_parameter(self) -> bool {
        // SAFETY: the tag is that type's.
        unsafe { nodes::downcast::<pg_sys::Param>(self.0, NodeTag::T_Param) }
            .is_some_and(|parameter| parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
    }

    /// AND, OR or NOT, with its operands.
    pub(crate) fn as_boolean(self) -> Option<(pg_sys::BoolExprType::Type, impl Iterator<Item = Self>)> {
        // SAFETY: the tag is that type's, and its arguments are expressions.
        unsafe {
            let node = nodes::downcast::<pg_sys::BoolExpr>(self.0, NodeTag::T_BoolExpr)?;
            Some((node.boolop, Self::list(node.args)))
        }
    }

    pub(crate) fn as_operator(self) -> Option<OperatorCall<'a>> {
        // SAFETY: the tag is that type's, and its arguments are expressions.
        unsafe {
            let node = nodes::downcast::<pg_sys::OpExpr>(self.0, NodeTag::T_OpExpr)?;
            Some(OperatorCall {
                operator: node.opno,
                collation: node.inputcollid,
                sides: Self::exactly(node.args)?,
            })
        }
    }

    /// `a OPERATOR ANY (array)` or `ALL`, and whether it is `ANY`.
    pub(crate) fn as_array_operator(self) -> Option<(OperatorCall<'a>, bool)> {
        // SAFETY: the tag is that type's, and its arguments are expressions.
        unsafe {
            let node = nodes::downcast::<pg_sys::ScalarArrayOpExpr>(self.0, NodeTag::T_ScalarArrayOpExpr)?;
            let sides = Self::exactly(node.args)?;
            Some((OperatorCall { operator: node.opno, collation: node.inputcollid, sides }, node.useOr))
        }
    }

    /// For a comparison of rows, such as `(a, b) > (x, y)`, that of their first columns.
    pub(crate) fn as_row_comparison(self) -> Option<OperatorCall<'a>> {
        // SAFETY: the tag is that type's, and each of its lists has an item for the first column.
        unsafe {
            let node = nodes::downcast::<pg_sys::RowCompareExpr>(self.0, NodeTag::T_RowCompareExpr)?;
            let first = |list: *mut List| *(*list).elements;
            Some(OperatorCall {
                operator: first(node.opnos).oid_value,
                collation: first(node.inputcollids).oid_value,
                sides: [node.largs, node.rargs].map(|list| Self::new(first(list).ptr_value)),
            })
        }
    }

    /// `IS NULL` or `IS NOT NULL`, with what it tests.
    pub(crate) fn as_null_test(self) -> Option<(&'a pg_sys::NullTest, Self)> {
        // SAFETY: the tag is that type's, and its argument is an expression.
        unsafe {
            let node = nodes::downcast::<pg_sys::NullTest>(self.0, NodeTag::T_NullTest)?;
            Some((node, Self::new(node.arg)))
        }
    }

    /// A call of a function with one argument, such as a cast: the function's OID, and the argument.
    pub(crate) fn as_unary_call(self) -> Option<(u32, Self)> {
        // SAFETY: the tag is that type's, and its arguments are expressions.
        unsafe {
            let node = nodes::downcast::<pg_sys::FuncExpr>(self.0, NodeTag::T_FuncExpr)?;
            Self::exactly(node.args).map(|[argument]| (node.funcid.to_u32(), argument))
        }
    }

    /// `CASE WHEN ...`: each condition with its result, and the result otherwise.
    pub(crate) fn as_searched_case(self) -> Option<(Vec<[Self; 2]>, Self)> {
        // SAFETY: the tag is that type's, its arguments are `CaseWhen`s, and analysis has given it a default.
        unsafe {
            let node = nodes::downcast::<pg_sys::CaseExpr>(self.0, NodeTag::T_CaseExpr)?;
            let branches = nodes::refs::<pg_sys::CaseWhen>(node.args)
                .map(|it| [it.expr, it.result].map(|it| Self::new(it)));
            node.arg.is_null().then(|| (branches.collect(), Self::new(node.defresult)))
        }
    }

    /// The list's expressions, if there are `N`.
    ///
    /// # Safety
    /// As for [`Self::list`].
    unsafe fn exactly<const N: usize>(list: *mut List) -> Option<[Self; N]> {
        // SAFETY: the caller vouches for the list.
        Vec::from_iter(unsafe { Self::list(list) }).try_into().ok()
    }
}

/// One of the planner's conditions on a relation. It lasts until the query is planned.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Restriction(*mut pg_sys::RestrictInfo);

impl Restriction {
    /// # Safety
    /// `info` is the planner's, and the result is not used after planning.
    pub(crate) unsafe fn new(info: *mut pg_sys::RestrictInfo) -> Self {
        Self(info)
    }

    /// # Safety
    /// As for [`Self::new`], for each item of the list.
    pub(crate) unsafe fn list(list: *mut List) -> Vec<Self> {
        // SAFETY: the caller vouches for the list.
        unsafe { nodes::items(list) }.map(Self).collect()
    }

    pub(crate) fn as_ptr(self) -> *mut pg_sys::RestrictInfo {
        self.0
    }

    pub(crate) fn info(&self) -> &pg_sys::RestrictInfo {
        // SAFETY: `new` requires that it is valid.
        unsafe { &*self.0 }
    }

    pub(crate) fn clause(&self) -> Expr<'_> {
        // SAFETY: a restriction has its expression.
        unsafe { Expr::new(self.info().clause) }
    }

    /// Lists the expressions that a scan's plan has to check.
    pub(crate) fn clauses(restrictions: impl IntoIterator<Item = Self>) -> *mut List {
        let list = nodes::list(restrictions.into_iter().map(Self::as_ptr));
        // SAFETY: the list holds restrictions.
        unsafe { pg_sys::extract_actual_clauses(list, false) }
    }
}
