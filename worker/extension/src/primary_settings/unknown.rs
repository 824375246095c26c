//! Refuses to say that a custom variable is not set, where the primary may have it.
//!
//! Why no call is missed. Each query is planned, and then the name in each `current_setting` is made to pass through
//! a check. The planner could bring in further calls with the body of a function in SQL, so such a function is not
//! inlined, and its queries are planned by themselves. None of this happens while all variables are known.

use std::{
    ffi::{CStr, CString, c_void},
    ptr::null_mut,
};

use pgrx::{
    GucContext, GucFlags, GucRegistry, GucSetting,
    pg_sys::{Node, NodeTag, Oid, SysCacheIdentifier::PROCOID, ffi::pg_guard_ffi_boundary},
    prelude::*,
};
use tailrace_model::mirror::{ALL_BUT, UNKNOWN_SETTINGS};

use crate::{
    error::refuse,
    nodes, process,
    syscache::{self, CURRENT_SETTING, SQL_LANGUAGE},
};

static UNKNOWN: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

pub(super) fn define_settings() {
    let name = Box::leak(CString::new(UNKNOWN_SETTINGS).expect("a name has no zero byte").into_boxed_c_str());
    let description = c"The custom variables that the primary may have, and this node lacks.";
    GucRegistry::define_string_guc(
        name,
        description,
        c"",
        &UNKNOWN,
        GucContext::Sighup,
        GucFlags::SUPERUSER_ONLY,
    );
}

fn is_active() -> bool {
    UNKNOWN.get().is_some_and(|list| !list.is_empty()) && !process::is_agent()
}

fn is_unknown(name: &[u8]) -> bool {
    let list = UNKNOWN.get().unwrap_or_default();
    let is_listed =
        |name: &[u8]| list.to_bytes().split(|&byte| byte == b',').any(|it| it.eq_ignore_ascii_case(name));
    name.contains(&b'.') && is_listed(name) != is_listed(ALL_BUT.as_bytes())
}

#[pg_extern]
fn known_setting(name: &[u8]) -> Vec<u8> {
    // SAFETY: the name is a C string, and need not be a setting's.
    let is_set = |name: CString| unsafe { !pg_sys::GetConfigOption(name.as_ptr(), true, false).is_null() };
    if is_unknown(name) && !CString::new(name).is_ok_and(is_set) {
        let name = String::from_utf8_lossy(name);
        refuse(format!("this node cannot know whether the primary's configuration sets \"{name}\""));
    }
    name.to_vec()
}

/// Makes the name in each call of `current_setting` pass through [`known_setting`].
///
/// # Safety
/// The query has been rewritten, and may be changed.
pub(crate) unsafe fn add_checks(query: *mut pg_sys::Query) {
    if is_active() {
        // SAFETY: the caller vouches for the query. A guarded function raises its errors as C does.
        unsafe { pg_guard_ffi_boundary(|| check_calls(query.cast(), null_mut())) };
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn check_calls(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: a node's tag says what it is, and the function's first argument is a text.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            None => return false,
            Some(NodeTag::T_Query) => pg_sys::query_tree_walker(node.cast(), Some(check_calls), context, 0),
            Some(_) => pg_sys::expression_tree_walker(node, Some(check_calls), context),
        };
        let call = nodes::downcast::<pg_sys::FuncExpr>(node, NodeTag::T_FuncExpr);
        let Some(call) = call.filter(|call| CURRENT_SETTING.contains(&call.funcid.to_u32())) else {
            return false;
        };
        let argument = &mut (*(*call.args).elements).ptr_value;
        let constant = nodes::downcast::<pg_sys::Const>(argument.cast(), NodeTag::T_Const);
        if constant.is_none_or(|name| !name.constisnull && is_unknown(nodes::contents(name.constvalue))) {
            *argument = checked(argument.cast()).cast();
        }
    }
    false
}

unsafe fn checked(name: *mut Node) -> *mut pg_sys::FuncExpr {
    // SAFETY: the function is one of the node's own, with one argument, and `name` is an expression of its type.
    unsafe {
        let part = |text: &CStr| pg_sys::makeString(pg_sys::pstrdup(text.as_ptr()));
        let function = nodes::list([part(c"tailrace"), part(c"known_setting")]);
        let function = pg_sys::LookupFuncName(function, 1, &pg_sys::TEXTOID, false);
        let (collation, form) = (pg_sys::exprCollation(name), pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
        pg_sys::makeFuncExpr(function, pg_sys::TEXTOID, nodes::list([name]), collation, collation, form)
    }
}

/// Whether inlining the function would bring in a call of `current_setting` that has no check.
pub(crate) fn must_not_inline(function: Oid) -> bool {
    let reads_a_setting = |body: CString| {
        let body = body.to_string_lossy().to_ascii_lowercase();
        body.contains("current_setting")
            || CURRENT_SETTING.iter().any(|id| body.contains(&format!(":funcid {id} ")))
    };
    let bodies = [pg_sys::Anum_pg_proc_prosqlbody, pg_sys::Anum_pg_proc_prosrc];
    is_active()
        && syscache::function_language(function) == Some(SQL_LANGUAGE)
        && syscache::texts(PROCOID, function, bodies).into_iter().flatten().any(reads_a_setting)
}
