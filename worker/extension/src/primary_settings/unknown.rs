//! Refuses to say that a custom variable is not set, where the primary may have it.
//!
//! Why no call is missed. Each query is planned, and then the name in each `current_setting` is made to pass through
//! a check. The planner could bring in further calls with the body of a function in SQL, so such a function is not
//! inlined, and its queries are planned by themselves. None of this happens while all variables are known.

use std::{
    ffi::{CStr, CString, c_char, c_int, c_void},
    ptr::null_mut,
};

use pgrx::{
    GucContext, GucFlags, GucRegistry, GucSetting,
    pg_sys::{Node, NodeTag, Oid, SysCacheIdentifier::PROCOID, ffi::pg_guard_ffi_boundary},
    prelude::*,
};
use tailrace_model::mirror::{ALL_BUT, UNKNOWN_SETTINGS};

use crate::{decode::refuse, guard, nodes};

/// With one argument, and with two.
const CURRENT_SETTING: [u32; 2] = [2077, 3294];
const SQL_LANGUAGE: u32 = 14;

static UNKNOWN: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);
static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;
static mut NEXT_LOOKUP: pg_sys::needs_fmgr_hook_type = None;

/// It must come before other hooks on the planner, so that they see a query as it was written.
pub(super) fn install() {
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
    // SAFETY: the postmaster has one thread, and no session yet.
    unsafe {
        (NEXT_PLANNER, NEXT_LOOKUP) = (pg_sys::planner_hook, pg_sys::needs_fmgr_hook);
        pg_sys::planner_hook = Some(planner);
        pg_sys::needs_fmgr_hook = Some(keeps_from_inlining);
    }
}

fn is_active() -> bool {
    UNKNOWN.get().is_some_and(|list| !list.is_empty()) && !guard::is_agent()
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

#[pg_guard]
unsafe extern "C-unwind" fn planner(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the arguments are PostgreSQL's, and the planner may change its query.
    unsafe {
        if is_active() {
            add_checks(query.cast(), null_mut());
        }
        crate::planner::pass_on(NEXT_PLANNER, query, text, options, parameters)
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn add_checks(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: a node's tag says what it is, and the function's first argument is a text.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            None => return false,
            Some(NodeTag::T_Query) => pg_sys::query_tree_walker(node.cast(), Some(add_checks), context, 0),
            Some(_) => pg_sys::expression_tree_walker(node, Some(add_checks), context),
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

#[pg_guard]
unsafe extern "C-unwind" fn keeps_from_inlining(function: Oid) -> bool {
    // SAFETY: it is a row of `pg_proc`.
    let language =
        |row| unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).prolang.to_u32() };
    let reads_a_setting = |body: CString| {
        let body = body.to_string_lossy().to_ascii_lowercase();
        body.contains("current_setting")
            || CURRENT_SETTING.iter().any(|id| body.contains(&format!(":funcid {id} ")))
    };
    let bodies = [pg_sys::Anum_pg_proc_prosqlbody, pg_sys::Anum_pg_proc_prosrc];
    let is_ours = is_active()
        && guard::with_cached_row(PROCOID, function, language) == Some(SQL_LANGUAGE)
        && guard::cached_texts(PROCOID, function, bodies).into_iter().flatten().any(reads_a_setting);
    // SAFETY: the argument is PostgreSQL's, and goes on unchanged.
    is_ours || unsafe { NEXT_LOOKUP.is_some_and(|next| pg_guard_ffi_boundary(|| next(function))) }
}
