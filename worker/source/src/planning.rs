//! SQL that keeps a user's code out of a query on a user's table.
//!
//! The planner simplifies the expressions and predicates of all the table's indexes and statistics, whatever the
//! query. That calls immutable functions and parses the bodies of SQL ones, as the current user and under its
//! `search_path`. Checks and partition keys join them only under `constraint_exclusion = on`.

use postgres_protocol::escape::escape_literal;

/// Statements that restrict planning for the rest of the transaction. They return no row. Minor versions before August
/// 2024 lack the setting against views.
pub(crate) const GUARDS: &str = "
    SET LOCAL constraint_exclusion = off;
    SELECT WHERE CASE WHEN current_setting('restrict_nonsystem_relation_kind', true) IS NOT NULL
                      THEN set_config('restrict_nonsystem_relation_kind', 'view, foreign-table', true) IS NULL END";

/// The SQLSTATE with which [`is_named`] fails.
pub(crate) const NAME_IS_TAKEN: &str = "22012";

/// A condition that fails the query if the name has passed to another relation. It is constant, so the planner
/// evaluates it before it opens that relation's indexes.
pub(crate) fn is_named(relation: u32, name: &str) -> String {
    format!("1 / ({}::regclass::oid = '{relation}')::int = 1", escape_literal(name))
}

/// Whether planning a query on this table may reach code that is not written in C. Domains count, also within other
/// types, because a function in C can run their checks.
pub(crate) fn reaches_users_code(table: u32) -> String {
    format!(
        "EXISTS (
             SELECT FROM (SELECT 'pg_class'::regclass, indexrelid FROM pg_index
                          WHERE indrelid = '{table}' AND (indexprs IS NOT NULL OR indpred IS NOT NULL)
                          UNION ALL SELECT 'pg_statistic_ext'::regclass, oid FROM pg_statistic_ext
                          WHERE stxrelid = '{table}' AND stxexprs IS NOT NULL) planned (class, object),
                  LATERAL (SELECT refclassid, refobjid FROM pg_depend
                           WHERE classid = class AND objid = object OFFSET 0) used
             WHERE CASE refclassid
                 WHEN 'pg_type'::regclass THEN (
                     SELECT bool_or(typtype NOT IN ('b', 'e')) FROM pg_type
                     WHERE oid IN (refobjid, (SELECT typelem FROM pg_type WHERE oid = refobjid)))
                 ELSE (SELECT lanname NOT IN ('internal', 'c') FROM pg_proc p JOIN pg_language l ON l.oid = prolang
                       WHERE p.oid = CASE refclassid
                           WHEN 'pg_proc'::regclass THEN refobjid
                           WHEN 'pg_operator'::regclass THEN (SELECT oprcode::oid FROM pg_operator WHERE oid = refobjid)
                       END)
             END)"
    )
}
