//! A scan's lines in EXPLAIN.

use std::{ffi::CStr, ptr};

use pgrx::pg_sys::{self, List};

/// EXPLAIN's output, at the node that is being explained.
pub(crate) struct Explain {
    node: *mut pg_sys::PlanState,
    ancestors: *mut List,
    output: *mut pg_sys::ExplainState,
}

impl Explain {
    /// # Safety
    /// The arguments are those of a call of `ExplainCustomScan`, which outlasts the result.
    pub(super) unsafe fn new(
        node: *mut pg_sys::PlanState,
        ancestors: *mut List,
        output: *mut pg_sys::ExplainState,
    ) -> Self {
        Self { node, ancestors, output }
    }

    pub(crate) fn is_verbose(&self) -> bool {
        // SAFETY: the output is valid while `self` lives.
        unsafe { (*self.output).verbose }
    }

    pub(crate) fn is_analyze(&self) -> bool {
        // SAFETY: the output is valid while `self` lives.
        unsafe { (*self.output).analyze }
    }

    pub(crate) fn text(&self, label: &CStr, value: &CStr) {
        // SAFETY: the output is valid, and PostgreSQL copies both strings.
        unsafe { pg_sys::ExplainPropertyText(label.as_ptr(), value.as_ptr(), self.output) };
    }

    pub(crate) fn number(&self, label: &CStr, value: u64) {
        // SAFETY: the output is valid, and a number needs no unit.
        unsafe { pg_sys::ExplainPropertyUInteger(label.as_ptr(), ptr::null(), value, self.output) };
    }

    /// Shows the expressions, joined by AND, unless there is none.
    ///
    /// # Safety
    /// They are from the node's plan.
    pub(crate) unsafe fn expressions(&self, label: &CStr, expressions: *mut List) {
        if expressions.is_null() {
            return;
        }
        // SAFETY: the context resolves the columns of this node's plan, and deparsing gives a C string.
        let text = unsafe {
            let (names, plan) = ((*self.output).deparse_cxt, (*self.node).plan);
            let context = pg_sys::set_deparse_context_plan(names, plan, self.ancestors);
            let whole = pg_sys::make_ands_explicit(expressions).cast();
            CStr::from_ptr(pg_sys::deparse_expression(whole, context, self.is_verbose(), false))
        };
        self.text(label, text);
    }
}
