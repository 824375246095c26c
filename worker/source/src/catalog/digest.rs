use futures::future::try_join;
use sha2::{Digest, Sha256};
use tailrace_model::mirror::Database;

use super::{database, memo::prepared};
use crate::{Access, Passwords, Session, SourceError};

/// A sum of hashes, so that nothing is sorted or sent.
///
/// `REASSIGN OWNED` takes all that a role has, so one object of each role is enough to show it. The range and
/// the order make the planner find that object by index.
pub(super) fn query(access: Access) -> String {
    let roles = access.roles();
    let parameters = if access.major >= 15 { "UNION ALL SELECT p::text FROM pg_parameter_acl p" } else { "" };
    format!("
    WITH here AS (SELECT oid FROM pg_database WHERE datname = current_database())
    SELECT sum(hashtextextended(state, 0))::text FROM (
        SELECT concat(r, (
            SELECT (classid, objid, xmin) FROM pg_shdepend
            WHERE refclassid = 'pg_authid'::regclass AND refobjid BETWEEN r.oid AND r.oid
              AND deptype = 'o' AND dbid::int8 = (SELECT oid::int8 FROM here)
              AND NOT EXISTS (SELECT FROM pg_class c
                              WHERE (c.tableoid, c.oid) = (classid, objid) AND relpersistence = 't' OFFSET 0)
            ORDER BY refobjid LIMIT 1)) FROM {roles} r
        UNION ALL SELECT m::text FROM pg_auth_members m
        UNION ALL SELECT concat(oid, xmin) FROM pg_event_trigger
        UNION ALL SELECT concat(oid, xmin) FROM pg_publication
        {parameters}
        UNION ALL SELECT d::text FROM pg_shdescription d WHERE classoid = 'pg_authid'::regclass OR objoid = (TABLE here)
        UNION ALL SELECT s::text FROM pg_db_role_setting s WHERE setdatabase IN (0, (TABLE here))
        UNION ALL SELECT (datdba, datallowconn, datconnlimit, datacl)::text
            FROM pg_database WHERE oid = (TABLE here)) shared (state)")
}

/// Changes when something mirrored changes without firing an event trigger: roles, passwords, memberships,
/// settings, the database's access list, owners after `REASSIGN OWNED`, event triggers and publications.
/// Other DDL may change it too.
///
/// Compare it with the last reading's. Since an earlier poll, a role could have got an object and lost it.
pub async fn unlogged_changes_digest(session: &Session) -> Result<String, SourceError> {
    let query = prepared(session, &query(session.access().await?)).await?;
    let (unlogged, database) = try_join(session.query_one(&query, &[]), database::read(session)).await?;
    Ok(of(unlogged.try_get(0)?, &database, &session.passwords().await?))
}

/// `unlogged` is the answer to [`query`].
pub(super) fn of(unlogged: &str, database: &Database, passwords: &Passwords) -> String {
    let mut digest = Sha256::new_with_prefix(unlogged).chain_update(database.entry().1);
    passwords
        .iter()
        .flat_map(|(role, password)| [role, password.hash()])
        .for_each(|text| digest.update(text));
    hex::encode(digest.finalize())
}
