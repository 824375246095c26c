//! Proves that a node's answer to a query is the primary's, or refuses the query before it starts.
//!
//! Why nothing slips past. The check sees the query after PostgreSQL has resolved its names for this session, and has
//! put views and policies in, so it needs no guess about which function an operator or a cast is. It follows the
//! bodies of functions in SQL. The planner shows it every table, partitions too. What is left is what a function's
//! author has declared, and the queries that such a function runs pass through here in their turn.

use std::{
    cell::Cell,
    ffi::{CStr, c_int, c_void},
    ops::RangeInclusive,
    ptr::null_mut,
};

use pgrx::{
    pg_guard,
    pg_sys::{self, Node, NodeTag, Oid, SysCacheIdentifier, ffi::pg_guard_ffi_boundary},
};
use tailrace_model::{
    mirror::{MIRRORED_SETTINGS, NODE_OIDS},
    proxy::{CLOCK, FOLDED, Reason},
};

use crate::{
    nodes,
    process::has_one_snapshot,
    proxied::{self, is_checked, refuse, report},
    shared::reader,
    syscache::{self, C_LANGUAGE, CURRENT_SETTING, INTERNAL_LANGUAGE, SQL_LANGUAGE},
    table,
};

/// Volatile functions that give as good an answer on any server.
const HARMLESS: &[&str] = &["clock_timestamp", "gen_random_uuid", "pg_sleep", "random", "timeofday"];
/// Functions that depend on when the transaction began.
const CLOCKS: &[&str] = &["age", "now", "transaction_timestamp"];
const SEQUENCE_FUNCTIONS: &[&str] = &["currval", "lastval", "nextval", "setval"];
/// How the names begin of the built-in stable functions that show a server's own state.
const SERVER_STATE: &[&str] = &["inet_client_", "mxid_age", "pg_", "txid_", "version"];
/// The exceptions among those.
const NOT_SERVER_STATE: &[&str] =
    &["pg_client_encoding", "pg_collation_for", "pg_encoding_", "pg_has_role", "pg_timezone_", "pg_typeof"];
/// Settings that are the same on both sides, beside those that a node takes from the primary.
const SESSION_SETTINGS: &[&str] = &[
    "application_name",
    "client_encoding",
    "is_superuser",
    "role",
    "server_encoding",
    "session_authorization",
    "transaction_isolation",
];
/// `age(xid)`.
const XID_AGE: u32 = 1181;
/// The columns of `pg_aggregate` from `aggtransfn` to `aggmfinalfn`.
const AGGREGATE_PARTS: RangeInclusive<i16> = 4..=11;
/// How many functions' bodies are followed for one query.
const MAX_BODIES: usize = 64;

unsafe extern "C-unwind" {
    fn prepare_sql_fn_parse_info(row: pg_sys::HeapTuple, call: *mut Node, collation: Oid) -> *mut c_void;
    fn sql_fn_parser_setup(state: *mut pg_sys::ParseState, info: *mut c_void);
}

thread_local! {
    /// The last relation that passed, and the version in which it did.
    static LAST_SERVED: Cell<(Oid, u64)> = const { Cell::new((pg_sys::InvalidOid, 0)) };
}

/// Refuses a query that the proxy has sent, unless its answer is provably the primary's.
///
/// # Safety
/// The query has been analyzed and rewritten.
pub(crate) unsafe fn check_query(query: *mut pg_sys::Query) {
    if is_checked() {
        // SAFETY: the caller vouches for the query.
        unsafe { Walk { node: null_mut(), entered: Vec::new() }.visit(query.cast()) };
    }
}

/// Refuses the proxy's query if a node does not hold this relation's rows as the primary does.
pub(crate) fn check_relation(id: Oid) {
    if !is_checked() {
        return;
    }
    let head = reader().control().head();
    if LAST_SERVED.get() == (id, head) {
        return;
    }
    let (kind, persistence) = (syscache::relation_kind(id), syscache::relation_persistence(id));
    match kind {
        _ if NODE_OIDS.contains(&id.to_u32()) => {}
        _ if id.to_u32() < pg_sys::FirstNormalObjectId => refuse(Reason::ServerState),
        pg_sys::RELKIND_SEQUENCE => refuse(Reason::Sequence),
        pg_sys::RELKIND_VIEW | pg_sys::RELKIND_PARTITIONED_TABLE => {}
        _ if persistence == pg_sys::RELPERSISTENCE_PERMANENT
            && table::newest(id).is_some_and(|table| table.manifest.rows().is_some()) => {}
        _ => refuse(Reason::Table),
    }
    LAST_SERVED.set((id, head));
}

/// Checks the table of a `COPY`, which reads it without the planner.
///
/// # Safety
/// The statement is PostgreSQL's.
pub(crate) unsafe fn check_copy(copy: &pg_sys::CopyStmt) {
    if is_checked() && !copy.relation.is_null() {
        let lock = pg_sys::AccessShareLock as _;
        // SAFETY: the name is valid, and no callback is given.
        check_relation(unsafe { pg_sys::RangeVarGetRelidExtended(copy.relation, lock, 0, None, null_mut()) });
    }
}

/// # Safety
/// The statement is PostgreSQL's.
pub(crate) unsafe fn check_show(show: &pg_sys::VariableShowStmt) {
    // SAFETY: the name is a C string.
    let name = unsafe { CStr::from_ptr(show.name) };
    // The proxy sends `SHOW` to a node only in a transaction that is read-only.
    if is_checked()
        && !is_shared_setting(name)
        && !name.to_bytes().eq_ignore_ascii_case(b"transaction_read_only")
    {
        refuse(Reason::ServerState);
    }
}

struct Walk {
    /// The node whose functions are being checked.
    node: *mut Node,
    entered: Vec<Oid>,
}

#[pg_guard]
unsafe extern "C-unwind" fn visit_node(node: *mut Node, walk: *mut c_void) -> bool {
    // SAFETY: `Walk::visit` passes itself, and PostgreSQL a node of the tree.
    unsafe { (*walk.cast::<Walk>()).visit(node) };
    false
}

#[pg_guard]
unsafe extern "C-unwind" fn visit_function(function: Oid, walk: *mut c_void) -> bool {
    // SAFETY: `Walk::visit` passes itself, with the calling node as its current one.
    unsafe { (*walk.cast::<Walk>()).check_function(function) };
    false
}

impl Walk {
    /// `node` is null, or a node of a query that has been analyzed and rewritten.
    unsafe fn visit(&mut self, node: *mut Node) {
        // SAFETY: a node's tag says what it is.
        unsafe {
            let Some(tag) = node.as_ref().map(|node| node.type_) else { return };
            match tag {
                NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_Param | NodeTag::T_RangeTblRef => return,
                NodeTag::T_Query => return self.visit_query(node.cast()),
                NodeTag::T_TableSampleClause => refuse(Reason::VolatileFunction),
                NodeTag::T_NextValueExpr => refuse(Reason::Sequence),
                // Those before it are dates and times.
                NodeTag::T_SQLValueFunction
                    if (*node.cast::<pg_sys::SQLValueFunction>()).op
                        < pg_sys::SQLValueFunctionOp::SVFOP_CURRENT_ROLE =>
                {
                    report(CLOCK, "")
                }
                NodeTag::T_CoerceToDomain => {
                    self.visit_domain((*node.cast::<pg_sys::CoerceToDomain>()).resulttype)
                }
                _ => {}
            }
            let outer = std::mem::replace(&mut self.node, node);
            pg_sys::check_functions_in_node(node, Some(visit_function), (&raw mut *self).cast());
            self.node = outer;
            pg_sys::expression_tree_walker(node, Some(visit_node), (&raw mut *self).cast());
        }
    }

    unsafe fn visit_query(&mut self, query: *mut pg_sys::Query) {
        // SAFETY: the caller passes a query.
        let pg_sys::Query {
            commandType: command, hasModifyingCTE: modifies, rowMarks: locks, rtable, ..
        } = unsafe { *query };
        if command != pg_sys::CmdType::CMD_SELECT || modifies {
            refuse(Reason::Write);
        } else if !locks.is_null() {
            refuse(Reason::RowLock);
        }
        // The planner sees neither views, nor what is in a function's body until that runs.
        // SAFETY: a range table holds entries.
        let relations = unsafe { nodes::refs::<pg_sys::RangeTblEntry>(rtable) }.map(|entry| entry.relid);
        relations.filter(|&id| id != pg_sys::InvalidOid).for_each(check_relation);
        // SAFETY: `visit_node` takes the walk that is passed with it.
        unsafe { pg_sys::query_tree_walker(query, Some(visit_node), (&raw mut *self).cast(), 0) };
    }

    unsafe fn visit_domain(&mut self, domain: Oid) {
        // SAFETY: the reference lives in the memory context that ends it, and lists constraints.
        unsafe {
            let reference = pg_sys::palloc0(size_of::<pg_sys::DomainConstraintRef>()).cast();
            pg_sys::InitDomainConstraintRef(domain, reference, pg_sys::CurrentMemoryContext, false);
            for constraint in nodes::items::<pg_sys::DomainConstraintState>((*reference).constraints) {
                self.visit((*constraint).check_expr.cast());
            }
        }
    }

    unsafe fn check_function(&mut self, id: Oid) {
        if NODE_OIDS.contains(&id.to_u32()) || self.entered.contains(&id) {
            return;
        }
        // SAFETY: it is a row of `pg_proc`, whose name is a C string.
        let check = |row| unsafe {
            let function = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
            if id.to_u32() < pg_sys::FirstNormalObjectId {
                let name = CStr::from_ptr(function.proname.data.as_ptr()).to_string_lossy();
                self.check_built_in(id, &name, function.provolatile as u8);
            } else {
                self.check_users_function(function, row);
            }
        };
        syscache::with_row(SysCacheIdentifier::PROCOID, id, check)
            .unwrap_or_else(|| refuse(Reason::UnknownFunction));
    }

    unsafe fn check_built_in(&self, id: Oid, name: &str, volatility: u8) {
        let begins = |starts: &[&str]| starts.iter().any(|start| name.starts_with(start));
        match volatility {
            pg_sys::PROVOLATILE_IMMUTABLE => {}
            // Such a transaction could not move to the primary.
            pg_sys::PROVOLATILE_VOLATILE if HARMLESS.contains(&name) && has_one_snapshot() => {}
            pg_sys::PROVOLATILE_VOLATILE if SEQUENCE_FUNCTIONS.contains(&name) => refuse(Reason::Sequence),
            _ if id.to_u32() == XID_AGE => refuse(Reason::ServerState),
            pg_sys::PROVOLATILE_VOLATILE => refuse(Reason::VolatileFunction),
            // SAFETY: the node is the one that calls the function.
            _ if CURRENT_SETTING.contains(&id.to_u32()) && !unsafe { reads_shared_setting(self.node) } => {
                refuse(Reason::Setting)
            }
            _ if CLOCKS.contains(&name) => report(CLOCK, ""),
            _ if begins(SERVER_STATE) && !begins(NOT_SERVER_STATE) => refuse(Reason::ServerState),
            _ => {}
        }
    }

    unsafe fn check_users_function(&mut self, function: &pg_sys::FormData_pg_proc, row: pg_sys::HeapTuple) {
        let is_immutable = function.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE;
        if is_immutable && function.prolang.to_u32() != C_LANGUAGE {
            report(FOLDED, "");
        }
        // The planner puts default arguments in only later.
        if function.pronargdefaults > 0 {
            self.entered.push(function.oid);
            let column = [pg_sys::Anum_pg_proc_proargdefaults];
            let [defaults] =
                syscache::texts(SysCacheIdentifier::PROCOID, function.oid, column).unwrap_or_default();
            // SAFETY: that column holds a list of analyzed expressions.
            unsafe { self.visit(pg_sys::stringToNode(defaults.as_ptr()).cast()) };
        }
        // SAFETY: the row is the function's, and the caller's node stays the current one.
        unsafe {
            match function.prolang.to_u32() {
                _ if function.provolatile as u8 == pg_sys::PROVOLATILE_VOLATILE => {
                    refuse(Reason::VolatileFunction)
                }
                _ if sets_a_custom_variable(row) => refuse(Reason::Setting),
                _ if function.prokind as u8 == pg_sys::PROKIND_AGGREGATE => {
                    self.check_aggregate(function.oid)
                }
                SQL_LANGUAGE if self.can_follow(function, row) => self.visit_body(function.oid, row),
                INTERNAL_LANGUAGE if !is_immutable => refuse(Reason::UnknownFunction),
                INTERNAL_LANGUAGE => self.check_alias(function.oid),
                C_LANGUAGE => proxied::watch_settings(),
                _ if is_immutable => {}
                _ => refuse(Reason::UnknownFunction),
            }
        }
    }

    /// Another name for a built-in function is as harmless as that one, whatever it is declared to be.
    unsafe fn check_alias(&mut self, id: Oid) {
        let [name] = syscache::texts(SysCacheIdentifier::PROCOID, id, [pg_sys::Anum_pg_proc_prosrc])
            .unwrap_or_default();
        // SAFETY: the name is a C string, and the caller's node stays the current one.
        unsafe { self.check_function(pg_sys::fmgr_internal_function(name.as_ptr())) };
    }

    /// An aggregate is always marked immutable, whatever it is made of.
    unsafe fn check_aggregate(&mut self, id: Oid) {
        let parts = syscache::with_row(SysCacheIdentifier::AGGFNOID, id, |row| {
            // SAFETY: it is a row of `pg_aggregate`, and those columns are never null.
            Vec::from_iter(AGGREGATE_PARTS.map(|column| unsafe {
                let part =
                    pg_sys::SysCacheGetAttr(SysCacheIdentifier::AGGFNOID as _, row, column, &mut false);
                Oid::from(part.value() as u32)
            }))
        });
        for part in parts.into_iter().flatten().filter(|&part| part != pg_sys::InvalidOid) {
            // SAFETY: the caller's node stays the current one.
            unsafe { self.check_function(part) };
        }
    }

    /// Whether the body means here what it will mean when it runs.
    unsafe fn can_follow(&self, function: &pg_sys::FormData_pg_proc, row: pg_sys::HeapTuple) -> bool {
        // SAFETY: the row has that many argument types.
        let types = unsafe { function.proargtypes.values.as_slice(function.pronargs as usize) };
        self.entered.len() < MAX_BODIES
            && !function.prosecdef
            // SAFETY: the row is the function's, and a catalog row needs no descriptor for this.
            && unsafe { pg_sys::heap_attisnull(row, pg_sys::Anum_pg_proc_proconfig as _, null_mut()) }
            && types.iter().all(|&it| syscache::type_kind(it) != pg_sys::TYPTYPE_PSEUDO)
    }

    unsafe fn visit_body(&mut self, id: Oid, row: pg_sys::HeapTuple) {
        self.entered.push(id);
        let columns = [pg_sys::Anum_pg_proc_prosqlbody, pg_sys::Anum_pg_proc_prosrc];
        let [tree, text] = syscache::texts(SysCacheIdentifier::PROCOID, id, columns).unwrap_or_default();
        // SAFETY: these are the steps by which PostgreSQL itself prepares a function in SQL.
        unsafe {
            if !tree.is_empty() {
                return self.visit_stored(pg_sys::stringToNode(tree.as_ptr()).cast());
            }
            let info =
                pg_guard_ffi_boundary(|| prepare_sql_fn_parse_info(row, null_mut(), pg_sys::InvalidOid));
            for statement in nodes::items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text.as_ptr())) {
                let setup = Some(sql_fn_parser_setup as _);
                self.visit(
                    crate::compat::analyze_and_rewrite(statement, text.as_ptr(), setup, info, null_mut())
                        .cast(),
                );
            }
        }
    }

    /// A body in standard SQL is stored as a query, or as lists of them.
    unsafe fn visit_stored(&mut self, node: *mut Node) {
        // SAFETY: a node's tag says what it is.
        unsafe {
            match node.as_ref().map(|node| node.type_) {
                Some(NodeTag::T_List) => nodes::items(node.cast()).for_each(|item| self.visit_stored(item)),
                Some(NodeTag::T_Query) => {
                    pg_sys::AcquireRewriteLocks(node.cast(), true, false);
                    self.visit(pg_sys::pg_rewrite_query(node.cast()).cast());
                }
                _ => {}
            }
        }
    }
}

/// Whether the function's `SET` clause names a custom variable, which would stay behind for the next session.
unsafe fn sets_a_custom_variable(function: pg_sys::HeapTuple) -> bool {
    let (cache, column, mut is_null) = (SysCacheIdentifier::PROCOID, pg_sys::Anum_pg_proc_proconfig, false);
    // SAFETY: it is a row of `pg_proc`, and the column is an array of texts.
    let clauses = unsafe {
        let value = pg_sys::SysCacheGetAttr(cache as _, function, column as _, &mut is_null);
        if is_null {
            return false;
        }
        CStr::from_ptr(pg_sys::OidOutputFunctionCall(pg_sys::F_ARRAY_OUT.into(), value))
    };
    clauses.to_bytes().contains(&b'.')
}

unsafe fn reads_shared_setting(call: *mut Node) -> bool {
    // SAFETY: the nodes' tags are checked, and the function's first argument is a text.
    unsafe {
        let name = nodes::downcast::<pg_sys::FuncExpr>(call, NodeTag::T_FuncExpr)
            .and_then(|call| nodes::items::<Node>(call.args).next())
            .and_then(|name| {
                nodes::downcast::<pg_sys::Const>(nodes::without_relabeling(name), NodeTag::T_Const)
            });
        let Some(name) = name.filter(|name| !name.constisnull) else { return false };
        is_shared_setting(CStr::from_ptr(pg_sys::text_to_cstring(name.constvalue.cast_mut_ptr())))
    }
}

/// A custom variable that is not set here may be set in the primary's `postgresql.conf`.
fn is_shared_setting(name: &CStr) -> bool {
    let is_named = |known: &&str| known.as_bytes().eq_ignore_ascii_case(name.to_bytes());
    // SAFETY: the name is a C string, and need not be a setting's.
    let flags = || unsafe { pg_sys::GetConfigOptionFlags(name.as_ptr(), true) };
    MIRRORED_SETTINGS.iter().chain(SESSION_SETTINGS).any(is_named)
        || flags() & pg_sys::GUC_CUSTOM_PLACEHOLDER as c_int != 0
}
