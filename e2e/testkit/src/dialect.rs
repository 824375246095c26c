//! Lets one test serve every version, where what a version lacks is not what the test is about.

use crate::Need;

/// What each text needs, and what stands for it otherwise.
const STAND_INS: &[(Need, &str, &str)] = &[
    (Need::Before(16), "force_parallel_mode", "debug_parallel_query"),
    (Need::Version(15), "numeric(7, -2)", "numeric(9, 0)"),
    (Need::Version(15), "GRANT SET ON PARAMETER log_statement", "GRANT pg_monitor"),
    (Need::Icu, r#""en-x-icu""#, r#""POSIX""#),
    (Need::Icu, "provider = icu, locale = 'en-u-kn-true'", "locale = 'C.UTF-8'"),
    (Need::Icu, "provider = icu, locale = 'und-u-ks-level2', deterministic = false", "locale = 'POSIX'"),
];

/// SQL for PostgreSQL 15 with ICU, as near as the PostgreSQL under test can have it.
pub fn in_dialect(sql: &str) -> String {
    let lacking = STAND_INS.iter().filter(|(need, text, _)| sql.contains(text) && !need.is_met());
    lacking.fold(sql.to_owned(), |sql, (_, text, stand_in)| sql.replace(text, stand_in))
}
